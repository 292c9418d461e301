//! The one report, with what RFC 9411 section 6 asks for. Scripts depend on every key here.

use freshet_scenario::Variable;
use freshet_stats::DeviceSummary;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::campaign::Circumstances;
use super::case::{Kind, Test};
use super::criteria::Limiter;
use super::deviations::{self, Deviation};
use super::indicators::{Figures, Times};
use super::outcome::{CaseResult, Outcome};
use super::plan::Plan;
use super::set_up::{self, Application};
use crate::Report;
use crate::figures::{self, bit_rate, counted, exact, micros, percent, rounded};
use crate::json::FORMAT;
use crate::origin::Origin;
use crate::text::Page;

/// What `freshet rfc9411` found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Rfc9411")]
pub struct Qualification {
    #[schemars(extend("const" = FORMAT))]
    pub format: u32,
    /// Whether every case is `passed` or `not_valid`.
    pub passed: bool,
    /// Whether no deviation breaks a requirement.
    pub conforms: bool,
    pub quick: bool,
    /// After Ctrl-C, SIGTERM or SIGHUP.
    pub interrupted: bool,
    /// Only if a fault ended it early.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// In RFC 3339. Null in virtual time.
    pub started_at: Option<String>,
    pub ended_at: Option<String>,
    /// The test bed's own words.
    pub dut: IndexMap<String, String>,
    /// The generator's machine and versions, and the scenario of a trial with plain HTTP.
    pub equipment: Origin,
    #[schemars(with = "Vec<DeviceSummary>")]
    pub devices: Vec<Value>,
    /// The key parameters of RFC 9411 6.1, in words.
    pub parameters: IndexMap<String, String>,
    /// Empty unless test 7.1 was run.
    pub applications: Vec<Application>,
    pub reference: Option<Reference>,
    pub deviations: Vec<Deviation>,
    pub tests: Vec<TestResult>,
}

/// The test of RFC 9411 section 5.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Reference {
    /// Or else in memory, with the same cores.
    pub through_ports: bool,
    pub started_at: Option<String>,
    pub figures: Figures,
}

impl Reference {
    /// `None` unless it completed some transactions.
    pub fn of(report: &Report, through_ports: bool) -> Option<Self> {
        let figures = Figures::of(report).filter(|it| it.transactions_per_second > 0.0);
        Some(Self {
            through_ports,
            started_at: report.origin.started_at.clone(),
            figures: figures.filter(|_| !report.interrupted)?,
        })
    }

    pub fn in_words(&self) -> String {
        let it = &self.figures;
        format!(
            "{}, the generator made {} transactions and {} connections per second with 1 kB objects, at {}. \
             It sent {} of its packets again, and a transaction took {} at the least.",
            if self.through_ports {
                "Through its ports"
            } else {
                "In memory"
            },
            rounded(it.transactions_per_second),
            rounded(it.connections_per_second),
            bit_rate(it.throughput_bps),
            percent(it.retransmitted_share),
            micros(it.ttlb_ms.map_or(0.0, |it| it.min * 1e3)),
        )
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TestResult {
    /// From 7.1 to 7.9.
    pub section: String,
    pub title: String,
    pub kind: Kind,
    /// The worst of its cases'.
    pub outcome: Outcome,
    pub cases: Vec<CaseResult>,
}

/// As RFC 9411 6.3 would have it written.
pub fn throughput(bits: f64) -> String {
    let kilobits = exact((bits / 1e3).round() as u64);
    format!("{:.2} Gbit/s ({kilobits} kbit/s)", bits / 1e9)
}

impl Times {
    pub fn in_words(times: Option<Self>) -> String {
        let all = times.map(|it| format!("{:.3} / {:.3} / {:.3}", it.min, it.mean, it.max));
        all.unwrap_or("-".into())
    }
}

impl Limiter {
    pub fn name(limiter: Option<Self>) -> &'static str {
        limiter.map_or("-", |it| ["device", "generator", "unknown"][it as usize])
    }
}

impl TestResult {
    pub(super) fn new(test: Test, cases: Vec<CaseResult>) -> Self {
        let outcomes = || cases.iter().map(|it| it.outcome);
        Self {
            section: test.section(),
            title: test.title(),
            kind: test.kind(),
            // Large objects may well fill a device before its rate of connections does.
            outcome: match outcomes().max() {
                Some(Outcome::NotValid) | None => outcomes().min().unwrap_or(Outcome::NotRun),
                Some(worst) => worst,
            },
            cases,
        }
    }

    /// The figure that the test is for.
    pub fn main_figure(&self, figures: &Figures) -> f64 {
        match self.kind {
            Kind::Mix | Kind::Throughput => figures.throughput_bps,
            Kind::Rate => figures.connections_per_second,
            Kind::Latency => figures.ttlb_ms.map_or(0.0, |it| it.mean),
            Kind::Concurrency => figures.concurrent_connections,
        }
    }

    pub fn show(&self, amount: f64) -> String {
        match self.kind {
            Kind::Mix | Kind::Throughput => bit_rate(amount),
            Kind::Rate => figures::load(Variable::Rate, amount),
            Kind::Latency => format!("{} to the last byte", micros(amount * 1e3)),
            Kind::Concurrency => figures::load(Variable::Connections, amount.round()),
        }
    }

