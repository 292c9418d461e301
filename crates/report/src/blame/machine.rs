//! Limits of the machine that freshet runs on: its CPUs, links and rings.

use freshet_base::stats::DropReason;

use super::{Blame, Evidence, MOSTLY, tls};
use crate::demand::Demand;
use crate::figures::{counted, percent, ratio};
use crate::side::{Side, count};
use crate::verdict::{Cause, SATURATED};
use crate::{datagrams, figures};

/// A receive ring that lost this share of the frames has held TCP back.
const OVERFLOWING: f64 = 0.001;
/// Ethernet's preamble, header, check and gap, and IPv4's and TCP's headers with timestamps.
const FRAMING: f64 = 38.0 + 20.0 + 32.0;
/// The same with UDP's header.
const UDP_FRAMING: f64 = 38.0 + 20.0 + 8.0;
/// The most of a CPU's work that may be others', for freshet's own to have filled it.
const FOREIGN: f64 = 0.25;
/// With this share of its work in the kernel's network stack, a CPU is the path's.
const TAKEN_OVER: f64 = 2.0 / 3.0;

pub struct Cpu {
    pub busy: f64,
    softirq: f64,
    away: f64,
}

/// The bits per second that a side put on its link, and those that it took off.
pub fn wire_rates(side: &Side, demand: &Demand) -> [f64; 2] {
    let counters = &side.sustain.counters;
    let in_segments = counters.bytes_acked as f64 - datagrams::acked(counters, &side.details);
    let [sealed, opened] = tls::overhead(side);
    let sent = in_segments + sealed + counters.datagram_bytes_sent as f64;
    let out = (sent, counters.packets_sent, counters.datagrams_sent);
    let received = counters.bytes_received as f64 + opened;
    let back = (
        received,
        counters.packets_received,
        counters.datagrams_received,
    );
    [out, back].map(|(payload, frames, datagrams)| {
        let segments = frames.saturating_sub(datagrams);
        let framing = segments as f64 * FRAMING + datagrams as f64 * UDP_FRAMING;
        let overhead = frames as f64 * demand.links[side.role as usize].overhead;
        side.sustain.bit_rate(payload + framing + overhead)
    })
}

impl Evidence<'_> {
    pub(super) fn busiest(&self) -> Option<Cpu> {
        let cpus = self.sides().filter_map(|side| {
            Some(Cpu {
                busy: side.sustain.busiest_cpu?,
                softirq: side.sustain.softirq_share.unwrap_or(0.0),
                away: side.sustain.away_share.unwrap_or(0.0),
            })
        });
        cpus.reduce(|most, it| if it.busy > most.busy { it } else { most })
    }

    /// A frame that is sent on a veth goes through the router or the server behind it there and
    /// then, in a softirq on the sender's CPU. That time, and a neighbour's, looks like work.
    pub(super) fn full_cpu(&self) -> Option<Blame> {
        let cpu = self.busiest().filter(|it| it.busy >= SATURATED)?;
        let [busy, softirq, away] = [cpu.busy, cpu.softirq, cpu.away].map(percent);
        let was_busy = format!("busiest CPU was busy {busy} of the time");
        let in_kernel = format!(
            "the generator's {was_busy}, but {softirq} of that was the kernel's, which runs a \
             router or a server behind a veth on the sender's CPU"
        );
        if self.demand.self_contained || cpu.softirq.max(cpu.away) <= FOREIGN {
            let text = format!(
                "The generator was the limit: its {was_busy}. Give it more cores, or lower the load."
            );
            Blame::on(Cause::Generator, text)
        } else if cpu.softirq >= TAKEN_OVER {
            Blame::on(
                Cause::Peer,
                format!("The peer, or the path to it, was the limit: {in_kernel}."),
            )
        } else if cpu.softirq > cpu.away {
            Blame::unknown(&in_kernel)
        } else {
            Blame::unknown(&format!(
                "the generator's {was_busy}, but other tasks had that CPU for {away} of the run"
            ))
        }
    }

    /// At line rate no more cores would help, however busy they are.
    pub(super) fn line_rate(&self) -> Option<Blame> {
        self.sides().find_map(|side| {
            let link = side.link_bps? as f64;
            // A virtual NIC may go far beyond the speed that it names.
            let is_full = |&rate: &f64| (0.95..1.05).contains(&ratio(rate, link));
            wire_rates(side, self.demand).into_iter().find(is_full)?;
            let (role, speed) = (side.role.name(), figures::bit_rate(link));
            let text =
                format!("The {role}'s NIC was the limit: it ran at its line rate of {speed}.");
            Blame::on(Cause::Device, text)
        })
    }

    pub(super) fn overflow(&self) -> Option<Blame> {
        self.sides().find_map(|side| {
            let lost = count(&side.drops, DropReason::DeviceReceive);
            let arrived = lost + side.totals.counters.packets_received;
            (ratio(lost as f64, arrived as f64) >= OVERFLOWING).then_some(())?;
            let (role, lost) = (side.role.name(), counted(lost, "frame"));
            let text = format!("The {role}'s receive ring was the limit: it lost {lost}.");
            Blame::on(Cause::Device, text)
        })
    }

    pub(super) fn full_ring(&self) -> Option<Blame> {
        self.sides().find_map(|side| {
            let share = ratio(side.sustain.ring_full_seconds, side.sustain.seconds);
            (share >= MOSTLY).then_some(())?;
            let (role, share) = (side.role.name(), percent(share));
            let text = format!(
                "The {role}'s transmit ring set the pace: it was full {share} of the time, so the \
                 link, or a peer that reads the ring itself, takes no more."
            );
            Blame::on(Cause::Device, text)
        })
    }
}
