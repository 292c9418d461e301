//! The frames for a run of data segments.

use super::transmit::{Visit, cursor};
use crate::engine::device::Device;
use crate::tcp::Outgoing;
use crate::wire::Flags;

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
        let mut segments = 0;
        let (route, tuple) = (self.paths.route(self.flow.path), &self.flow.tuple);
        let egress = &mut *self.egress;
        outgoing.for_each_segment(
            #[inline(always)]
            |header, len| {
                segments += 1;
                let (headers_len, len) = (route.header_len() + header.wire_len(), len as usize);
                if len >= WORTH_NOT_COPYING
                    && egress.device.reserve_pattern()
                    && let Some((range, sum)) = cursor.pattern_ahead(len)
                {
                    cursor.skip(len);
                    egress.stage_with_pattern(
                        headers_len,
                        range,
                        #[inline(always)]
                        |headers| {
                            route.write_tcp_headers(headers, tuple, header, (len, sum));
                        },
                    );
                } else {
                    egress.stage(
                        headers_len + len,
                        #[inline(always)]
                        |frame| {
                            route.write_tcp(
                                frame,
                                tuple,
                                header,
                                #[inline(always)]
                                |out| cursor.fill_parts(out),
                            );
                        },
                    );
                }
            },
        );
        segments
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
