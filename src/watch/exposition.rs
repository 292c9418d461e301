//! A run's state in Prometheus's text format. Dashboards depend on every name here.

use std::fmt::Display;

use freshet_base::stats::{Counters, Reason};
use freshet_monitor::sampling::{Buckets, Responses, Totals};
use freshet_report::progress::phase_name;
use freshet_scenario::Role;
use freshet_stats::{Agreement, Asked, Phase, Second, counts_datagrams, counts_tls};

pub struct State {
    pub trial: Option<u64>,
    /// The last record.
    pub second: Second,
    pub totals: Vec<Totals>,
}

/// `names` are the populations'.
pub fn page(state: &State, names: &[String]) -> String {
    let mut page = Page {
        text: String::new(),
        family: String::new(),
        trial: state.trial.map(|it| it.to_string()),
    };
    page.run(&state.second);
    page.counters(&state.totals, names);
    page.reasons(&state.totals, names);
    page.statuses(&state.totals, names);
    page.tls(&state.totals, names);
    page.latencies(&state.totals);
    page.requests(&state.totals);
    page.levels(&state.totals);
    page.text
}

struct Page {
    text: String,
    /// The name of the metric that is being written.
    family: String,
    trial: Option<String>,
}

impl Page {
    fn run(&mut self, second: &Second) {
        use Phase::{Finished, Init, RampDown, RampUp, Sustain};
        self.begin("build_info", "gauge", "Always 1, with freshet's version.");
        self.put(&[("version", env!("CARGO_PKG_VERSION"))], 1);
        self.begin("elapsed_seconds", "gauge", "Since the load started.");
        self.put(&[], second.second.saturating_sub(1) as f64 + second.span);
        self.begin("phase", "gauge", "1 for the phase that the run is in.");
        for phase in [Init, RampUp, Sustain, RampDown, Finished] {
            let name = phase_name(phase).replace('-', "_");
            self.put(&[("phase", &name)], u8::from(phase == second.phase));
        }
        let asked = second.leading().map_or(Asked::default(), |side| side.asked);
        let payload = asked.bandwidth.map(|bits| bits / 8.0);
        for (name, value) in [
            ("asked_connections", asked.connections),
            ("asked_connections_per_second", asked.rate),
            ("asked_transactions_per_second", asked.request_rate),
            ("asked_goodput_bytes_per_second", payload),
        ] {
            if let Some(value) = value {
                self.begin(name, "gauge", "The load that the scenario calls for now.");
                self.put(&[], value);
            }
        }
    }

    fn counters(&mut self, sides: &[Totals], names: &[String]) {
        let has_udp = sides.iter().any(|it| it.has_udp);
        let has_tls = sides.iter().any(|it| it.has_tls);
        for (index, (key, _)) in Counters::default().named().enumerate() {
            if (counts_datagrams(key) && !has_udp) || (counts_tls(key) && !has_tls) {
                continue;
            }
            let count = |it: &Counters| it.named().nth(index).map_or(0, |it| it.1);
            let help = format!("The result's totals.{key}, so far.");
            self.begin(&format!("{key}_total"), "counter", &help);
            let is_a_workers = key.starts_with("packets_");
            for totals in sides {
                let (side, mut rest) = (("side", totals.role.name()), count(&totals.counters));
                for (&population, (own, _)) in totals.populations.iter().filter(|_| !is_a_workers) {
                    self.put(&[side, ("population", &names[population])], count(own));
                    rest = rest.saturating_sub(count(own));
                }
                if is_a_workers || rest > 0 {
                    self.put(&[side], rest);
                }
            }
        }
    }

    fn reasons(&mut self, sides: &[Totals], names: &[String]) {
        self.begin("drops_total", "counter", "Frames dropped, by reason.");
        for totals in sides {
            for (reason, count) in totals.drops.iter() {
                let labels = [("side", totals.role.name()), ("reason", reason.name())];
                self.put(&labels, count);
            }
        }
        self.begin(
            "failures_total",
            "counter",
            "Connections failed, by reason.",
        );
        for totals in sides {
            for (&index, (_, failures)) in &totals.populations {
                let (side, name) = (("side", totals.role.name()), ("population", &*names[index]));
                for (reason, count) in failures.iter() {
                    self.put(&[side, name, ("reason", reason.name())], count);
                }
            }
        }
    }

    fn statuses(&mut self, sides: &[Totals], names: &[String]) {
        self.begin(
            "http_responses_total",
            "counter",
            "HTTP responses, by status.",
        );
        for totals in sides {
            for (&(index, status), responses) in &totals.statuses {
                let labels = [("side", totals.role.name()), ("population", &names[index])];
                self.put_responses(&labels, status, responses);
            }
        }
    }

