//! What held a load back. A cause is named only with a figure that shows it.

mod impairment;
mod loss;
mod machine;
mod tls;

use freshet_base::stats::{Failure, Limit, Reason};
use freshet_scenario::Variable;
use indexmap::IndexMap;

use super::demand::Demand;
use super::load::{Assessment, Attainment, Fault, bandwidth_carried};
use super::side::{Side, count};
use super::tls::never_finished;
use super::verdict::{Cause, SATURATED};
use super::work;
use crate::figures;
use crate::figures::{counted, percent, ratio};

const MOSTLY: f64 = 0.5;

/// A sentence on a limit, and its cause if the evidence names one.
pub struct Blame {
    pub cause: Option<Cause>,
    pub text: String,
}

impl Blame {
    fn on(cause: Cause, text: String) -> Option<Self> {
        let cause = Some(cause);
        Some(Self { cause, text })
    }

    fn unknown(why: &str) -> Option<Self> {
        let text = format!("The evidence does not say what the limit was: {why}.");
        Some(Self { cause: None, text })
    }
}

/// What a verdict rests on.
pub struct Evidence<'a> {
    pub demand: &'a Demand,
    /// The side that the result describes first.
    pub side: &'a Side,
    /// The servers that answered it, if they were freshet's.
    pub server: Option<&'a Side>,
}

