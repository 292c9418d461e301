//! The frames for a run of data segments.

use super::transmit::{Visit, cursor};
use crate::engine::device::Device;
use crate::tcp::Outgoing;

/// Bytes of payload from which a second buffer costs less than a copy.
const WORTH_NOT_COPYING: usize = 512;

impl<D: Device> Visit<'_, D> {
    /// Returns how many segments that made.
    #[inline(never)]
    pub(super) fn stage_data(&mut self, outgoing: &Outgoing) -> u32 {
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
}
