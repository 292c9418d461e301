//! Limits that the user set with `--impair`.

use freshet_base::stats::DropReason;
use freshet_scenario::Latency;
use freshet_sim::MOST_DELAYED;

use super::machine::wire_rates;
use super::{Blame, Evidence, MOSTLY};
use crate::figures;
use crate::figures::{counted, percent, ratio, rounded};
use crate::side::{Side, count};
use crate::verdict::Cause;

/// A link that carried this share of what it can was full.
const FULL: f64 = 0.8;
/// TCP mends the loss of a smaller share of frames without stalling or giving up.
pub const FATAL_LOSS: f64 = 0.03;
/// A delay that is this share of the wait for an answer sets the pace.
const DOMINANT: f64 = 0.4;

fn blame(text: &str) -> Option<Blame> {
    Blame::on(
        Cause::Impairment,
        format!("freshet's own --impair was the limit: {text}."),
    )
}

impl Evidence<'_> {
    /// The modelled link was full, by its rate or by the frames that its delay has room for.
    pub(super) fn impaired_link(&self) -> Option<Blame> {
        self.sides()
            .find_map(|side| self.full_rate(side).or_else(|| self.full_delay(side)))
    }

    fn full_rate(&self, side: &Side) -> Option<Blame> {
        let rate = self.demand.links[side.role as usize].rate?;
        let used = ratio(wire_rates(side, self.demand)[0], rate).min(1.0);
        let dropped = count(&side.drops, DropReason::ImpairQueue);
        // Its queue may overflow at the start, and not be the limit afterwards.
        let is_overflowing = ratio(dropped as f64, self.losses() as f64) >= MOSTLY
            || (dropped > 0 && self.losses() == 0);
        (used >= FULL || is_overflowing).then_some(())?;
        blame(&format!(
            "the {}'s link ran at {} of its {}, and its queue dropped {}",
            side.role.name(),
            percent(used),
            figures::bit_rate(rate),
            counted(dropped, "frame")
        ))
    }

    fn full_delay(&self, side: &Side) -> Option<Blame> {
        let link = self.demand.links[side.role as usize];
        let held = side.sustain.packets_sent_per_second * link.delay;
        let room = MOST_DELAYED as f64 * link.workers as f64;
        (ratio(held, room) >= FULL).then_some(())?;
        blame(&format!(
            "its delay of {} held {} frames, and can hold {}",
            figures::seconds(link.delay),
            rounded(held.min(room)),
            rounded(room)
        ))
    }

    /// It lost at least the share `least` of the frames, which explains most of the losses.
    pub(super) fn impaired_loss(&self, least: f64) -> Option<Blame> {
        let lost = self.sum(|side| count(&side.drops, DropReason::ImpairLoss));
        let share = ratio(
            lost as f64,
            self.sum(|it| it.totals.counters.packets_sent) as f64,
        );
        (share >= least && ratio(lost as f64, self.losses() as f64) >= MOSTLY).then_some(())?;
        blame(&format!(
            "it lost {}, {} of those sent",
            counted(lost, "frame"),
            percent(share)
        ))
    }

    pub(super) fn impaired_delay(&self) -> Option<Blame> {
        let delay: f64 = self.demand.links.iter().map(|it| it.delay).sum();
        let latency = |kind| self.side.details.latency(kind);
        let answers = latency(Latency::FirstByte);
        let wait = answers.or(latency(Latency::Rtt))?.p50 as f64 / 1e6;
        // A connection's first answer waits for TLS's round trips too, of which there are up to two.
        let firsts = latency(Latency::TlsHandshake).zip(answers);
        let is_first =
            firsts.is_some_and(|it| ratio(it.0.count as f64, it.1.count as f64) >= MOSTLY);
        let trips = if is_first { 2.0 } else { 1.0 };
        (ratio(trips * delay, wait) >= DOMINANT).then_some(())?;
        let [delay, wait] = [delay, wait].map(figures::seconds);
        blame(&format!(
            "it adds {delay} to each round trip, and an answer took {wait}"
        ))
    }

    /// Segments that were sent again, and datagrams that were lost.
    fn losses(&self) -> u64 {
        self.sum(|side| side.totals.counters.retransmits + side.totals.counters.syn_retransmits)
            + self.datagrams_lost()
    }
}
