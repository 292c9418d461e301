//! The live view's layout. It describes the client, or the server if that runs alone, and adds
//! the other side's losses and workers.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use freshet_base::figures::{self, bit_rate, micros, rounded};
use freshet_base::stats::{Counters, Reason};
use freshet_monitor::sampling::Totals;
use freshet_report::progress::phase_name;
use freshet_report::text::plain;
use freshet_report::verdict::SATURATED;
use freshet_scenario::{Latency, Role, Variable};
use freshet_stats::{Phase, SideSecond, is_unconfirmed, lost_share};
use ratatui_core::buffer::Buffer;
use ratatui_core::style::Stylize;
use ratatui_core::text::{Line, Span};

use super::dashboard::Dashboard;
use super::widgets::{LABEL, Rank, Rows, columns, gauge, label, list};
use crate::control::main_kind;

/// The width of an asked or an achieved load.
const FIGURE: usize = 13;
/// A load below this share of what was asked stands out.
const SHORT: f64 = 0.95;

pub fn render(dashboard: &Dashboard, buffer: &mut Buffer) {
    let mut view = View {
        dashboard,
        width: buffer.area.width.into(),
        rows: Rows::default(),
    };
    let parts = [
        View::heading,
        View::load,
        View::latency,
        View::losses,
        View::workers,
    ];
    for part in parts {
        part(&mut view);
        view.rows.gap();
    }
    view.hint();
    view.rows.render(buffer);
}

struct View<'a> {
    dashboard: &'a Dashboard,
    width: usize,
    rows: Rows,
}

impl<'a> View<'a> {
    fn heading(&mut self) {
        let title = plain(self.dashboard.title());
        let name = match self.dashboard.is_virtual {
            true => "freshet sim",
            false => "freshet",
        };
        let words = title.split(' ').map(|word| word.to_owned().into());
        let mut lines = list(name, words.collect(), " ", self.width, 2);
        lines[0].spans[0] = label(name).bold();
        self.rows.extend(Rank::Figure, lines);

        let phase = self.dashboard.now().phase;
        let name = match phase {
            Phase::Sustain => label(phase_name(phase)).green(),
            _ => label(phase_name(phase)).yellow(),
        };
        let (share, words) = self.dashboard.progress();
        let mut line = Line::from(name.bold());
        let room = self.width.saturating_sub(LABEL + words.len() + 2);
        if let Some(share) = share.filter(|_| room >= 4) {
            line.spans.extend(gauge(share, room));
            line.push_span("  ");
        }
        line.push_span(words);
        self.rows.push(Rank::Vital, line);
        self.changes();
    }

    /// The load that is asked, once it is no longer the heading's, and an order that was refused.
    fn changes(&mut self) {
        let Some(steering) = &self.dashboard.steering else {
            return;
        };
        let standing = steering.standing;
        if standing.changes > 0 && standing.check().is_ok() {
            let load = freshet_report::figures::level(&standing.load);
            (self.rows).push(Rank::Vital, vec![label("now asked"), load.bold()]);
        }
        if let Some(refusal) = steering.refusal.as_deref().map(plain) {
            let words = refusal.split(' ').map(|word| word.to_owned().red());
            for line in list("refused", words.collect(), " ", self.width, 3) {
                self.rows.push(Rank::Vital, line);
            }
        }
    }

    fn hint(&mut self) {
        let steering = self.dashboard.steering.as_ref().filter(|it| it.has_keys);
        let kind = steering.and_then(|it| main_kind(&it.standing.load));
        let (rank, hint) = match (self.dashboard.signals, kind.map(Variable::name)) {
            (0, None) => {
                let hint = "Ctrl-C closes the connections and prints the summary";
                (Rank::Gap, hint.dim())
            }
            (0, Some(kind)) => {
                let hint = format!("+ and - change the {kind} by 10%. Ctrl-C ends the run");
                (Rank::Detail, hint.replace('_', " ").dim())
            }
            _ => {
                let hint = "Closing the connections. Ctrl-C again stops at once";
                (Rank::Vital, hint.yellow())
            }
        };
        self.rows.push(rank, hint);
    }

