//! Whether the load was reached and what held it back, in words.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::demand::Demand;
use super::load::{Assessment, SLACK, ended_early};
use super::side::{Side, count};
use crate::figures::{self, counted, exact, percent, ratio};
use crate::scenario::Variable;
use crate::stats::{DropReason, Limit};

/// A CPU that had work for this share of the time had none to spare.
pub const SATURATED: f64 = 0.9;
/// A receive ring that lost this share of the frames has held TCP back.
const OVERFLOWING: f64 = 0.001;
const MOSTLY: f64 = 0.5;
/// Ethernet's preamble, header, check and gap, and IPv4's and TCP's headers with timestamps.
const FRAMING: f64 = 38.0 + 20.0 + 32.0;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    /// Whether all the load that was asked for was offered and accepted. Null if none was asked.
    pub reached: Option<bool>,
    /// What held the load back. In a closed loop that reached it, what set the pace.
    pub limit: Option<Cause>,
    /// The same in words, which may change from one version to the next.
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// A worker had no time to spare.
    Generator,
    /// The NIC's link, its rings or the buffer pool were full.
    Device,
    /// As many were open as `--connections` or the flow table allows.
    ConnectionCap,
    /// Every tuple was in use.
    Tuples,
    /// The peer, or the path to it.
    Peer,
    /// One that only a later version knows.
    #[serde(other)]
    Other,
}

impl From<Limit> for Cause {
    fn from(limit: Limit) -> Self {
        match limit {
            Limit::Generator => Self::Generator,
            Limit::Device => Self::Device,
            Limit::ConnectionCap => Self::ConnectionCap,
            Limit::Tuples => Self::Tuples,
        }
    }
}

/// A cause, and a sentence on it.
type Blame = (Option<Cause>, String);

/// What a verdict rests on.
pub struct Evidence<'a> {
    pub demand: &'a Demand,
    /// The side that the result describes first.
    pub side: &'a Side,
    /// The servers that answered it, if they were freshet's.
    pub server: Option<&'a Side>,
}

