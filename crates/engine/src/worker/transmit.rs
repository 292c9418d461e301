//! How much one connection may send at a time, and the frames for it.

use freshet_app::{Cursor, Script};
use freshet_base::stats::Drops;
use freshet_base::timer::Time;
use freshet_tcp::{Allowance, Outgoing, Pools};
use freshet_wire::{Header, OptionWords, Options};

use super::{Device, Worker};
use crate::egress::Egress;
use crate::flow::{Flow, Marks, Stage};
use crate::group::Group;
use crate::paths::Paths;

/// Segments that one round of a ready queue should take, so that with many connections each comes
/// round soon.
const ROUND: u32 = 4096;
const SHORTEST_TURN: u32 = 4;

/// One flow, with all that it needs in order to send.
pub(super) struct Visit<'a, D: Device> {
    pub flow: &'a mut Flow,
    pub group: &'a mut Group,
    pub egress: &'a mut Egress<D>,
    pub paths: &'a Paths,
    pub pools: &'a mut Pools,
    pub drops: &'a mut Drops,
    pub now: Time,
}

impl<D: Device> Worker<D> {
    #[inline(always)]
    pub(super) fn visit(&mut self, id: u32, now: Time) -> Visit<'_, D> {
        let flow = &mut self.flows[id];
        Visit {
            group: &mut self.groups[usize::from(flow.group)],
            flow,
            egress: &mut self.egress,
            paths: &self.paths,
            pools: &mut self.pools,
            drops: &mut self.drops,
            now,
        }
    }
}