impl Evidence<'_> {
    /// By name, each with what held it back on freshet's side.
    pub fn attainments(&self, load: Vec<Assessment>) -> IndexMap<String, Attainment> {
        let named = load.into_iter().map(|mut it| {
            if !it.attainment.reached {
                let cause = self.for_shortfall(&it).and_then(|it| it.cause);
                it.attainment.limit = cause.filter(|&it| it != Cause::Peer);
            }
            (it.variable.name().into(), it.attainment)
        });
        named.collect()
    }

    pub fn for_shortfall(&self, short: &Assessment) -> Option<Blame> {
        match short.fault {
            Fault::Unexplained => None,
            Fault::Undone => self.for_undone_work(),
            Fault::Lost { .. } => self.for_loss(),
            // Handshakes that are never answered hold back the connections behind them.
            Fault::HeldBack(_) if never_finished(self.side) => self.for_undone_work(),
            // A peer that takes nothing also fills the ring, the cap and the tuples.
            Fault::HeldBack(Some(limit)) if limit != Limit::Generator && self.has_stopped() => {
                self.for_undone_work()
            }
            Fault::HeldBack(Some(Limit::ConnectionCap))
                if short.variable == Variable::RequestRate =>
            {
                self.own_limit().or_else(|| self.no_free_connection())
            }
            Fault::HeldBack(Some(limit)) => self.for_waiting(limit),
            Fault::HeldBack(None) if short.variable != Variable::Bandwidth => {
                (self.own_limit()).or_else(|| Blame::unknown("no worker saw a connection wait"))
            }
            Fault::HeldBack(None) => self.for_speed(),
        }
    }

    /// A closed loop with nothing to pace it goes as fast as something lets it.
    pub fn for_pace(&self) -> Option<Blame> {
        // A worker's time is known by the second, so a shorter run says too little.
        let is_brief = self.side.sustain.seconds < 0.9;
        match !self.demand.is_unpaced() || is_brief {
            true => None,
            false => self.for_speed(),
        }
    }

    /// A limit on this side of the wire.
    pub fn own_limit(&self) -> Option<Blame> {
        (self.impaired_link())
            .or_else(|| self.line_rate())
            .or_else(|| self.full_cpu())
            // A worker with no time to spare is why its ring overflows.
            .or_else(|| self.overflow())
            .or_else(|| self.tls_buffers())
    }

    /// Whether most of what was open at the end of the sustain phase was then given up.
    fn has_stopped(&self) -> bool {
        let counters = &self.side.totals.counters;
        let later = (counters.connections_failed)
            .saturating_sub(self.side.sustain.counters.connections_failed);
        let open = self.side.sustain.connections_open_at_end;
        ratio((counters.connections_overdue + later) as f64, open as f64) >= MOSTLY
    }

    /// Connections were opened, and then failed, stalled or piled up.
    fn for_undone_work(&self) -> Option<Blame> {
        // A full CPU makes all connections slow. It stalls some only by losing their frames.
        let is_speed = self.side.sustain.connections_queued > 0
            || self.side.sustain.transactions_queued > 0
            || self.demand.loopback
            || self.overflow().is_some();
        (self.own_failures())
            .or_else(|| self.tls_failures())
            .or_else(|| self.refusals())
            .or_else(|| self.fatal_loss())
            .or_else(|| self.own_pacing())
            .or_else(|| match is_speed {
                true => self.own_limit(),
                false => self.impaired_link().or_else(|| self.line_rate()),
            })
            .or_else(|| self.impaired_loss(impairment::FATAL_LOSS))
            .or_else(|| self.too_brief())
            .or_else(|| self.silent_handshakes())
            .or_else(|| self.black_hole())
            .or_else(|| self.tls_buffers())
            .or_else(|| self.peer("did not complete the rest"))
    }

    fn for_speed(&self) -> Option<Blame> {
        let demand = self.demand;
        let idle = || {
            (demand.pauses || demand.rate.is_some()).then_some(())?;
            Blame::unknown(
                "the workload asks too little of its connections, or the link or the peer \
                 held them back",
            )
        };
        if self.side.details.tcp.is_none() && !demand.transacts {
            return (self.own_limit())
                .or_else(idle)
                .or_else(|| self.full_ring())
                .or_else(|| Blame::unknown("no CPU, link or ring was seen to be full"));
        }
        let did = match self.side.details.tcp {
            Some(_) => "set the pace, or TCP's windows did",
            None => "set the pace",
        };
        (self.own_limit())
            .or_else(idle)
            .or_else(|| self.impaired_loss(0.0))
            .or_else(|| self.impaired_delay())
            .or_else(|| self.full_ring())
            .or_else(|| self.no_peer())
            .or_else(|| self.peer(did))
    }

    /// For how long a worker waited for `limit`, in words.
    fn waited(&self, limit: Limit) -> String {
        let waited = self.side.held_back_seconds.get(limit.name());
        let workers = self.side.sustain.busy.len().max(1) as f64;
        figures::seconds(waited.copied().unwrap_or(0.0) / workers)
    }

    fn no_free_connection(&self) -> Option<Blame> {
        let text = format!(
            "For {} a request was due and no connection was free: either the peer cannot answer \
             faster, or it needs more --connections.",
            self.waited(Limit::ConnectionCap)
        );
        Blame::on(Cause::ConnectionCap, text)
    }

    /// Connections or requests that were due had to wait for `limit`.
    fn for_waiting(&self, limit: Limit) -> Option<Blame> {
        let waited = self.waited(limit);
        let blame = |text| Blame::on(limit.into(), text);
        match limit {
            Limit::Generator => self.own_limit().or_else(|| {
                let mut why = format!("a worker was late or kept from running for {waited}");
                if let Some(cpu) = self.busiest() {
                    why += &format!(
                        ", though its CPU was busy only {} of the time",
                        percent(cpu.busy)
                    );
                }
                Blame::unknown(&why)
            }),
            Limit::Device => (self.impaired_link())
                .or_else(|| self.line_rate())
                .or(blame(format!(
                    "The device was the limit: its transmit ring or buffer pool was full \
                 for {waited}."
                ))),
            Limit::ConnectionCap => (self.own_pacing()).or_else(|| self.own_limit()).or(blame(
                format!(
                    "The cap on open connections was reached for {waited}, because they did not \
                 end fast enough: raise --connections."
                ),
            )),
            Limit::Tuples => blame(format!(
                "Every tuple was in use for {waited}: give more source addresses or targets."
            )),
        }
    }

    /// Whether these failures are most of the work that was not done.
    fn mostly_failed_as(&self, reasons: &[Failure]) -> Option<u64> {
        let failures = &self.side.details.failures;
        let failed: u64 = reasons.iter().map(|&it| count(failures, it)).sum();
        let undone = work::lost(self.side).max(self.side.sustain.connections_queued);
        (ratio(failed as f64, undone as f64) >= MOSTLY).then_some(failed)
    }

    fn own_failures(&self) -> Option<Blame> {
        let failed = counted(self.mostly_failed_as(&[Failure::NoBuffer])?, "connection");
        let text = format!("freshet's own buffers were the limit: {failed} found none free.");
        Blame::on(Cause::Device, text)
    }

    /// Failures that no want of speed or lost frame can cause.
    fn refusals(&self) -> Option<Blame> {
        use Failure::{BadMessage, ClosedEarly, CorruptData, Refused, Reset};
        let failed =
            self.mostly_failed_as(&[Refused, Reset, ClosedEarly, BadMessage, CorruptData])?;
        let failed = counted(failed, "connection");
        let text =
            format!("The peer, or the path to it, refused, closed early or corrupted {failed}.");
        Blame::on(Cause::Peer, text)
    }

    fn own_pacing(&self) -> Option<Blame> {
        let asked = self.demand.bandwidth? as f64;
        (bandwidth_carried(self.side) >= 0.95 * asked).then(|| Blame {
            cause: None,
            text: format!(
                "The connections need more than the {} that --bandwidth allows.",
                figures::bit_rate(asked)
            ),
        })
    }

    /// Small packets cross the path, and no data does.
    fn black_hole(&self) -> Option<Blame> {
        let counters = &self.side.totals.counters;
        let is_silent = match self.demand.streams {
            true => counters.goodput_bytes() == 0,
            // The head of a response may come in a small packet of its own.
            false => {
                self.demand.transacts && work::has_moved_little(counters.bytes_received, self.side)
            }
        };
        let members = self.side.populations.values();
        let of_udp = members.filter(|it| it.details.udp.is_some());
        let flows = of_udp.map(|it| it.totals.connections_established).sum();
        let handshakes = counters.connections_established.saturating_sub(flows);
        (handshakes > 0 && counters.transactions == 0 && is_silent).then_some(())?;
        let text = format!(
            "Handshakes work ({} established) and data does not, so suspect the MTU of the path, \
             or a peer that has hung.",
            figures::exact(handshakes)
        );
        Blame::on(Cause::Peer, text)
    }

    /// Nothing went wrong, but the run ended before its first connections could.
    fn too_brief(&self) -> Option<Blame> {
        let (counters, sustain) = (&self.side.totals.counters, &self.side.sustain);
        // A handshake whose SYN was dropped takes longer than a round trip.
        let trips = ["connect", "rtt"].map(|name| self.side.details.latency_us.get(name));
        let least = trips
            .into_iter()
            .flatten()
            .filter(|it| it.count > 0)
            .map(|it| it.min)
            .min();
        let least = least.unwrap_or(0) as f64 / 1e6;
        let is_whole = counters.connections_failed + counters.connections_overdue == 0;
        // TLS takes up to two round trips more.
        let trips = self.side.details.tls.as_ref().map_or(3.0, |_| 5.0);
        (is_whole && trips * least > self.demand.ramp_up + sustain.seconds).then_some(())?;
        Blame::unknown(&format!(
            "with a round trip of {}, the run was too short to show a rate",
            figures::seconds(least)
        ))
    }

    /// Both ends are freshet's, and neither has been found to be the limit.
    fn no_peer(&self) -> Option<Blame> {
        let busy = self.busiest().filter(|_| self.demand.loopback)?.busy;
        Blame::unknown(&format!(
            "both ends are freshet's, and the busier was busy {} of the time, so they waited for \
             each other",
            percent(busy)
        ))
    }

    fn peer(&self, did: &str) -> Option<Blame> {
        let goodput = figures::bit_rate(self.side.sustain.goodput_bps);
        let evidence = match self.busiest() {
            Some(cpu) if cpu.busy < SATURATED => {
                format!(
                    "the generator's busiest CPU was busy {} of the time",
                    percent(cpu.busy)
                )
            }
            Some(_) => "the generator was busy, but that does not stall a connection".into(),
            None => format!("the modelled link carried {goodput} of payload"),
        };
        Blame::on(
            Cause::Peer,
            format!("The peer, or the path to it, {did}: {evidence}."),
        )
    }

    fn sides(&self) -> impl Iterator<Item = &Side> {
        std::iter::once(self.side).chain(self.server)
    }

    fn sum(&self, count: impl Fn(&Side) -> u64) -> u64 {
        self.sides().map(count).sum()
    }
}
