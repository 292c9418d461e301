//! The result of a run, as it is written and read. Scripts depend on every key here.

use std::time::SystemTime;

use freshet_base::stats::{Failure, Limit};
use freshet_scenario::{Experiment, Metric, Role, Scenario};
use freshet_stats::{Change, DeviceSummary, Measurements, Outcome, Second, Trace};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::blame::Evidence;
use super::changes::History;
use super::demand::Demand;
use super::json::FORMAT;
use super::load::{self, Assessment, Attainment, Fault};
use super::origin::{Origin, Shard};
use super::side::{Side, count};
use super::steps::{self, Step};
use super::thresholds::Check;
use super::usage::Usage;
use super::verdict::{Cause, Verdict};
use super::{tls, work};
use crate::figures::counted;

/// A finished run, or several merged. The figures at the top level describe the client, or the
/// server if that ran alone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Run")]
pub struct Report {
    #[schemars(extend("const" = FORMAT))]
    pub format: u32,
    /// After Ctrl-C, SIGTERM or SIGHUP.
    pub interrupted: bool,
    /// Whether the exit status is 0.
    pub passed: bool,
    /// From the start of the load until the last connection closed.
    pub seconds: f64,
    pub verdict: Verdict,
    /// For `rate`, `connections`, `bandwidth` and `request_rate`, where asked.
    pub load: IndexMap<String, Attainment>,
    pub thresholds: Vec<Check>,
    /// What each device used. Empty in virtual time.
    #[schemars(with = "Vec<DeviceSummary>")]
    pub devices: Vec<Value>,
    /// Sentences about the devices, the run's end, or what a merge could not make exact.
    pub notes: Vec<String>,
    /// Only if a fault ended the run early, or ARP or ND went unanswered so that it never started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(flatten)]
    pub side: Side,
    /// Only where there are both sides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<Side>,
    /// Only where the load has steps: each one that began.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    /// Only if the load was changed while it ran. In a merged result, each is of one run's load.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<Change>,
    #[serde(flatten)]
    pub origin: Origin,
    /// Only in a merged result: the runs that it was made from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Part>,
    /// Only in a merged result that lacks some.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing_shards: Vec<MissingShard>,
    /// A record for each second. They add up to the totals.
    pub series: Vec<Second>,
    /// The connections that `--trace` sampled.
    pub traces: Vec<Trace>,
}

/// One of the runs in a merged result.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Part {
    /// As it was named to `freshet report`.
    pub file: String,
    /// The side that its result described first.
    pub role: Role,
    pub passed: bool,
    pub seconds: f64,
    pub sustain_seconds: f64,
    pub verdict: Verdict,
    /// Its own.
    pub notes: Vec<String>,
    #[serde(flatten)]
    pub origin: Origin,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MissingShard {
    pub role: Role,
    #[serde(flatten)]
    pub shard: Shard,
}

impl Report {
    /// `ended_at` is `None` in virtual time.
    pub fn new(
        experiment: &Experiment,
        outcome: &Outcome,
        ended_at: Option<SystemTime>,
        dpdk: &str,
    ) -> Self {
        let scenario = &experiment.scenario;
        let nothing = Measurements::default();
        let usage = Usage {
            scenario,
            outcome,
            step: None,
        };
        let side = |role, measured: &Option<Measurements>| {
            let measured = measured.as_ref().unwrap_or(&nothing);
            let ran = scenario.populations.iter().any(|it| it.role() == role);
            ran.then(|| Side::new(scenario, role, measured, &usage))
        };
        let mut server = side(Role::Server, &outcome.server);
        let leading = side(Role::Client, &outcome.client).or_else(|| server.take());
        // A run that ended before its load started is dated by its end.
        let mut origin = Origin::new(experiment, outcome.started_at.or(ended_at), dpdk);
        if let Some(keys) = origin.scenario.as_object_mut() {
            keys.shift_remove("search");
        }
        let mut report = Self {
            format: FORMAT,
            interrupted: outcome.interrupted,
            passed: false,
            seconds: outcome.elapsed.as_secs_f64(),
            verdict: Verdict::default(),
            load: IndexMap::new(),
            thresholds: Vec::new(),
            devices: outcome.devices.iter().map(|it| json!(it)).collect(),
            notes: notes(scenario, outcome),
            error: outcome.fault.as_ref().map(ToString::to_string),
            side: leading.expect("a scenario has a population"),
            server,
            steps: Vec::new(),
            changes: outcome.changes.clone(),
            origin,
            parts: Vec::new(),
            missing_shards: Vec::new(),
            series: outcome.series.clone(),
            traces: outcome.traces.clone(),
        };
        let demand = report.demand();
        let first_lifetime = (outcome.client.as_ref()).and_then(|it| it.first_lifetime);
        let history = History::new(scenario, &outcome.changes, &outcome.series);
        history.complete(&mut report.side, &demand, first_lifetime);
        report.steps = steps::measured(scenario, outcome, &demand, &history);
        let demand = report.demand();
        let check = |threshold| steps::check(threshold, &demand, &report.side, &report);
        report.thresholds = experiment.thresholds.iter().map(check).collect();
        report.judge();
        report
    }

