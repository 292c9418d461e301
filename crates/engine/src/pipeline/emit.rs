//! The frames for what TCP gives out.

use std::ops::Range;

use freshet_app::{ExtentPool, Payload, SendQueue, Workload};
use freshet_tcp::{Outgoing, Sink};
use freshet_wire::{Flags, Header, Headers, Repeated, Room, Tuple};

use crate::device::{Device, Frame, HeaderLens, Tail, shared_bytes};
use crate::egress::Egress;
use crate::paths::Paths;

/// Bytes of payload from which a second buffer costs less than a copy.
const WORTH_NOT_COPYING: usize = 512;

/// Writes a frame. `fill` follows `write_headers` with the `here` bytes of payload that are in this
/// buffer. It is told whether the sum of all the payload is wanted, and returns that.
#[inline(always)]
pub(crate) fn write_frame<D: Device>(
    frame: &mut D::Frame,
    device: &D,
    write_headers: impl FnOnce(&mut Room) -> Headers,
    here: usize,
    fill: impl FnOnce(&mut [u8], bool) -> u64,
) {
    let mut lens = None;
    frame.write(
        #[inline(always)]
        |buffer| {
            let headers = write_headers(room_of(buffer));
            let makes_checksum = device.makes_checksums();
            let sum = fill(&mut buffer[headers.end..], !makes_checksum);
            if makes_checksum {
                lens = Some(HeaderLens {
                    link: headers.ip_start as u8,
                    ip: (headers.tcp_start - headers.ip_start) as u8,
                    tcp: (headers.end - headers.tcp_start) as u8,
                });
            } else {
                headers.set_checksum(room_of(buffer), sum);
            }
            headers.end + here
        },
    );
    if let Some(lens) = lens {
        frame.leave_checksum(lens);
    }
}

#[inline(always)]
fn room_of(buffer: &mut [u8]) -> &mut Room {
    buffer
        .first_chunk_mut()
        .expect("a buffer has room for headers")
}

/// How many segments an emitter may be given at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Segments {
    One,
    Any,
}

/// What it takes to write one flow's frames. One must have been reserved for each segment.
pub(super) struct Emitter<'a, D: Device> {
    pub egress: &'a mut Egress<D>,
    pub paths: &'a Paths,
    pub path: u16,
    pub tuple: &'a Tuple,
    pub queue: SendQueue,
    pub id: u32,
    pub extents: &'a ExtentPool,
    pub workload: &'a Workload,
    pub count: Segments,
}

impl<D: Device> Sink for Emitter<'_, D> {
    #[inline(always)]
    fn send(mut self, outgoing: Outgoing) {
        let mut payload = Payload {
            queue: self.queue,
            pool: self.extents,
            flow: self.id,
            messages: &self.workload.messages,
            distance: outgoing.to_end,
        };
        if self.count == Segments::One || outgoing.len <= outgoing.segment_len {
            let (template, tuple, len) = (
                self.paths.template(self.path),
                self.tuple,
                outgoing.len as usize,
            );
            return self.stage_copy(
                #[inline(always)]
                |room| template.write_tcp(room, tuple, &outgoing.header, len),
                payload,
                len,
            );
        }
        let most = self.egress.device.most_segments(outgoing.segment_len);
        // Not every device keeps CWR to the first segment.
        if most > 1 && !outgoing.header.flags.contains(Flags::CWR) {
            return self.stage_for_tso(outgoing, payload, most);
        }
        outgoing.for_each_alike(
            #[inline(always)]
            |header, len, count| {
                self.stage_alike(header, len as usize, count, &mut payload);
            },
        );
    }
}

impl<D: Device> Emitter<'_, D> {
    #[inline(always)]
    fn stage_copy(
        &mut self,
        write_headers: impl FnOnce(&mut Room) -> Headers,
        payload: Payload,
        len: usize,
    ) {
        self.egress.stage(
            #[inline(always)]
            |frame, device| {
                write_frame(
                    frame,
                    device,
                    write_headers,
                    len,
                    #[inline(always)]
                    |out, wants_sum| {
                        if len > 0 {
                            payload.fill(out, len, wants_sum)
                        } else {
                            0
                        }
                    },
                );
            },
        );
    }

    /// `count` segments of `len` bytes, from `header` on.
    #[inline(always)]
    fn stage_alike(&mut self, header: &Header, len: usize, count: u32, payload: &mut Payload) {
        let headers = Repeated::new(self.paths.template(self.path), self.tuple, header, len);
        let (shared, mut pattern, mut seq) = (shared_bytes(), payload.pattern_ahead(), header.seq);
        for left in (0..count).rev() {
            let write_headers = |room: &mut Room| headers.write(room, seq);
            let Some((range, sum)) = pattern.take(len) else {
                self.stage_copy(write_headers, *payload, len);
                payload.skip(len);
                seq += len as u32;
                if left > 0 {
                    pattern = payload.pattern_ahead();
                }
                continue;
            };
            let is_in_place = len >= WORTH_NOT_COPYING && self.egress.device.reserve_shared();
            self.egress.stage(
                #[inline(always)]
                |frame, device| {
                    let here = if is_in_place { 0 } else { len };
                    write_frame(
                        frame,
                        device,
                        write_headers,
                        here,
                        #[inline(always)]
                        |out, _| {
                            if !is_in_place {
                                out[..len].copy_from_slice(&shared[range.clone()]);
                            }
                            sum
                        },
                    );
                    if is_in_place {
                        device.append_shared(frame, range);
                    }
                },
            );
            payload.skip(len);
            seq += len as u32;
        }
    }

    /// In frames of at most `most` segments, which the device cuts up.
    #[inline(never)]
    fn stage_for_tso(self, outgoing: Outgoing, mut payload: Payload, most: u32) {
        let (template, tuple) = (self.paths.template(self.path), self.tuple);
        let frames = Outgoing {
            segment_len: most * outgoing.segment_len,
            ..outgoing
        };
        frames.for_each_segment(|header, len| {
            let (len, first) = (len as usize, len.min(outgoing.segment_len) as usize);
            self.egress.stage(|frame, device| {
                let fill = |out: &mut [u8], wants_sum| payload.fill(out, first, wants_sum);
                write_frame(
                    frame,
                    device,
                    |room| template.write_tcp(room, tuple, header, len),
                    first,
                    fill,
                );
                payload.skip(first);
                if len > first {
                    device.append_segments(frame, &mut payload, len - first);
                }
            });
            self.egress.count_segments();
        });
    }
}

impl Tail for Payload<'_> {
    fn take_shared(&mut self, len: usize) -> Option<Range<usize>> {
        let (range, _) = self.pattern_ahead().take(len)?;
        self.skip(len);
        Some(range)
    }

    fn fill(&mut self, out: &mut [u8]) {
        Payload::fill(*self, out, out.len(), false);
        self.skip(out.len());
    }
}