    fn load(&mut self) {
        let asked = self.dashboard.now().leading().map(|side| side.asked);
        let asked = asked.unwrap_or_default();
        let heads = format!(
            "{:LABEL$}{:>FIGURE$}{:>FIGURE$}  trend",
            "", "achieved", "asked"
        );
        self.rows.push(Rank::Figure, heads.dim());
        self.measure("connections", asked.connections, rounded, |it| {
            it.established
        });
        self.measure("opened/s", asked.rate, rounded, |it| {
            it.counters.connections_opened
        });
        if self.shows_completed() {
            self.measure("completed/s", asked.rate, rounded, |it| {
                it.counters.connections_completed
            });
        }
        if self.dashboard.totals.first().is_some_and(|it| it.has_tls) {
            self.measure("handshakes/s", None, rounded, |it| {
                it.counters.tls_handshakes
            });
        }
        self.measure("transactions/s", asked.request_rate, rounded, |it| {
            it.counters.transactions
        });
        self.payload(asked.bandwidth);
        self.measure("packets out/s", None, rounded, |it| {
            it.counters.packets_sent
        });
        self.measure("packets in/s", None, rounded, |it| {
            it.counters.packets_received
        });
    }

    fn payload(&mut self, asked: Option<f64>) {
        let leading = self.dashboard.totals.first();
        let counters = leading.map(|it| it.counters).unwrap_or_default();
        let is_unknown = is_unconfirmed(&counters);
        match is_unknown {
            true => {
                let unknown = format!("{:>FIGURE$}", "unknown").dim();
                self.rows.push(Rank::Vital, vec![label("goodput"), unknown]);
            }
            false => self.measure("goodput", asked, bit_rate, |it| {
                it.counters.goodput_bytes() * 8
            }),
        }
        if counters.datagrams_sent > 0 {
            self.measure("UDP sent", asked.filter(|_| is_unknown), bit_rate, |it| {
                it.counters.datagram_bytes_sent * 8
            });
        }
    }

    /// Connections that are meant to last complete only when the run ends.
    fn shows_completed(&self) -> bool {
        let mut leading = self.dashboard.totals.iter().take(1);
        !self.dashboard.connections_last || leading.any(|it| it.counters.connections_completed > 0)
    }

    fn measure(
        &mut self,
        name: &str,
        asked: Option<f64>,
        show: fn(f64) -> String,
        read: fn(&SideSecond) -> u64,
    ) {
        let history = self.dashboard.history.iter().flat_map(|it| it.leading());
        let values: Vec<f64> = history.map(|side| read(side) as f64).collect();
        let now = values.last().copied();
        let room = self.width.saturating_sub(LABEL + 2 * FIGURE + 2);
        let recent = &values[values.len().saturating_sub(room)..];
        let top = recent.iter().copied().fold(asked.unwrap_or(0.0), f64::max);
        let achieved = format!("{:>FIGURE$}", now.map_or("-".into(), show)).bold();
        let is_short = now.zip(asked).is_some_and(|it| it.0 + 1.0 < it.1 * SHORT);
        let spans = vec![
            label(name),
            if is_short {
                achieved.yellow()
            } else {
                achieved
            },
            format!("{:>FIGURE$}  ", asked.map(show).unwrap_or_default()).into(),
            // With headroom, so that full rows do not run together.
            columns(recent, top * 8.0 / 6.0).cyan(),
        ];
        let is_asked = asked.is_some() && !(name == "opened/s" && self.shows_completed());
        let rank = match (is_asked || name == "goodput", top > 0.0) {
            (true, _) => Rank::Vital,
            (false, true) => Rank::Figure,
            (false, false) => Rank::Detail,
        };
        self.rows.push(rank, spans);
    }

    fn latency(&mut self) {
        let cells = |cells: [String; 6]| -> String {
            cells.iter().map(|cell| format!("{cell:>10}")).collect()
        };
        let heads = cells(["p50", "p90", "p99", "p99.9", "max", "samples"].map(String::from));
        (self.rows).push(Rank::Figure, format!("{:LABEL$}{heads}", "latency").dim());
        let leading = self.dashboard.totals.iter().take(1);
        for (name, _) in leading.flat_map(|it| &it.latencies) {
            // Only a sender measures round trips, and that may be the server. Both time a handshake.
            let is_own = *name == Latency::TlsHandshake.name();
            let mut sides = self.sides().enumerate().filter(|it| it.0 == 0 || !is_own);
            let found = sides.find_map(|(place, it)| Some((place, it.1?.latency_us.get(*name)?)));
            let Some((place, it)) = found else {
                let mut all = self.dashboard.totals.iter().flat_map(|it| &it.latencies);
                if all.any(|it| it.0 == *name && it.1.sum > 0) {
                    let nothing = cells(["-", "-", "-", "-", "-", "0"].map(String::from));
                    (self.rows).push(Rank::Detail, vec![label(name), nothing.dim()]);
                }
                continue;
            };
            let mut figures =
                [it.p50, it.p90, it.p99, it.p999, it.max, 0].map(|it| micros(it as f64));
            figures[5] = rounded(it.count as f64);
            let name = format!("{}{name}", ["", "server "][place]);
            (self.rows).push(Rank::Figure, vec![label(&name), cells(figures).into()]);
        }
    }