    /// For a run that never started, because a next hop did not answer.
    pub fn unreachable(
        experiment: &Experiment,
        cause: &str,
        ended_at: Option<SystemTime>,
        dpdk: &str,
    ) -> Self {
        let mut report = Self::new(experiment, &Outcome::default(), ended_at, dpdk);
        report.passed = false;
        report.error = Some(cause.into());
        report.verdict = Verdict {
            reached: Some(false),
            limit: Some(Cause::Peer),
            text: "The run never started, because a next hop did not answer.".into(),
        };
        report
    }

    /// Holds the figures against the load that was asked. The thresholds have been checked.
    pub(super) fn judge(&mut self) {
        let demand = self.demand();
        let load = self.assess(work::lost(&self.side));
        let evidence = Evidence {
            demand: &demand,
            side: &self.side,
            server: self.server.as_ref(),
        };
        (self.steps.iter_mut()).for_each(|it| it.judge(&evidence, &self.thresholds));
        self.verdict = Verdict::new(&evidence, &load, &self.steps);
        self.load = evidence.attainments(load);
        self.passed = self.failure().is_none();
    }

    /// `lost` is as for [`load::assess`].
    fn assess(&self, lost: u64) -> Vec<Assessment> {
        let mut load = load::assess(&self.demand(), &self.side, lost);
        if self.nothing_done().is_some() && load.iter().all(|it| it.attainment.reached) {
            load = load.into_iter().map(Assessment::wasted).collect();
        }
        load
    }

