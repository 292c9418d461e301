//! The figures of each step, which is judged as a run of its own would be. Scripts depend on every
//! key here.

use freshet_scenario::{Level, Role, Scenario, Threshold, Variable};
use freshet_stats::{Measurements, Outcome};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::blame::Evidence;
use super::changes::History;
use super::demand::Demand;
use super::load::{self, Assessment, Attainment};
use super::side::{Counts, Details, Member, Requested, Side, Sustained, Totals};
use super::thresholds::Check;
use super::usage::Usage;
use super::verdict::Verdict;
use super::{Report, work};

/// One step, from the end of its ramp. The figures at its top level are of the side that the result
/// describes first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    /// From 1.
    pub step: usize,
    /// Since the load started.
    pub start_seconds: f64,
    /// Whether it met its thresholds, whose keys begin `step.N.` among the result's.
    pub passed: bool,
    pub verdict: Verdict,
    pub load: IndexMap<String, Attainment>,
    #[serde(flatten)]
    pub side: StepSide,
    /// Only where the scenario has both sides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<StepSide>,
}

/// What one side measured in a step.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StepSide {
    #[serde(flatten)]
    pub sustain: Sustained,
    #[serde(flatten)]
    pub details: Details,
    pub drops: Counts,
    /// Connections that an open loop called for, and those that were open when the step began.
    pub connections_scheduled: u64,
    #[serde(flatten)]
    pub requested: Requested,
    pub held_back_seconds: IndexMap<String, f64>,
    /// By name. The connections that were open when the step began count as opened and established.
    pub populations: IndexMap<String, Member>,
}

impl StepSide {
    fn of(side: Side) -> Self {
        Self {
            sustain: side.sustain,
            details: side.details,
            drops: side.drops,
            connections_scheduled: side.connections_scheduled,
            requested: side.requested,
            held_back_seconds: side.held_back_seconds,
            populations: side.populations,
        }
    }

    /// As the side of a run that had only this step. `whole` is that side in the whole run.
    pub fn as_run(&self, whole: &Side) -> Side {
        let (mut counters, members) = (self.sustain.counters, || self.populations.values());
        counters.connections_opened = members().map(|it| it.totals.connections_opened).sum();
        counters.connections_established =
            members().map(|it| it.totals.connections_established).sum();
        counters.tls_handshakes = members().map(|it| it.totals.tls_handshakes).sum();
        Side {
            role: whole.role,
            totals: Totals {
                counters,
                connections_open: counters.connections_open(),
                connections_peak: self.sustain.connections_at_end,
            },
            details: self.details.clone(),
            sustain: self.sustain.clone(),
            drops: self.drops.clone(),
            connections_scheduled: self.connections_scheduled,
            requested: self.requested,
            held_back_seconds: self.held_back_seconds.clone(),
            timer_lateness_us: whole.timer_lateness_us,
            link_bps: whole.link_bps,
            populations: self.populations.clone(),
            sharing: Default::default(),
        }
    }

    fn add(&mut self, other: &Self, whole: &Side) {
        let mut sum = self.as_run(whole);
        sum.add(&other.as_run(whole));
        *self = Self::of(sum);
    }
}

/// Those that began, still to be judged.
pub fn measured(
    scenario: &Scenario,
    outcome: &Outcome,
    demand: &Demand,
    history: &History,
) -> Vec<Step> {
    let steps = scenario
        .step_times()
        .enumerate()
        .map_while(|(index, times)| {
            let start = times.start.as_secs_f64();
            let side = |role, all: &Option<Measurements>| {
                let measured = all.as_ref()?.steps.get(index)?;
                let step = Some(start..start + measured.sustain.span.as_secs_f64());
                let usage = Usage {
                    scenario,
                    outcome,
                    step,
                };
                let side = Side::new(scenario, role, measured, &usage);
                Some((side, measured.first_lifetime))
            };
            let mut server = side(Role::Server, &outcome.server);
            let (mut side, first_lifetime) = match scenario.leading_role() {
                Role::Client => side(Role::Client, &outcome.client)?,
                Role::Server => server.take()?,
            };
            history.complete(&mut side, &demand.of_step(start), first_lifetime);
            Some(Step {
                step: index + 1,
                start_seconds: start,
                passed: true,
                verdict: Verdict::default(),
                load: IndexMap::new(),
                side: StepSide::of(side),
                server: server.map(|it| StepSide::of(it.0)),
            })
        });
    steps.collect()
}

impl Step {
    pub fn asked(&self) -> Level {
        self.side.sustain.asked.unwrap_or_default().into()
    }

    /// Takes in the same step of a run beside this one. `whole` is either side of the merged run.
    pub fn add(&mut self, other: &Self, whole: &Side) {
        self.side.add(&other.side, whole);
        match (&mut self.server, &other.server) {
            (Some(server), Some(more)) => server.add(more, whole),
            (server, _) => *server = None,
        }
    }

    /// `demand` and `whole` are the whole run's.
    fn as_run(&self, demand: &Demand, whole: &Side) -> (Demand, Side) {
        let side = self.side.as_run(whole);
        (demand.of_step(self.start_seconds).as_asked_of(&side), side)
    }

    /// `whole` and `checks` are the whole run's.
    pub fn judge(&mut self, whole: &Evidence, checks: &[Check]) {
        let (demand, side) = self.as_run(whole.demand, whole.side);
        let server = (self.server.as_ref().zip(whole.server)).map(|(it, whole)| it.as_run(whole));
        let mut load = load::assess(&demand, &side, work::lost(&side));
        // Only a closed loop that nothing paces is sure to have had work in so short a time.
        let has_work = demand.is_unpaced() && demand.connections > Some(0);
        if has_work && work::nothing_done(&demand, &side, server.as_ref(), false).is_some() {
            load = load.into_iter().map(Assessment::wasted).collect();
        }
        let evidence = Evidence {
            demand: &demand,
            side: &side,
            server: server.as_ref(),
        };
        self.verdict = Verdict::of_step(&evidence, &load);
        self.load = evidence.attainments(load);
        let is_own =
            |it: &&Check| Threshold::split_step(&it.key).is_some_and(|it| it.0 + 1 == self.step);
        self.passed = checks.iter().filter(is_own).all(|it| it.passed);
    }
}

/// Holds a threshold against the whole run, or against the step that its key names.
pub fn check(threshold: &Threshold, demand: &Demand, side: &Side, report: &Report) -> Check {
    let series = &report.series;
    match Threshold::split_step(&threshold.key).map(|it| report.steps.get(it.0)) {
        None => Check::new(threshold, demand, side, series),
        Some(Some(step)) => {
            let (demand, side) = step.as_run(demand, side);
            Check::new(threshold, &demand, &side, series)
        }
        Some(None) => Check {
            measured: None,
            passed: false,
            detail: Some("the step never began".into()),
            ..Check::new(threshold, demand, side, series)
        },
    }
}

/// The kind of load that best tells the steps apart.
pub fn main_kind(steps: &[Step]) -> Option<Variable> {
    use Variable::{Bandwidth, Connections, Rate, RequestRate};
    let first = steps.first()?.asked();
    let kinds = || [RequestRate, Rate, Bandwidth, Connections].into_iter();
    let varies = |&kind: &Variable| {
        steps
            .iter()
            .any(|it| it.asked().get(kind) != first.get(kind))
    };
    (kinds().find(varies)).or_else(|| kinds().find(|&kind| first.get(kind).is_some()))
}