impl<D: Device> Visit<'_, D> {
    /// Stages what the flow may send. Returns whether it needs another turn.
    ///
    /// A flow that is not next sends no new data, but for a first segment that rides on the ACK that
    /// ends its handshake. Later data may not ride on ACKs, or the flows that they answer would
    /// fill the link for ever. None sends more than the `bytes` that pacing allows.
    #[inline(always)]
    pub fn transmit(&mut self, bytes: u32, is_next: bool, skips_queue: bool) -> bool {
        let is_admitted = bytes > 0;
        let connection = &self.flow.connection;
        let is_new = || connection.owes_control_ack() && !self.flow.marks.contains(Marks::QUEUED);
        let may_send_one = is_admitted
            && (is_next || (skips_queue && connection.unsent() <= connection.smss()) || is_new());
        if (!may_send_one && connection.only_waits_to_send()) || !self.egress.reserve_one() {
            return true;
        }
        let cx = self.group.context(self.pools, self.drops, self.now);
        let may_send_all = may_send_one && connection.unsent().min(connection.smss()) <= bytes;
        let sent = match connection.timestamps(&cx) {
            Some(timestamps) => self.send_single(may_send_all, timestamps.words()),
            None => self.send_single(may_send_all, []),
        };
        if sent {
            return self.flow.connection.unsent() > 0;
        }
        if self.flow.connection.must_send_syn() {
            self.again().send_syn();
            return false;
        }
        let connection = &self.flow.connection;
        let turn = match connection.unsent() {
            0 => 0,
            unsent if unsent <= connection.smss() => u32::from(may_send_one),
            _ if is_admitted && is_next => self.long_turn(),
            _ => 0,
        };
        (turn == 0 && connection.only_waits_to_send()) || self.again().transmit_any(turn, bytes)
    }

    /// A copy for a call that is not inlined, so that this one can stay in registers.
    #[inline(always)]
    fn again(&mut self) -> Visit<'_, D> {
        Visit {
            flow: self.flow,
            group: self.group,
            egress: self.egress,
            pools: self.pools,
            drops: self.drops,
            ..*self
        }
    }

    /// The short path. Returns whether there was a segment for it.
    #[inline(always)]
    pub fn send_single<const N: usize>(&mut self, may_send_data: bool, options: [u32; N]) -> bool {
        let cx = self.group.context(self.pools, self.drops, self.now);
        let Some(single) = self
            .flow
            .connection
            .poll_single(may_send_data, options, &cx)
        else {
            return false;
        };
        self.note(&single);
        let (flow, script) = (&*self.flow, &self.group.script);
        stage(
            self.egress,
            self.paths,
            flow,
            &single.header,
            single.len,
            #[inline(always)]
            |payload| cursor(flow, script, &single).fill(payload),
        );
        true
    }

    /// A frame must have been reserved.
    #[inline(never)]
    pub fn send_syn(self) {
        let mut cx = self.group.context(self.pools, self.drops, self.now);
        let syn = self.flow.connection.transmit_syn(&mut cx);
        let (offer, timestamps) = syn.options;
        match Options::for_usual_syn(offer, timestamps) {
            Some(usual) => stage(
                self.egress,
                self.paths,
                self.flow,
                &syn.with_options(usual),
                0,
                |_| 0,
            ),
            None => stage_bare(
                self.egress,
                self.paths,
                self.flow,
                &syn.with_options(Options::for_syn(offer, timestamps)),
            ),
        }
    }

    /// Segments of new data for a flow that has more than one.
    #[inline(always)]
    fn long_turn(&self) -> u32 {
        match (self.egress.room_for_new_work(), &self.group.pacer) {
            (0, _) => 0,
            (room, Some(pacer)) if pacer.spaces() => {
                pacer.quantum(self.flow.connection.smss()).min(room.max(2))
            }
            (room, _) => (ROUND / (self.group.ready.len() + 1))
                .min(room)
                .max(SHORTEST_TURN),
        }
    }

    /// With at most `turn` segments, and `bytes`, of new data.
    #[inline(never)]
    fn transmit_any(mut self, mut turn: u32, mut bytes: u32) -> bool {
        while self.flow.connection.has_output() {
            let mut allowance = Allowance {
                segments: self.egress.reserve(turn.max(1)),
                new_data: turn,
                new_bytes: bytes,
                fell_short: false,
            };
            if allowance.segments == 0 {
                return true;
            }
            let mut cx = self.group.context(self.pools, self.drops, self.now);
            let Some(outgoing) = self.flow.connection.poll_transmit(&mut allowance, &mut cx) else {
                return allowance.fell_short;
            };
            self.note(&outgoing);
            if outgoing.len == 0 {
                stage_bare(self.egress, self.paths, self.flow, &outgoing.header);
            } else {
                let segments = self.stage_data(&outgoing);
                if outgoing.is_new_data {
                    bytes -= outgoing.len;
                    turn = if bytes > 0 { turn - segments } else { 0 };
                }
            }
        }
        false
    }

    #[inline(always)]
    fn note<O>(&mut self, outgoing: &Outgoing<O>) {
        if let Some(pacer) = self.group.pacer.as_mut().filter(|_| outgoing.is_new_data) {
            pacer.note_sent(outgoing.len);
        }
    }
}

#[inline(never)]
fn stage_bare<D: Device>(egress: &mut Egress<D>, paths: &Paths, flow: &Flow, header: &Header) {
    stage(egress, paths, flow, header, 0, |_| 0);
}

#[inline(always)]
pub(super) fn cursor<'a, O>(flow: &Flow, script: &'a Script, outgoing: &Outgoing<O>) -> Cursor<'a> {
    let Stage::Working(session) = &flow.stage else {
        unreachable!("only a session writes data");
    };
    session.cursor(script, flow.connection.distance_to_end(outgoing.header.seq))
}

/// Stages a segment whose `len` bytes of payload `fill` writes and sums.
#[inline(always)]
pub(super) fn stage<D: Device>(
    egress: &mut Egress<D>,
    paths: &Paths,
    flow: &Flow,
    header: &Header<impl OptionWords>,
    len: u32,
    fill: impl FnOnce(&mut [u8]) -> u64,
) {
    let route = paths.route(flow.path);
    egress.stage(
        route.header_len() + header.wire_len() + len as usize,
        #[inline(always)]
        |frame| route.write_tcp(frame, &flow.tuple, header, fill),
    );
}