    fn nothing_done(&self) -> Option<&'static str> {
        let (side, server) = (&self.side, self.server.as_ref());
        match side.role {
            Role::Server => None,
            _ if tls::never_finished(side) => Some("no TLS handshake was finished"),
            _ => work::nothing_done(&self.demand(), side, server, self.interrupted),
        }
    }

    /// Whether its load was not reached, or some of its work failed, stalled or met an error.
    pub fn is_troubled(&self) -> bool {
        self.verdict.reached == Some(false) || work::is_troubled(&self.side)
    }

    /// What was asked of the side that is described first.
    pub(super) fn demand(&self) -> Demand {
        let merged = self.demand_of(self.side.role);
        (merged.unwrap_or_else(|| Demand::of(&self.origin))).as_asked_of(&self.side)
    }

    /// What was asked of the merged runs that had `role`, if any had.
    pub(super) fn demand_of(&self, role: Role) -> Option<Demand> {
        let parts = self.parts.iter().filter(|part| part.role == role);
        parts.map(|it| Demand::of(&it.origin)).reduce(Demand::with)
    }

    /// The sides that ran, the client first.
    pub fn sides(&self) -> impl Iterator<Item = &Side> {
        std::iter::once(&self.side).chain(&self.server)
    }

    /// The faults to show. A saved result that passed keeps the judgement that it was given.
    pub fn shown_faults(&self) -> Vec<String> {
        match self.passed {
            true => Vec::new(),
            false => self.faults(),
        }
    }

    /// What fails the run whatever its thresholds say.
    fn faults(&self) -> Vec<String> {
        let nothing = self.nothing_done().map(String::from);
        let missing = [Role::Client, Role::Server].map(|role| self.missing(role));
        let all = [self.error.clone(), nothing].into_iter().chain(missing);
        all.flatten().collect()
    }

    fn missing(&self, role: Role) -> Option<String> {
        const MOST: usize = 16;
        let shards = self.missing_shards.iter().filter(|it| it.role == role);
        let mut names: Vec<String> = shards.map(|it| it.shard.to_string()).collect();
        let whose = match role == self.side.role {
            true => "",
            false => "the server's ",
        };
        if names.len() > MOST {
            let more = names.split_off(MOST).len() as u64;
            names.push(format!("and {}", counted(more, "other")));
        }
        match &names[..] {
            [] => None,
            [only] => Some(format!("{whose}shard {only} is missing")),
            _ => Some(format!("{whose}shards {} are missing", names.join(", "))),
        }
    }

    /// Why the exit status is 1, if it is.
    pub fn failure(&self) -> Option<String> {
        let mut reasons = self.faults();
        if reasons.is_empty() {
            let missed = self.thresholds.iter().filter(|check| !check.passed);
            reasons.extend(missed.map(Check::to_string));
        }
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }

    /// The verdict, if any kind of load fell short. Lost connections and lost datagrams are each
    /// left to a threshold on them, if there is one.
    pub fn shortfall(&self) -> Option<String> {
        use Metric::{Failed, FailedOrLeftOpen, Lost};
        let bounds = |metric| self.thresholds.iter().any(|it| it.metric() == Some(metric));
        let side = &self.side;
        let unanswered = count(&side.details.failures, Failure::ResponseTimeout)
            .min(side.totals.counters.datagrams_lost);
        let lost = match bounds(Failed) || bounds(FailedOrLeftOpen) {
            true => 0,
            false if bounds(Lost) => work::lost(side).saturating_sub(unanswered),
            false => work::lost(side),
        };
        let is_short = |it: &Assessment| {
            let is_excused = bounds(Lost) && it.fault == Fault::Lost { is_all: true };
            !it.attainment.reached && it.attainment.overshoot.is_none() && !is_excused
        };
        (self.assess(lost).iter().any(is_short)).then(|| self.verdict.text.clone())
    }

    /// Whether the load fell short because a worker was too busy or was kept from running, and
    /// nothing else is amiss.
    pub fn blames_only_the_generator(&self) -> bool {
        let load = self.assess(work::lost(&self.side));
        let short = || load.iter().filter(|it| !it.attainment.reached);
        let follows = |check: &Check| match check.metric() {
            Some(Metric::Deviation(variable)) => short().any(|it| it.variable == variable),
            _ => false,
        };
        let is_ours = |load: &Assessment| match self.verdict.limit {
            None => load.fault == Fault::HeldBack(Some(Limit::Generator)),
            limit => limit == Some(Cause::Generator),
        };
        short().next().is_some()
            && short().all(is_ours)
            && self.thresholds.iter().all(|it| it.passed || follows(it))
            && self.faults().is_empty()
    }

    /// One word on how it ended.
    pub fn status(&self) -> &'static str {
        match (self.passed, &self.thresholds[..]) {
            (false, _) => "FAILED",
            (true, []) => "Finished",
            (true, _) => "Passed",
        }
    }
}

/// The run's own, its key log's, what its captures could not play, and the first line that each script
/// did not expect.
fn notes(scenario: &Scenario, outcome: &Outcome) -> Vec<String> {
    let left_out = scenario.input_notes().into_iter();
    let sides = [&outcome.client, &outcome.server].into_iter().flatten();
    let mismatches = sides
        .flat_map(|it| &it.populations)
        .filter_map(|(&index, it)| {
            let (name, mismatch) = (&scenario.populations.get(index)?.name, it.first_mismatch?);
            Some(format!("the first bad_message of {name}: it {mismatch}"))
        });
    (outcome
        .notes
        .iter()
        .cloned()
        .chain(outcome.keylog_failure())
        .chain(left_out)
        .chain(mismatches))
    .collect()
}