    /// Responses by status, the unexpected first, and requests that were given up.
    fn responses(&mut self) {
        let Some(totals) = self.dashboard.totals.first() else {
            return;
        };
        let mut statuses = BTreeMap::new();
        for (&(_, status), it) in &totals.statuses {
            for (is_expected, count) in it.parts() {
                *statuses.entry((is_expected, status)).or_insert(0) += count;
            }
        }
        let unfinished = totals.counters.transactions_unfinished;
        let rank = match unfinished > 0 || totals.statuses.values().any(|it| it.unexpected > 0) {
            true => Rank::Vital,
            false => Rank::Figure,
        };
        let unfinished = (unfinished > 0).then(|| tally("", ("unfinished", unfinished, 0)).red());
        let statuses = statuses.into_iter().map(|((is_expected, status), count)| {
            let text = format!("{status}: {}", rounded(count as f64));
            if is_expected { text.into() } else { text.red() }
        });
        let items: Vec<Span> = unfinished.into_iter().chain(statuses).collect();
        if !items.is_empty() {
            (self.rows).extend(rank, list("responses", items, "  ", self.width, 1));
        }
    }

    fn datagrams(&mut self) {
        let Some((totals, second)) = self.sides().next().filter(|it| it.0.has_udp) else {
            return;
        };
        let all = totals.counters;
        let new = second.map(|it| it.counters).unwrap_or_default();
        let item = |name, read: fn(&Counters) -> u64| {
            (read(&all) > 0).then(|| tally("", (name, read(&all), read(&new))))
        };
        let lost = lost_share(&all).map(|share| match item("lost", |it| it.datagrams_lost) {
            Some(text) => format!("{text} = {}", figures::percent(share)).red(),
            None => "lost 0".into(),
        });
        let items = [
            item("sent", |it| it.datagrams_sent).map(Span::from),
            item("received", |it| it.datagrams_received).map(Span::from),
            lost,
            item("reordered", |it| it.datagrams_reordered).map(Stylize::yellow),
            item("duplicated", |it| it.datagrams_duplicated).map(Stylize::yellow),
        ];
        self.tallies("datagrams", items.into_iter().flatten().collect());
    }

    /// What was negotiated, and the alerts if there are any.
    fn tls(&mut self) {
        let Some((totals, second)) = self.sides().next() else {
            return;
        };
        let all = totals.all_tls();
        let agreed = all
            .negotiated
            .iter()
            .map(|it| plain(&format!("{}: {}", it.terms, rounded(it.handshakes as f64))).into());
        if !all.negotiated.is_empty() {
            let lines = list("negotiated", agreed.collect(), "  ", self.width, 1);
            self.rows.extend(Rank::Figure, lines);
        }
        let mut items = Vec::new();
        for (place, (way, alerts)) in all.alerts().into_iter().enumerate() {
            for (name, &count) in alerts {
                let new = second.and_then(|it| it.tls.alerts()[place].1.get(name));
                let counted = (name.as_str(), count, new.copied().unwrap_or(0));
                items.push((count, tally(&format!("{way} "), counted).red()));
            }
        }
        items.sort_by_key(|it| Reverse(it.0));
        if !items.is_empty() {
            self.tallies("alerts", items.into_iter().map(|it| it.1).collect());
        }
    }

