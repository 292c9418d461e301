//! The frames for a run of data segments.

use freshet_app::Cursor;
use freshet_tcp::Outgoing;
use freshet_wire::{Flags, Seq, Template};

use super::transmit::{Visit, cursor};
use crate::device::Device;
use crate::egress::Egress;

/// Bytes of payload from which a second buffer costs less than a copy.
const WORTH_NOT_COPYING: usize = 512;

impl<D: Device> Visit<'_, D> {
    /// Returns how many segments that made.
    #[inline(never)]
    pub(super) fn stage_data(&mut self, outgoing: &Outgoing) -> u32 {
        let most = self.egress.device.most_segments(outgoing.segment_len);
        // Not every device keeps CWR to the first segment.
        if most > 1 && !outgoing.header.flags.contains(Flags::CWR) {
            return self.stage_for_tso(outgoing, most);
        }
        let mut cursor = cursor(self.flow, &self.group.script, outgoing);
        let (route, tuple) = (self.paths.route(self.flow.path), &self.flow.tuple);
        outgoing.for_each_run(|header, len, count| {
            let template = Template::new(route, tuple, header, len as usize);
            stage_run(self.egress, &template, &mut cursor, header.seq, len, count);
        });
        outgoing.len.div_ceil(outgoing.segment_len)
    }

    /// In frames of at most `most` segments, which the device cuts up.
    #[inline(never)]
    fn stage_for_tso(&mut self, outgoing: &Outgoing, most: u32) -> u32 {
        let mut cursor = cursor(self.flow, &self.group.script, outgoing);
        let (route, tuple) = (self.paths.route(self.flow.path), &self.flow.tuple);
        let frames = Outgoing {
            segment_len: most * outgoing.segment_len,
            ..*outgoing
        };
        frames.for_each_segment(|header, len| {
            let (len, first) = (len as usize, len.min(outgoing.segment_len) as usize);
            let headers_len = route.header_len() + header.wire_len();
            let rest = (&mut cursor, len - first);
            (self.egress).stage_segments(headers_len + first, rest, |frame, cursor| {
                let (headers, payload) = frame.split_at_mut(headers_len);
                let sum = cursor.fill_parts(payload);
                route.write_tcp_headers(headers, tuple, header, (len, sum));
            });
        });
        outgoing.len.div_ceil(outgoing.segment_len)
    }
}

/// Stages `count` segments of `len` bytes, from `seq` on.
#[inline(never)]
fn stage_run<D: Device>(
    egress: &mut Egress<D>,
    template: &Template,
    cursor: &mut Cursor,
    mut seq: Seq,
    len: u32,
    count: u32,
) {
    let (headers_len, payload_len) = (template.headers_len(), len as usize);
    for _ in 0..count {
        if payload_len >= WORTH_NOT_COPYING
            && egress.device.reserve_pattern()
            && let Some((range, sum)) = cursor.pattern_ahead(payload_len)
        {
            cursor.skip(payload_len);
            egress.stage_with_pattern(
                headers_len,
                range,
                #[inline(always)]
                |headers| template.write(headers, seq, sum),
            );
        } else {
            egress.stage(
                headers_len + payload_len,
                #[inline(always)]
                |frame| {
                    let (headers, payload) = frame.split_at_mut(headers_len);
                    template.write(headers, seq, cursor.fill_parts(payload));
                },
            );
        }
        seq += len;
    }
}
