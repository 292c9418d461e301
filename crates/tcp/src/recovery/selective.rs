//! Recovery with SACK (RFC 6675), which RACK and PRR refine where they are on.

use freshet_wire::{Block, Segment};

use super::rack::Delivered;
use super::scoreboard::{Fate, Resent, Run, Runs};
use super::{Ack, DUP_THRESH, Phase, Sender, Status};

/// What one ACK added to the scoreboard.
#[derive(Debug, Default)]
pub(super) struct Delivery {
    newly_sacked: u32,
    /// DeliveredData of RFC 6937.
    bytes: u32,
    delivered: Delivered,
}

impl Sender<'_> {
    fn flight_range(&self) -> Block {
        Block {
            start: self.conn.snd_una,
            end: self.conn.snd_nxt,
        }
    }

    /// Edits the scoreboard. If its pool is empty, recovery goes on without it.
    pub(super) fn edit<R>(
        &mut self,
        splits: usize,
        change: impl FnOnce(&mut Runs) -> R,
    ) -> Option<R> {
        let flight = self.flight_range();
        let result = self.state.board.edit(self.runs, flight, splits, change);
        if result.is_none() {
            let is_news = self.state.dupacks == 0 || !self.state.board.is_empty();
            self.counters.recovery_fallbacks += u64::from(is_news);
            self.state.board.clear(self.runs);
            self.state.without_scoreboard = self.state.phase != Phase::Open;
            if self.state.phase == Phase::Fast {
                self.conn.cwnd = self.conn.ssthresh;
                self.state.must_resend = true;
                self.state.classic.resend_from(self.conn.snd_una);
            } else if self.state.phase == Phase::Resending {
                self.rewind();
            }
        }
        result
    }

    /// The ACK's D-SACK block, if it has one (RFC 2883 section 5).
    pub(super) fn duplicate_sack(&self, segment: &Segment) -> Option<Block> {
        let mut blocks = segment.sack_blocks();
        let first = blocks.next().filter(|first| first.start < first.end)?;
        let is_inside = |second: Block| second.start <= first.start && first.end <= second.end;
        let is_duplicate = first.end <= segment.ack() || blocks.next().is_some_and(is_inside);
        (is_duplicate && self.conn.is(Status::SACK)).then_some(first)
    }

    /// Update of RFC 6675 section 4. Returns `None` if there is no room for a scoreboard.
    pub(super) fn update_scoreboard(&mut self, ack: &Ack) -> Option<Delivery> {
        let flight = self.flight_range();
        // A block that does not lie inside the flight is a D-SACK, or stale, or false.
        let is_sound = |block: &Block| {
            flight.contains(block.start) && (block.end - 1).is_within(block.start, flight.end)
        };
        let blocks = || ack.segment.sack_blocks().filter(is_sound);
        let mut delivery = Delivery::default();
        if self.state.board.is_empty() {
            delivery.bytes = ack.acked;
            if blocks().next().is_none() {
                return Some(delivery);
            }
        }
        let timed = self.conn.timed_seq - 1;
        self.timed_segment_arrived =
            self.conn.is(Status::TIMING) && blocks().any(|block| block.contains(timed));

        let mut judge = self.judge(ack);
        self.edit(1 + 2 * blocks().count(), |runs| {
            judge.note_highest_sacked(runs.all());
            let mut deliver = |run: &Run, by_cumulative_ack| {
                let fresh = if run.fate == Fate::Sacked {
                    0
                } else {
                    run.range.size()
                };
                if fresh > 0 {
                    judge.weigh(run, by_cumulative_ack, &mut delivery.delivered);
                }
                fresh
            };
            let covered = runs.before(flight.start);
            delivery.bytes += covered.iter().map(|run| deliver(run, true)).sum::<u32>();
            let count = covered.len();
            runs.remove_first(count);
            for block in blocks() {
                for run in runs.within(block) {
                    delivery.newly_sacked += deliver(run, false);
                    run.fate = Fate::Sacked;
                }
            }
        })?;
        delivery.bytes += delivery.newly_sacked;
        Some(delivery)
    }

    /// RFC 6675 section 5. Returns how long RACK wants to wait.
    pub(super) fn on_selective_ack(
        &mut self,
        ack: &Ack,
        delivery: &Delivery,
        dsack: bool,
    ) -> Option<u32> {
        if delivery.newly_sacked > 0 {
            self.state.dupacks = self.state.dupacks.saturating_add(1);
        }
        if ack.acked > 0 {
            self.state.classic = Default::default();
        }
        let recovered = self.is_recovered();
        if recovered {
            if self.state.phase == Phase::Fast {
                self.conn.cwnd = self.conn.ssthresh;
            }
            self.end();
        }
        let mut wait = None;
        if self.profile.config.rack {
            self.adapt_reordering_window(&delivery.delivered, dsack, recovered);
            wait = self.detect_loss_by_time(&delivery.delivered);
        } else if !self.state.board.is_empty() {
            self.detect_loss_by_count();
        }
        self.respond_to_loss(delivery.bytes);
        wait
    }

    /// Enters fast recovery if anything is lost, and keeps its window up to date.
    pub(super) fn respond_to_loss(&mut self, delivered: u32) {
        if self.state.phase == Phase::Open && self.state.board.lost() > 0 {
            self.begin_selective_recovery();
        }
        if self.state.phase == Phase::Fast && self.profile.config.prr && self.uses_scoreboard() {
            let (pipe, ssthresh) = (self.pipe(), self.conn.ssthresh);
            let sndcnt = self
                .state
                .prr
                .on_ack(delivered, pipe, ssthresh, self.conn.smss());
            self.conn.cwnd = pipe + sndcnt;
        }
    }

    /// Step 4.
    pub(super) fn begin_selective_recovery(&mut self) {
        self.begin_fast_retransmit(Phase::Fast);
        self.conn.cwnd = self.conn.ssthresh;
        self.state.rescue = self.conn.snd_una + self.conn.smss();
        self.state.prr.begin(self.conn.flight());
    }

    /// IsLost of section 4, and steps 1 and 2 of section 5.
    fn detect_loss_by_count(&mut self) {
        let smss = self.conn.smss();
        let head_is_lost = self.state.phase == Phase::Open && self.state.dupacks >= DUP_THRESH;
        let head_end = self.clip(self.conn.snd_una, self.conn.snd_nxt, smss).end;
        self.edit(1, |runs| {
            let (mut bytes, mut ranges) = (0, 0);
            for run in runs.all().iter_mut().rev() {
                let is_lost =
                    ranges >= u32::from(DUP_THRESH) || bytes > u32::from(DUP_THRESH - 1) * smss;
                match run.fate {
                    Fate::Sacked => (bytes, ranges) = (bytes + run.range.size(), ranges + 1),
                    Fate::Doubled if is_lost => run.fate = Fate::InFlight,
                    _ if is_lost && run.resent.is_none() => run.fate = Fate::Lost,
                    _ => {}
                }
            }
            if head_is_lost {
                let head = runs.before(head_end).iter_mut();
                head.take_while(|run| run.fate != Fate::Sacked)
                    .for_each(|run| run.fate = Fate::Lost);
            }
        });
    }

    /// Section 5.1. SACKed data stays so unless the receiver has gone back on its word, which shows
    /// as a SACKed run at `snd_una` (RFC 2018 section 8).
    pub(super) fn mark_flight_lost(&mut self) {
        self.edit(0, |runs| {
            let reneged = runs
                .all()
                .first()
                .is_some_and(|run| run.fate == Fate::Sacked);
            for run in runs.all() {
                if reneged || run.fate != Fate::Sacked {
                    run.fate = Fate::Lost;
                }
            }
        });
    }

    fn pipe(&self) -> u32 {
        self.state.board.pipe(self.conn.flight())
    }

    /// Step C, or before recovery the limited transmit of step 3.
    pub(super) fn selective_room(&self) -> u32 {
        if self.state.phase == Phase::Open && !self.profile.config.limited_transmit {
            return self.conn.cwnd.saturating_sub(self.conn.flight());
        }
        let room = self.conn.cwnd.saturating_sub(self.pipe());
        // What is lost goes first, even if it has to wait for more room.
        if self.state.board.lost() > 0 { 0 } else { room }
    }

    /// NextSeg, rule 1.
    pub(super) fn take_selective(&mut self, size: u32, segments: u32) -> Option<Block> {
        if self.state.board.lost() == 0 {
            return None;
        }
        let runs = self.state.board.runs(self.runs);
        let is_lost = |run: &&Run| run.fate == Fate::Lost;
        let mut lost = runs
            .iter()
            .skip_while(|run| !is_lost(run))
            .take_while(is_lost);
        let first = lost.next()?.range;
        let end = lost.last().map_or(first.end, |run| run.range.end);
        let in_window = (self.conn.snd_una + self.conn.snd_wnd.max(size)).beyond(first.start);
        let room = self.conn.cwnd.saturating_sub(self.pipe()).min(in_window);
        let block = self.fit(Block { end, ..first }, room, size, segments)?;
        self.mark_resent(block, Fate::InFlight);
        Some(block)
    }

    /// NextSeg, rules 3 and 4. RACK's timers do their job where it is on.
    pub(super) fn take_unproven(&mut self, size: u32) -> Option<Block> {
        let applies = self.state.phase == Phase::Fast && self.uses_scoreboard();
        if !applies || self.profile.config.rack || self.selective_room() < size {
            return None;
        }
        let runs = self.state.board.runs(self.runs);
        let below_sacks = runs
            .iter()
            .rposition(|run| run.fate == Fate::Sacked)
            .unwrap_or(0);
        let is_untried = |run: &&Run| run.fate == Fate::InFlight && run.resent.is_none();
        if let Some(run) = runs[..below_sacks].iter().find(is_untried) {
            let block = self.clip(run.range.start, run.range.end, size);
            self.mark_resent(block, Fate::Doubled);
            return Some(block);
        }
        if self.conn.snd_una <= self.state.rescue {
            return None;
        }
        let hole = self.edit(0, |runs| {
            let mut holes = runs.all().iter().filter(|run| run.fate != Fate::Sacked);
            holes.next_back().map(|run| run.range)
        })??;
        self.state.rescue = self.state.recover;
        Some(self.last_segment_of(hole, size))
    }

    /// The end of `range` that fills one segment.
    pub(super) fn last_segment_of(&self, range: Block, size: u32) -> Block {
        let fin = u32::from(range.end > self.conn.snd_end);
        Block {
            start: range.end - range.size().min(size + fin),
            ..range
        }
    }

    fn mark_resent(&mut self, block: Block, fate: Fate) {
        let resent = Some(Resent {
            at: self.now.micros(),
            snd_nxt: self.conn.snd_nxt,
        });
        self.edit(2, |runs| {
            for run in runs.within(block) {
                (run.fate, run.resent) = (fate, resent);
            }
        });
    }
}
