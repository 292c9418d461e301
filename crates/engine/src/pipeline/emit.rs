//! The frames for what TCP gives out.

use std::ops::Range;

use freshet_app::{ExtentPool, Payload, SendQueue, Workload, copy_bytes};
use freshet_tcp::{Outgoing, Sink};
use freshet_wire::{Flags, Header, Repeated, Room, Template, Tuple, Unfinished};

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
    (lens, write_headers): (HeaderLens, impl FnOnce(&mut Room) -> Unfinished),
    here: usize,
    fill: impl FnOnce(&mut [u8], bool) -> u64,
) {
    let is_offloaded = device.makes_checksums();
    frame.write(
        lens.total() + here,
        is_offloaded.then_some(lens),
        #[inline(always)]
        |buffer| {
            let headers = write_headers(room_of(buffer));
            let sum = fill(&mut buffer[lens.total()..], !is_offloaded);
            if !is_offloaded {
                headers.set_checksum(room_of(buffer), sum);
            }
        },
    );
}

/// What [`write_frame`] needs for the headers of a segment with `len` bytes.
#[inline(always)]
pub(crate) fn headers_of(
    template: &Template,
    tuple: &Tuple,
    header: &Header,
    len: usize,
) -> (HeaderLens, impl FnOnce(&mut Room) -> Unfinished) {
    (
        template.lens(header),
        #[inline(always)]
        move |room: &mut Room| template.write_tcp(room, tuple, header, len),
    )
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
    pub path: &'a u16,
    pub tuple: &'a Tuple,
    pub stream: Stream<'a>,
    pub count: Segments,
}

/// What a flow has written. These are references, so that none is read before it is needed.
#[derive(Clone, Copy)]
pub(super) struct Stream<'a> {
    pub queue: &'a SendQueue,
    pub flow: u32,
    pub extents: &'a ExtentPool,
    pub workload: &'a Workload,
}

impl<'a> Stream<'a> {
    /// From `distance` before its end.
    #[inline(always)]
    fn payload(self, distance: u32) -> Payload<'a> {
        Payload {
            queue: *self.queue,
            pool: self.extents,
            flow: self.flow,
            messages: &self.workload.messages,
            distance,
        }
    }
}

impl<D: Device> Sink for Emitter<'_, D> {
    #[inline(always)]
    fn send(mut self, outgoing: Outgoing) {
        if self.count == Segments::One || outgoing.len <= outgoing.segment_len {
            let (template, len) = (self.paths.template(*self.path), outgoing.len as usize);
            let headers = headers_of(template, self.tuple, &outgoing.header, len);
            return self.stage_copy(headers, outgoing.to_end, len);
        }
        let mut payload = self.stream.payload(outgoing.to_end);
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
    /// A segment with the `len` bytes that start `to_end` before the stream's end.
    #[inline(always)]
    fn stage_copy(
        &mut self,
        headers: (HeaderLens, impl FnOnce(&mut Room) -> Unfinished),
        to_end: u32,
        len: usize,
    ) {
        let stream = self.stream;
        self.egress.stage(
            #[inline(always)]
            |frame, device| {
                write_frame(
                    frame,
                    device,
                    headers,
                    len,
                    #[inline(always)]
                    |out, wants_sum| match len {
                        0 => 0,
                        _ => stream.payload(to_end).fill(out, len, wants_sum),
                    },
                );
            },
        );
    }

    #[inline(always)]
    fn stage_bytes(
        &mut self,
        headers: (HeaderLens, impl FnOnce(&mut Room) -> Unfinished),
        bytes: &[u8],
    ) {
        let fill =
            |out: &mut [u8], wants_sum| copy_bytes(bytes, &mut out[..bytes.len()], wants_sum).1;
        self.egress.stage(
            #[inline(always)]
            |frame, device| write_frame(frame, device, headers, bytes.len(), fill),
        );
    }

    /// `count` segments of `len` bytes, from `header` on.
    #[inline(always)]
    fn stage_alike(&mut self, header: &Header, len: usize, count: u32, payload: &mut Payload) {
        let repeated = Repeated::new(self.paths.template(*self.path), self.tuple, header, len);
        let (shared, mut pattern, mut next) = (shared_bytes(), payload.pattern_ahead(), *header);
        let mut sealed: &[u8] = &[];
        for left in (0..count).rev() {
            let headers = (repeated.lens, |room: &mut Room| repeated.write(room, next));
            let Some((range, sum)) = pattern.take(len) else {
                match sealed.split_off(..len) {
                    Some(bytes) => self.stage_bytes(headers, bytes),
                    None => {
                        self.stage_copy(headers, payload.distance, len);
                        sealed = &[];
                    }
                }
                payload.skip(len);
                next = next.after(1, len as u32);
                if left > 0 && sealed.is_empty() {
                    (pattern, sealed) = (payload.pattern_ahead(), payload.sealed_ahead());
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
                        headers,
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
            next = next.after(1, len as u32);
        }
    }

    /// In frames of at most `most` segments, which the device cuts up.
    #[inline(never)]
    fn stage_for_tso(self, outgoing: Outgoing, mut payload: Payload, most: u32) {
        let (template, tuple) = (self.paths.template(*self.path), self.tuple);
        let frames = Outgoing {
            segment_len: most * outgoing.segment_len,
            ..outgoing
        };
        frames.for_each_segment(|header, len| {
            // The device numbers each segment that it cuts.
            let count = (header.seq - outgoing.header.seq) / outgoing.segment_len;
            let id = outgoing.header.after(count, 0).id;
            let header = &Header { id, ..*header };
            let (len, first) = (len as usize, len.min(outgoing.segment_len) as usize);
            self.egress.stage(|frame, device| {
                let fill = |out: &mut [u8], wants_sum| payload.fill(out, first, wants_sum);
                write_frame(
                    frame,
                    device,
                    headers_of(template, tuple, header, len),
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