    fn losses(&mut self) {
        self.responses();
        self.tls();
        self.datagrams();
        let (mut retransmits, mut failures, mut drops) = (Vec::new(), Vec::new(), Vec::new());
        for (place, (totals, second)) in self.sides().enumerate() {
            let side = ["", "server "][place];
            let (all, new) = (
                totals.counters,
                second.map(|it| it.counters).unwrap_or_default(),
            );
            let causes = [
                ("segments", all.retransmits, new.retransmits),
                ("fast", all.fast_retransmits, new.fast_retransmits),
                ("timeout", all.timeouts, new.timeouts),
                ("probe", all.loss_probes, new.loss_probes),
                ("SYN", all.syn_retransmits, new.syn_retransmits),
            ];
            let causes = causes.into_iter().filter(|it| it.1 > 0);
            if totals.has_tcp {
                retransmits.push((side, causes.map(|it| tally("", it).yellow()).collect()));
            }
            let failed = reasons(totals.failures.iter(), second.map(|it| &it.failures));
            failures.extend(failed.map(|it| (it.1, tally(side, it).red())));
            let lost = totals.drops.iter().filter(|it| !it.0.is_chatter());
            let lost = reasons(lost, second.map(|it| &it.drops));
            drops.extend(lost.map(|it| (it.1, tally(side, it).yellow())));
        }
        for (side, causes) in retransmits {
            match side {
                "" => self.tallies("retransmits", causes),
                _ if Vec::is_empty(&causes) => {}
                _ => self.tallies("  by server", causes),
            }
        }
        for (name, mut items) in [("failures", failures), ("drops", drops)] {
            items.sort_by_key(|it| Reverse(it.0));
            self.tallies(name, items.into_iter().map(|it| it.1).collect());
        }
    }

    fn tallies(&mut self, name: &str, items: Vec<Span<'static>>) {
        match items.is_empty() {
            true => self
                .rows
                .push(Rank::Detail, vec![label(name), "none".dim()]),
            false => (self.rows).extend(Rank::Vital, list(name, items, "  ", self.width, 2)),
        }
    }

    fn workers(&mut self) {
        let room = self.width.saturating_sub(LABEL);
        for (totals, second) in self.sides() {
            let Some(busy) = second.map(|it| &it.busy).filter(|it| !it.is_empty()) else {
                continue;
            };
            let mut line = Line::from(label(&format!("{} busy", totals.role.name())));
            // Each has a gauge if there is room, or else a figure, or else a column.
            match (room + 2) / busy.len() {
                each @ 11.. => {
                    for &share in busy {
                        line.push_span(percent(share));
                        line.spans.extend(gauge(share, (each - 7).min(20)));
                        line.push_span("  ");
                    }
                }
                5.. => line.spans.extend(busy.iter().map(|&share| percent(share))),
                _ => {
                    let most = busy.iter().copied().fold(0.0, f64::max);
                    let shares: Vec<f64> = busy.iter().map(|it| it.max(0.01)).collect();
                    let columns = columns(&shares, 1.0).cyan();
                    line.spans.extend(["up to ".into(), percent(most), columns]);
                }
            }
            self.rows.push(Rank::Vital, line);
        }
    }

    /// Each side's totals and its last second, the leading side first.
    fn sides(&self) -> impl Iterator<Item = (&'a Totals, Option<&'a SideSecond>)> + use<'a> {
        let now = self.dashboard.now();
        self.dashboard.totals.iter().map(|it| match it.role {
            Role::Client => (it, now.client.as_ref()),
            Role::Server => (it, now.server.as_ref()),
        })
    }
}

/// A name, its count in all, and its count in the last second.
type Counted<'a> = (&'a str, u64, u64);

fn reasons(
    totals: impl Iterator<Item = (impl Reason, u64)>,
    new: Option<&BTreeMap<String, u64>>,
) -> impl Iterator<Item = Counted<'static>> {
    let new = move |name| new.and_then(|it| it.get(name)).copied().unwrap_or(0);
    (totals.filter(|it| it.1 > 0))
        .map(move |(reason, all)| (reason.name(), all, new(reason.name())))
}

fn tally(side: &str, (name, all, new): Counted<'_>) -> String {
    match (rounded(all as f64), new) {
        (all, 0) => format!("{side}{name} {all}"),
        (all, new) => format!("{side}{name} {all} (+{})", rounded(new as f64)),
    }
}

fn percent(share: f64) -> Span<'static> {
    let text = format!("{:>3.0}% ", share * 100.0);
    if share > SATURATED {
        text.yellow().bold()
    } else {
        text.into()
    }
}

#[cfg(test)]
mod tests;
