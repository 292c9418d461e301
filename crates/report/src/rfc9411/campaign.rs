//! Takes a plan's cases in turn, each with what the earlier ones found.

use std::time::Duration;

use freshet_base::error::Result;
use freshet_scenario::testbed::Profile;
use freshet_scenario::{Experiment, Metric, Protocol, Variable};
use serde_json::Value;

use super::case::{Case, Kind};
use super::criteria::Judgement;
use super::indicators::{self, Figures, Share};
use super::outcome::{self, Standing};
use super::plan::{Plan, clients};
use super::procedure::{Goal, Next, Procedure};
use super::qualification::{Qualification, Reference};
use super::sizing::defaults;
use super::trial::Trial;
use crate::Report;
use crate::origin::Origin;

pub struct Campaign {
    pub plan: Plan,
    /// By case.
    ceilings: Vec<u64>,
    pub(super) trials: Vec<Trial>,
}

/// The trial to run next.
pub struct Due {
    pub(super) case: Case,
    pub(super) next: Next,
    pub(super) profile: Profile,
    pub number: u64,
}

impl Due {
    /// How long to wait first.
    pub fn pause(&self) -> Duration {
        self.next.trial.pause
    }

    pub fn heading(&self) -> String {
        self.case.heading()
    }
}

/// What a report says that no trial does.
pub struct Circumstances {
    pub interrupted: bool,
    /// What ended it early.
    pub error: Option<String>,
    /// With the time at which it ended.
    pub equipment: Origin,
    pub devices: Vec<Value>,
    pub reference: Option<Reference>,
}

impl Campaign {
    /// `trials` were saved under the same [settings](Plan::settings).
    pub fn new(plan: Plan, trials: Vec<Trial>) -> Self {
        let ceiling = |case: &Case| match plan.testbed.is_simulated() && case.target.is_none() {
            true => defaults(case.variable()).1.min(plan.ceiling(case)),
            false => plan.ceiling(case),
        };
        Self {
            ceilings: plan.cases.iter().map(ceiling).collect(),
            plan,
            trials,
        }
    }