    fn tls(&mut self, sides: &[Totals], names: &[String]) {
        if !sides.iter().any(|it| it.has_tls) {
            return;
        }
        let all = Vec::from_iter(sides.iter().flat_map(|totals| {
            totals.tls.iter().map(|(&index, counts)| {
                let labels = [("side", totals.role.name()), ("population", &*names[index])];
                (labels, counts)
            })
        }));
        let help = "TLS handshakes finished, by what they agreed.";
        self.begin("tls_negotiated_total", "counter", help);
        for (labels, counts) in &all {
            for Agreement { terms, handshakes } in &counts.negotiated {
                let own = [
                    ("version", &*terms.version),
                    ("cipher", &terms.cipher),
                    ("group", terms.group.as_deref().unwrap_or_default()),
                    ("alpn", terms.alpn.as_deref().unwrap_or_default()),
                ];
                self.put(&[&labels[..], &own].concat(), handshakes);
            }
        }
        self.begin("tls_alerts_total", "counter", "Fatal TLS alerts, by name.");
        for ([side, population], counts) in all {
            for (way, alerts) in counts.alerts() {
                for (name, count) in alerts {
                    self.put(
                        &[side, population, ("direction", way), ("alert", name)],
                        count,
                    );
                }
            }
        }
    }

    fn latencies(&mut self, sides: &[Totals]) {
        self.begin("latency_seconds", "histogram", "Latency, by kind.");
        for totals in sides {
            for (kind, buckets) in &totals.latencies {
                self.put_histogram(&[("side", totals.role.name()), ("kind", kind)], buckets);
            }
        }
    }

    fn requests(&mut self, sides: &[Totals]) {
        let all = Vec::from_iter(sides.iter().flat_map(|totals| {
            totals.requests.iter().map(|(name, request)| {
                let labels = [("side", totals.role.name()), ("request", name.as_str())];
                (totals.role, labels, request)
            })
        }));
        if all.is_empty() {
            return;
        }
        let help = "Transactions completed, by name.";
        self.begin("request_transactions_total", "counter", help);
        (all.iter()).for_each(|(_, labels, it)| self.put(labels, it.transactions));
        let help = "Transactions that were never answered in full, by name.";
        self.begin("request_transactions_unfinished_total", "counter", help);
        (all.iter()).for_each(|(_, labels, it)| self.put(labels, it.unfinished));
        let help = "HTTP responses, by name and status.";
        self.begin("request_http_responses_total", "counter", help);
        for (_, labels, request) in &all {
            for (&status, responses) in &request.statuses {
                self.put_responses(labels, status, responses);
            }
        }
        let help = "The latency of a client's transactions, by name.";
        self.begin("request_latency_seconds", "histogram", help);
        for (_, labels, request) in all.iter().filter(|it| it.0 == Role::Client) {
            self.put_histogram(labels, &request.latency);
        }
    }

    fn levels(&mut self, sides: &[Totals]) {
        self.begin("connections", "gauge", "Connections established now.");
        for totals in sides {
            self.put(&[("side", totals.role.name())], totals.established);
        }
        let help = "Time in turns that did work. Its rate is how busy the worker is.";
        self.begin("worker_busy_seconds_total", "counter", help);
        for totals in sides {
            for (worker, (busy, _)) in totals.busy.iter().enumerate() {
                let (side, worker) = (("side", totals.role.name()), worker.to_string());
                self.put(&[side, ("worker", &worker)], busy.as_secs_f64());
            }
        }
    }

    fn begin(&mut self, name: &str, kind: &str, help: &str) {
        self.family = format!("freshet_{name}");
        self.text += &format!("# HELP {0} {help}\n# TYPE {0} {kind}\n", self.family);
    }

    fn put(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.put_part("", labels, value);
    }

    fn put_responses(&mut self, labels: &[(&str, &str)], status: u16, responses: &Responses) {
        for (is_expected, count) in responses.parts() {
            let (status, expected) = (status.to_string(), is_expected.to_string());
            let own = [("status", &*status), ("expected", &expected)];
            self.put(&[labels, &own].concat(), count);
        }
    }

    fn put_histogram(&mut self, labels: &[(&str, &str)], buckets: &Buckets) {
        let bounds = Buckets::BOUNDS.map(|micros| (micros as f64 / 1e6).to_string());
        let bounds = bounds.iter().map(String::as_str).chain(["+Inf"]);
        let mut count = 0;
        for (bound, more) in bounds.zip(buckets.counts) {
            count += more;
            self.put_part("_bucket", &[labels, &[("le", bound)]].concat(), count);
        }
        self.put_part("_sum", labels, buckets.sum as f64 / 1e6);
        self.put_part("_count", labels, count);
    }

    fn put_part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let trial = self.trial.as_deref().map(|trial| ("trial", trial));
        let labels = trial.iter().chain(labels);
        let labels: Vec<_> =
            (labels.map(|(name, text)| format!("{name}={}", quoted(text)))).collect();
        let labels = match labels.is_empty() {
            true => String::new(),
            false => format!("{{{}}}", labels.join(",")),
        };
        self.text += &format!("{}{suffix}{labels} {value}\n", self.family);
    }
}

/// The format has these three escapes, and takes any other character as it is.
fn quoted(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", text.replace('\n', "\\n"))
}

#[cfg(test)]
mod tests;
