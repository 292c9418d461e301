//! The tail loss probe (RFC 8985 section 7).

use freshet_base::timer::Now;
use freshet_wire::{Block, Seq};

use super::{Ack, Connection, Phase, Profile, Sender, Status};
use crate::timers::Timer;

/// TLP.max_ack_delay, in microseconds: the longest that common receivers delay an ACK.
pub const MAX_ACK_DELAY: u32 = 200_000;
/// On a link of a few microseconds, any pause in the peer's scheduling would look like a loss.
const SHORTEST_TIMEOUT: u32 = 2_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Probe {
    #[default]
    None,
    Wanted,
    /// With TLP.end_seq.
    NewData(Seq),
    Resent(Seq),
}

impl Probe {
    /// Whether it has been sent, and its last byte is from `start` up to `limit`.
    pub fn ends_within(self, start: Seq, limit: Seq) -> bool {
        matches!(self, Self::NewData(end) | Self::Resent(end) if (end - 1).is_within(start, limit))
    }
}

impl Connection {
    /// New data restarts the probe timer, but 7.2 bounds that by the RTO. The timed segment stands
    /// for the oldest, and the RTO's floor for the RTO.
    #[inline]
    pub(crate) fn may_put_off_probe(&self, profile: &Profile, now: &Now) -> bool {
        self.timer == Timer::LossProbe && now.micros().since(self.timed_at) < profile.min_rto
    }

    /// The PTO of 7.2, or `None` if no probe could be sent when it expired (7.3).
    #[inline(always)]
    pub(crate) fn probe_timeout(&self, profile: &Profile) -> Option<u32> {
        const NEEDED: Status = Status::SACK.union(Status::SAMPLED);
        if !profile.probes_tail || self.status & (NEEDED | Status::RECOVERING) != NEEDED {
            return None;
        }
        let mut pto = (2 * self.rtt.srtt()?).max(SHORTEST_TIMEOUT);
        if self.flight() <= self.smss() + 1 {
            pto += MAX_ACK_DELAY;
        }
        // The RTO is never below its floor, which saves working it out.
        Some(match pto <= profile.min_rto {
            true => pto,
            false => self.within_rto(pto, profile),
        })
    }

    #[cold]
    fn within_rto(&self, micros: u32, profile: &Profile) -> u32 {
        micros.min(self.rto(profile))
    }
}

impl Sender<'_> {
    pub fn request_probe(&mut self) {
        self.state.probe = Probe::Wanted;
    }

    /// Returns whether the `len` new bytes about to be sent are the probe.
    pub(super) fn note_probe_of_new_data(&mut self, len: u32) -> bool {
        self.send_probe(Probe::NewData(self.conn.snd_nxt + len))
    }

    /// With no new data to send, the probe is the last segment again.
    pub(super) fn take_probe(&mut self, size: u32) -> Option<Block> {
        let (start, end) = (self.conn.snd_una, self.conn.snd_nxt);
        let wanted = self.send_probe(Probe::Resent(end));
        wanted.then(|| self.last_segment_of(Block { start, end }, size))
    }

    fn send_probe(&mut self, probe: Probe) -> bool {
        let wanted = self.state.probe == Probe::Wanted;
        if wanted {
            self.state.probe = probe;
            self.conn.status -= Status::SAMPLED;
            self.counters.loss_probes += 1;
        }
        wanted
    }

    /// Section 7.4.2. Returns whether the probe repaired a loss, which reduces the window.
    pub(super) fn settle_probe(&mut self, ack: &Ack, duplicate: Option<Block>) -> bool {
        let segment = ack.segment;
        let (settled, repaired) = match self.state.probe {
            Probe::None => return false,
            Probe::Wanted => (ack.acked > 0, false),
            Probe::NewData(end) => (segment.ack() >= end, false),
            Probe::Resent(end) if segment.ack() < end => (false, false),
            Probe::Resent(end) if duplicate.is_some_and(|block| block.end == end) => (true, false),
            Probe::Resent(end) if segment.ack() > end => (true, true),
            Probe::Resent(_) => {
                let is_bare = ack.acked == 0 && segment.sequence_len() == 0;
                (is_bare && segment.sack_blocks().next().is_none(), false)
            }
        };
        if settled {
            self.state.probe = Probe::None;
        }
        if repaired && self.state.phase == Phase::Open {
            self.lower_threshold();
            self.conn.cwnd = self.conn.cwnd.min(self.conn.ssthresh);
        }
        repaired
    }
}