    /// Of each case, as far as the trials so far have taken it.
    fn standings(&self) -> Vec<Standing<'_>> {
        let (mut all, mut timing) = (Vec::<Standing>::new(), self.plan.timing);
        for (case, &ceiling) in self.plan.cases.iter().zip(&self.ceilings) {
            let (id, vary) = (case.id(), case.variable());
            let trials = Vec::from_iter(self.trials.iter().filter(|it| it.case == id));
            let basis = case.prerequisite().map(|needed| {
                let earlier = all.iter().find(|it| it.case.id() == needed.id());
                earlier.and_then(Standing::result)
            });
            let goal = match (basis, case.target) {
                (Some(None), _) => None,
                (Some(Some(it)), _) if case.test.kind() == Kind::Latency => {
                    Some(Goal::Hold((it.achieved as u64 / 2).max(1)))
                }
                (_, Some(bits)) if vary == Variable::Bandwidth => Some(Goal::Throughput(bits)),
                (_, Some(load)) => Some(Goal::Load(load)),
                (_, None) => {
                    let alike = all.iter().rev().filter(|it| it.case.test == case.test);
                    let last = alike.filter_map(Standing::result).next();
                    Some(Goal::None(last.map_or(defaults(vary).1, |it| it.load)))
                }
            };
            let before = all.iter().rev().find_map(|it| it.trials.last());
            let is_simulated = self.plan.testbed.is_simulated();
            let progress = goal.map(|goal| {
                let procedure = Procedure {
                    vary,
                    goal,
                    initial: self.plan.initial(case, goal),
                    ceiling,
                    timing,
                    is_simulated,
                    follows_overload: !is_simulated
                        && before.is_some_and(|it| !it.passed && it.step > 1),
                    trials: &trials,
                };
                procedure.progress()
            });
            timing.settle = progress.as_ref().map_or(timing.settle, |it| it.pause);
            all.push(Standing {
                case,
                basis: basis.flatten(),
                progress,
                trials,
            });
        }
        all
    }

    /// How much is left, in words.
    pub fn length(&self) -> String {
        let all = self.standings();
        let over = all.iter().take_while(|it| it.next().is_none()).count();
        self.plan.length(self.plan.cases[over..].iter())
    }

    /// `None` when all the cases are over.
    pub fn next(&self) -> Option<Due> {
        let all = self.standings();
        let (standing, mut next) = all.iter().find_map(|it| Some((it, it.next()?)))?;
        if self.trials.is_empty() {
            next.trial.pause = Duration::ZERO;
        }
        // 7.5.3.2.
        let opening = standing
            .basis
            .map_or(f64::MAX, |it| (it.achieved / 2.0).max(1.0));
        Some(Due {
            case: *standing.case,
            next,
            profile: (self.plan).profile(standing.case, next.trial.load, next.is_short, opening),
            number: self
                .trials
                .last()
                .map_or(0, |it| it.number)
                .saturating_add(1),
        })
    }

    pub fn experiment(&self, due: &Due) -> Result<Experiment> {
        let mut experiment = (self.plan.testbed).experiment(&due.case.traffic, &due.profile)?;
        let scenario = &mut experiment.scenario;
        // Another seed gives other ports and sequence numbers than the device may still remember.
        scenario.seed = scenario.seed.wrapping_add(due.number);
        scenario
            .devices
            .clone_from(&self.plan.sample.scenario.devices);
        let has_http =
            clients(scenario).any(|it| matches!(it.workload.protocol, Protocol::Http(..)));
        let checks = due.case.test.criteria(due.next.step).iter();
        let thresholds = checks.flat_map(|it| it.thresholds());
        (experiment.thresholds)
            .extend(thresholds.filter(|it| has_http || it.metric != Metric::HttpErrors));
        Ok(experiment)
    }

    /// `absence` is the longest that a worker was kept from running.
    pub fn record(&mut self, due: &Due, report: &Report, absence: Duration) -> &Trial {
        let (case, next, vary) = (&due.case, &due.next, due.case.variable());
        let judgement = Judgement::new(case.test.criteria(next.step), vary, report, absence);
        let load = report.steps.first().and_then(|it| it.load.get(vary.name()));
        self.trials.push(Trial {
            number: due.number,
            case: case.id(),
            step: next.step,
            purpose: next.trial.purpose,
            vary,
            load: next.trial.load,
            achieved: load.map_or(0.0, |it| it.achieved),
            started_at: report.origin.started_at.clone(),
            pause_seconds: next.trial.pause.as_secs_f64(),
            ramp_seconds: due.profile.ramp.as_secs_f64(),
            sustain_seconds: due.profile.duration.as_secs_f64(),
            passed: judgement.limited_by.is_none(),
            set_aside: false,
            criteria: judgement.criteria,
            limited_by: judgement.limited_by,
            generator_fell_short: judgement.generator_fell_short,
            reasons: judgement.reasons,
            figures: Figures::of(report).unwrap_or_default(),
            applications: match (case.test.kind(), report.steps.first()) {
                (Kind::Mix, Some(step)) => self.shares(&step.side),
                _ => Vec::new(),
            },
            samples: indicators::samples(report),
        });
        &self.trials[self.trials.len() - 1]
    }

    fn shares(&self, side: &crate::steps::StepSide) -> Vec<Share> {
        let testbed = &self.plan.testbed;
        let each = testbed.applications.iter().enumerate().map(|(index, it)| {
            let members = testbed.members(&self.plan.mix.scenario, index).iter();
            Share::of(
                &it.name,
                &Vec::from_iter(members.map(|it| it.name.as_str())),
                side,
            )
        });
        each.collect()
    }

    pub fn report(&self, circumstances: Circumstances) -> Qualification {
        let tests = outcome::tests(&self.standings(), self.plan.testbed.is_simulated());
        let started_at = self.trials.first().and_then(|it| it.started_at.clone());
        Qualification::new(&self.plan, tests, started_at, circumstances)
    }
}