impl Evidence<'_> {
    pub fn verdict(&self, load: &[Assessment]) -> Verdict {
        let short = || load.iter().filter(|it| !it.attainment.reached);
        let (reached, what, (limit, why)) = if let Some(first) = short().next() {
            let complaints: Vec<&str> = short().map(|it| it.complaint.as_str()).collect();
            (Some(false), complaints.join(" "), self.blame(first))
        } else if let Some(complaint) = self.unaccepted() {
            (Some(false), complaint, self.blame_for_refusals())
        } else if load.is_empty() {
            let what = "A server asks for no load, and answers what comes.";
            (None, what.into(), self.own_limit().unwrap_or_default())
        } else {
            let amount = |it: &Assessment| figures::load(it.variable, it.attainment.asked);
            let amounts: Vec<String> = load.iter().map(amount).collect();
            let what = format!("The load was reached: {}, as asked.", amounts.join(" and "));
            (Some(true), what, self.pace())
        };
        let sentences = [what, why, self.failures()];
        let said: Vec<String> = sentences.into_iter().filter(|it| !it.is_empty()).collect();
        Verdict {
            reached,
            limit,
            text: said.join(" "),
        }
    }

    fn blame(&self, short: &Assessment) -> Blame {
        match (short.attainment.limit, short.variable) {
            _ if ended_early(self.demand, self.side) => Blame::default(),
            (Some(limit), _) => (Some(limit), explain(limit).into()),
            (None, Variable::Rate) => self.own_limit().unwrap_or_default(),
            (None, Variable::Connections) => self.blame_for_refusals(),
            (None, Variable::Bandwidth) => self.blame_for_speed(),
        }
    }

    /// An open loop opens its connections whatever becomes of them.
    fn unaccepted(&self) -> Option<String> {
        let counters = &self.side.totals.counters;
        let opened = counters.connections_opened;
        let missing = opened.saturating_sub(counters.connections_established);
        let is_many = ratio(missing as f64, opened as f64) > SLACK && missing > self.demand.workers;
        (self.demand.rate.is_some() && (is_many || missing == opened) && missing > 0).then(|| {
            let (established, opened) = (exact(opened - missing), exact(opened));
            format!(
                "The rate was offered, but {established} of {opened} connections were established."
            )
        })
    }

    fn blame_for_refusals(&self) -> Blame {
        let peer = "The peer, or the path to it, did not accept and keep the rest.";
        self.overflow().unwrap_or((Some(Cause::Peer), peer.into()))
    }

    /// A closed loop with nothing to pace it goes as fast as something lets it.
    fn pace(&self) -> Blame {
        let demand = self.demand;
        // A worker's time is known by the second, so a shorter run says too little.
        let is_brief = self.side.sustain.seconds < 0.9;
        match demand.rate.is_some() || demand.bandwidth.is_some() || demand.pauses || is_brief {
            true => Blame::default(),
            false => self.blame_for_speed(),
        }
    }

    fn blame_for_speed(&self) -> Blame {
        let demand = self.demand;
        if let Some(blame) = self.own_limit() {
            return blame;
        }
        if demand.pauses || demand.rate.is_some() {
            let text = "The connections carried no more: the workload asks too little of them, \
                        or the link or the peer held them back.";
            return (None, text.into());
        }
        if demand.loopback && !demand.impaired && !demand.simulated {
            let text = "Both ends are the generator, so its own speed set the pace.";
            return (Some(Cause::Generator), text.into());
        }
        if let Some(blame) = self.full_ring() {
            return blame;
        }
        let text = match self.busiest().filter(|_| !demand.simulated) {
            Some(share) => format!(
                "The link, the peer or TCP's windows set the pace, not the generator: its busiest \
                 CPU had work {} of the time.",
                percent(share)
            ),
            None => "The modelled link or TCP's windows set the pace.".into(),
        };
        (Some(Cause::Peer), text)
    }

    /// A limit of this machine's that no waiting connection has shown.
    fn own_limit(&self) -> Option<Blame> {
        if let Some(blame) = self.line_rate() {
            return Some(blame);
        }
        let saturated = self.busiest().filter(|&share| share >= SATURATED);
        let generator = saturated.map(|share| {
            let text = format!(
                "The generator set the pace: its busiest CPU had work {} of the time. \
                 More cores may go faster.",
                percent(share)
            );
            (Some(Cause::Generator), text)
        });
        // A worker with no time to spare is why its ring overflows.
        generator.or_else(|| self.overflow())
    }

    /// At line rate no more cores would help, however busy they are.
    fn line_rate(&self) -> Option<Blame> {
        self.sides().find_map(|side| {
            let (link, counters) = (side.link_bps? as f64, &side.sustain.counters);
            let is_full = |(payload, frames): (u64, u64)| {
                let bytes = payload as f64 + frames as f64 * FRAMING;
                // A virtual NIC may go far beyond the speed that it names.
                (0.95..1.05).contains(&ratio(bytes * 8.0, side.sustain.seconds * link))
            };
            let out = (counters.bytes_acked, counters.packets_sent);
            let back = (counters.bytes_received, counters.packets_received);
            (is_full(out) || is_full(back)).then(|| {
                let (role, speed) = (side.role.name(), figures::bit_rate(link));
                let text =
                    format!("The {role}'s NIC was the limit: it ran at its line rate of {speed}.");
                (Some(Cause::Device), text)
            })
        })
    }

    fn overflow(&self) -> Option<Blame> {
        self.sides().find_map(|side| {
            let lost = count(&side.drops, DropReason::DeviceReceive);
            let arrived = lost + side.totals.counters.packets_received;
            (ratio(lost as f64, arrived as f64) >= OVERFLOWING).then(|| {
                let (role, lost) = (side.role.name(), counted(lost, "frame"));
                let text = format!("The {role}'s receive ring was the limit: it lost {lost}.");
                (Some(Cause::Device), text)
            })
        })
    }

    fn full_ring(&self) -> Option<Blame> {
        self.sides().find_map(|side| {
            (ratio(side.sustain.ring_full_seconds, side.sustain.seconds) >= MOSTLY).then(|| {
                let role = side.role.name();
                let text = format!(
                    "The {role}'s transmit ring set the pace: it was full for most of the run, so \
                     the link, or a peer that reads the ring itself, takes no more."
                );
                (Some(Cause::Device), text)
            })
        })
    }

    fn busiest(&self) -> Option<f64> {
        let shares = self.sides().filter_map(|side| side.sustain.busiest_cpu);
        shares.reduce(f64::max)
    }

    fn sides(&self) -> impl Iterator<Item = &Side> {
        std::iter::once(self.side).chain(self.server)
    }

    fn failures(&self) -> String {
        let failed = self.side.totals.counters.connections_failed;
        let commonest = self.side.details.failures.iter().max_by_key(|it| it.1);
        match commonest.filter(|_| failed > 0) {
            Some((reason, &most)) => {
                let how = if most == failed {
                    "as"
                } else {
                    "most often as"
                };
                format!("{} failed, {how} {reason}.", counted(failed, "connection"))
            }
            None => String::new(),
        }
    }
}

fn explain(limit: Cause) -> &'static str {
    match limit {
        Cause::Generator => "The generator itself was the limit: give it more cores, or ask less.",
        Cause::Device => "The device was the limit: its transmit ring or buffer pool was full.",
        Cause::ConnectionCap => {
            "As many were open as the cap allows, so the peer did not end them fast enough: \
             raise --connections."
        }
        Cause::Tuples => "Every tuple was in use: give more source addresses or targets.",
        Cause::Peer | Cause::Other => "",
    }
}