    /// A case's main figure, which is a lower bound if the generator or a rehearsal set it.
    pub fn show_result(&self, case: &CaseResult) -> String {
        let is_bound = matches!(case.limited_by, Some(Limiter::Generator) | None)
            && self.kind != Kind::Latency;
        match case.result.map(|it| self.show(self.main_figure(&it))) {
            Some(figure) if is_bound => format!("at least {figure}"),
            Some(figure) => figure,
            None => "no result".into(),
        }
    }

    /// The case that stands for it in a summary: the one with a target, or else the best.
    pub fn headline(&self) -> Option<&CaseResult> {
        let merit = |it: &CaseResult| it.result.map_or(-1.0, |it| self.main_figure(&it));
        let best = match self.kind {
            Kind::Latency => self.cases.iter().find(|it| it.result.is_some()),
            _ => self
                .cases
                .iter()
                .rev()
                .max_by(|a, b| merit(a).total_cmp(&merit(b))),
        };
        let aimed = self.cases.iter().find(|it| it.target.is_some());
        aimed.or(best).or(self.cases.first())
    }
}

impl Qualification {
    pub(super) fn new(
        plan: &Plan,
        tests: Vec<TestResult>,
        started_at: Option<String>,
        circumstances: Circumstances,
    ) -> Self {
        let mut equipment = circumstances.equipment;
        let dut = plan
            .testbed
            .dut
            .iter()
            .map(|it| (it.0.into(), it.1.clone()));
        let mut report = Self {
            format: FORMAT,
            passed: tests.iter().all(|it| it.outcome <= Outcome::NotValid),
            conforms: false,
            quick: plan.is_quick,
            interrupted: circumstances.interrupted,
            error: circumstances.error,
            started_at,
            ended_at: equipment.started_at.take(),
            dut: dut.collect(),
            equipment,
            devices: circumstances.devices,
            parameters: set_up::parameters(plan),
            applications: set_up::applications(plan),
            reference: circumstances.reference,
            deviations: Vec::new(),
            tests,
        };
        report.deviations = deviations::all(plan, &report);
        report.conforms = !report.deviations.iter().any(|it| it.breaks_conformance);
        report
    }

    pub fn cases(&self) -> impl Iterator<Item = (&TestResult, &CaseResult)> {
        (self.tests.iter()).flat_map(|test| test.cases.iter().map(move |it| (test, it)))
    }

    pub fn model(&self) -> &str {
        self.dut.get("model").map_or("The device", String::as_str)
    }

    pub fn is_finished(&self) -> bool {
        self.cases().all(|it| it.1.outcome != Outcome::Unfinished)
    }

    /// One word on how it ended.
    pub fn status(&self) -> &'static str {
        match self.passed {
            true => "Passed",
            false
                if self
                    .tests
                    .iter()
                    .all(|it| it.outcome <= Outcome::Unfinished) =>
            {
                "Unfinished"
            }
            false => "FAILED",
        }
    }

    pub fn conclusion(&self) -> String {
        let sections = |is_chosen: &dyn Fn(&TestResult) -> bool| {
            let chosen = self.tests.iter().filter(|it| is_chosen(it));
            Vec::from_iter(chosen.map(|it| it.section.as_str())).join(", ")
        };
        let with = |outcome| sections(&|it| it.outcome == outcome);
        let is_ours = |it: &CaseResult| it.limited_by == Some(Limiter::Generator);
        let lists = [
            ("No load met the criteria in", with(Outcome::Failed)),
            ("A target was missed in", with(Outcome::TargetMissed)),
            ("An earlier result was lacking for", with(Outcome::NotRun)),
            ("The run ended before finishing", with(Outcome::Unfinished)),
            (
                "The device's throughput left no valid result in",
                with(Outcome::NotValid),
            ),
            (
                "The generator, and not the device, was the limit in",
                sections(&|it| it.kind != Kind::Latency && it.cases.iter().any(is_ours)),
            ),
        ];
        let passed = self.tests.iter().filter(|it| it.outcome == Outcome::Passed);
        let all = counted(self.tests.len() as u64, "test");
        let first = format!("{} passed {} of {all}.", self.model(), passed.count());
        let lists = lists.into_iter().filter(|it| !it.1.is_empty());
        let rest = lists.map(|(what, sections)| format!("{what} {sections}."));
        Vec::from_iter([first].into_iter().chain(rest)).join(" ")
    }

    /// Whether it may be called a result of RFC 9411, and if not why.
    pub fn conformance(&self) -> String {
        let grave = self.deviations.iter().filter(|it| it.breaks_conformance);
        match Vec::from_iter(grave.map(|it| it.text.as_str())).join(" ") {
            why if why.is_empty() => format!(
                "This run conforms to RFC 9411, with {} from what it recommends.",
                counted(self.deviations.len() as u64, "listed deviation")
            ),
            why => format!("This run does not conform to RFC 9411. {why}"),
        }
    }

    pub fn summary(&self) -> String {
        let mut page = Page::default();
        for test in &self.tests {
            page.heading(format!("{} {}", test.section, test.title));
            for case in &test.cases {
                let target = case
                    .target
                    .map(|it| format!(", for a target of {}", test.show(it as f64)));
                let suite = case.suite.as_ref().map(|it| format!(", {it}"));
                let [target, suite] = [target, suite].map(Option::unwrap_or_default);
                let (label, result) = (&case.label, test.show_result(case));
                page.row(
                    case.outcome.name(),
                    format!("{label}{suite}: {result}{target}. {}", case.text),
                );
            }
        }
        page.heading(self.status());
        page.row("error", self.error.as_deref().unwrap_or_default());
        page.row("verdict", self.conclusion());
        page.row("conformance", self.conformance());
        page.finish()
    }
}
