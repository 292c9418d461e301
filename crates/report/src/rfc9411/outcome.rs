//! What each case found. Scripts depend on every key here.

use freshet_scenario::Variable;
use freshet_scenario::testbed::Objects;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::case::{Case, Kind};
use super::criteria::Limiter;
use super::indicators::Figures;
use super::procedure::{Next, Progress};
use super::qualification::TestResult;
use super::trial::Trial;
use crate::bisection::Obstacle;
use crate::figures::bit_rate;
use crate::load::BANDWIDTH_SLACK;

/// A throughput of this share of the device's highest has reached it, as nearly as a search can tell.
const AT_THE_MAXIMUM: f64 = 0.9;

/// A case, as far as it has come.
pub struct Standing<'a> {
    pub case: &'a Case,
    /// The result of its prerequisite.
    pub basis: Option<&'a Trial>,
    /// `None` while it lacks that.
    pub progress: Option<Progress<'a>>,
    pub trials: Vec<&'a Trial>,
}

impl<'a> Standing<'a> {
    pub fn next(&self) -> Option<Next> {
        self.progress.as_ref()?.next
    }

    pub fn result(&self) -> Option<&'a Trial> {
        self.progress.as_ref().filter(|it| it.next.is_none())?.best
    }

    fn misses_target(&self) -> bool {
        let (Some(best), Some(target)) = (self.result(), self.case.target) else {
            return false;
        };
        match self.case.variable() {
            // If nothing failed, it is a rehearsal that went only as high as was thought to be enough.
            Variable::Bandwidth => {
                self.limiter().is_some()
                    && best.figures.throughput_bps < target as f64 * (1.0 - BANDWIDTH_SLACK)
            }
            _ => best.load < target,
        }
    }

    fn limiter(&self) -> Option<Limiter> {
        self.progress.as_ref()?.deciding?.limited_by
    }
}

/// From the best to the worst.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "CaseOutcome")]
pub enum Outcome {
    /// It has a result, which meets any target.
    Passed,
    /// The device's throughput set the limit, and not what the test is for (7.2.4.2).
    NotValid,
    Unfinished,
    /// The case that it depends on has no result.
    NotRun,
    TargetMissed,
    /// No load met the criteria.
    Failed,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        [
            "passed",
            "not valid",
            "unfinished",
            "not run",
            "target missed",
            "FAILED",
        ][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CaseResult {
    pub id: String,
    /// Its objects, in words.
    pub label: String,
    /// Null for mixed objects.
    pub object_bytes: Option<u64>,
    pub suite: Option<String>,
    /// In the unit of the test's main figure.
    pub target: Option<u64>,
    pub outcome: Outcome,
    /// Null unless a load met the criteria, and RFC 9411 allows it to be reported.
    pub result: Option<Figures>,
    /// What kept the result from being higher, or made the case fail. For latency, what set the load.
    pub limited_by: Option<Limiter>,
    /// The same in words, which may change from one version to the next.
    pub text: String,
    /// The number of the trial that has its `samples`: the result's, or else the one that failed.
    pub shown_trial: Option<u64>,
    pub trials: Vec<Trial>,
}

impl CaseResult {
    pub fn shown(&self) -> Option<&Trial> {
        (self.trials.iter()).find(|it| Some(it.number) == self.shown_trial)
    }
}

pub fn tests(all: &[Standing], is_simulated: bool) -> Vec<TestResult> {
    let is_unfinished = all.iter().any(|it| it.next().is_some());
    let of_case = |standing: &Standing| {
        let (outcome, text) = match &standing.progress {
            Some(progress) if progress.next.is_none() => {
                conclude(standing, progress, all, is_simulated)
            }
            None if !is_unfinished => (Outcome::NotRun, lacks(standing.case)),
            _ => (
                Outcome::Unfinished,
                "The run ended before this case did.".into(),
            ),
        };
        case(standing, outcome, text, all)
    };
    let tests = all.chunk_by(|a, b| a.case.test == b.case.test);
    Vec::from_iter(
        tests.map(|it| TestResult::new(it[0].case.test, it.iter().map(of_case).collect())),
    )
}

fn lacks(case: &Case) -> String {
    let section = case.prerequisite().map(|it| it.test.section());
    format!(
        "It needs a result of test {}, which has none.",
        section.unwrap_or_default()
    )
}

fn case(standing: &Standing, outcome: Outcome, text: String, all: &[Standing]) -> CaseResult {
    let (case, progress) = (standing.case, standing.progress.clone().unwrap_or_default());
    let shown_trial = progress.best.or(progress.deciding).map(|it| it.number);
    let copy = |&trial: &&Trial| {
        let mut copy = trial.clone();
        copy.set_aside = progress.set_aside.contains(&trial.number);
        copy.samples.retain(|_| shown_trial == Some(trial.number));
        copy
    };
    let is_valid = throughput_limit(standing, all).is_none();
    CaseResult {
        id: case.id(),
        label: case.label(),
        object_bytes: match case.traffic.objects {
            Objects::Size(size) => Some(size),
            _ => None,
        },
        suite: case.traffic.suite.map(|it| it.name().into()),
        target: case.target,
        outcome,
        result: standing.result().filter(|_| is_valid).map(|it| it.figures),
        limited_by: match outcome {
            Outcome::Unfinished => None,
            _ if !is_valid => Some(Limiter::Dut),
            _ => limiter(standing, all),
        },
        text,
        shown_trial,
        trials: standing.trials.iter().map(copy).collect(),
    }
}

fn limiter(standing: &Standing, all: &[Standing]) -> Option<Limiter> {
    let (best, kind) = (standing.result(), standing.case.test.kind());
    match standing.limiter() {
        None if kind == Kind::Latency => {
            let basis = standing.basis?;
            limiter(all.iter().find(|it| it.case.id() == basis.case)?, all)
        }
        // The search reached the most that it may try, which in virtual time is no one's limit.
        None => best
            .and_then(|it| it.started_at.as_ref())
            .and(Some(Limiter::Generator)),
        found => found,
    }
}

fn conclude(
    standing: &Standing,
    progress: &Progress,
    all: &[Standing],
    is_simulated: bool,
) -> (Outcome, String) {
    let failure = progress
        .deciding
        .map(|it| format!("At {}: {}.", it.asked(), it.reasons.join("; ")));
    let Some(best) = progress.best else {
        let what = match (progress.gave_up, progress.deciding.map(|it| it.step)) {
            (Some(Obstacle::NotRecovered), _) => {
                "The device did not recover from overload, so there is no result."
            }
            (Some(Obstacle::Unsteady), _) => {
                "The trials contradict each other, so there is no result."
            }
            (None, Some(1)) => "Step 1 failed, so the test could not go on.",
            (None, Some(2)) => "The load was not held within the criteria.",
            (None, _) => "No load met the criteria.",
        };
        return (
            Outcome::Failed,
            format!("{what} {}", failure.unwrap_or_default()),
        );
    };
    let or_missed = |outcome| match standing.misses_target() {
        true => Outcome::TargetMissed,
        false => outcome,
    };
    if let Some(most) = throughput_limit(standing, all) {
        let text = format!(
            "The device carried {}, which is at its limit of {}, so RFC 9411 allows no result here.",
            bit_rate(best.figures.throughput_bps),
            bit_rate(most)
        );
        return (or_missed(Outcome::NotValid), text);
    }
    let limit = match (limiter(standing, all), &failure) {
        (Some(Limiter::Dut), None) => "The load was half of the device's limit.",
        (_, None) if standing.case.test.kind() == Kind::Latency => {
            "The load was half of what was measured, which may be less than half of the device's limit."
        }
        (_, None) if is_simulated => "A rehearsal goes no higher.",
        (_, None) => {
            "The generator has no addresses or memory for more, so the device may do better."
        }
        (Some(Limiter::Dut), _) => "The device set the limit.",
        (Some(Limiter::Generator), _) => {
            "The generator set the limit, so the device may do better."
        }
        (_, _) => "The evidence does not say whether the device or the generator set the limit.",
    };
    let text = Vec::from_iter([limit.into()].into_iter().chain(failure)).join(" ");
    (or_missed(Outcome::Passed), text)
}

/// The throughput at which the device was seen to fail with this suite, if a test of connections has
/// reached it.
fn throughput_limit(standing: &Standing, all: &[Standing]) -> Option<f64> {
    let (case, carried) = (standing.case, standing.result()?.figures.throughput_bps);
    let is_alike = |it: &&Standing| {
        it.case.test.kind() == Kind::Throughput && it.case.traffic.suite == case.traffic.suite
    };
    let found = all
        .iter()
        .filter(is_alike)
        .filter_map(|it| Some((it.result()?.figures.throughput_bps, it.limiter())));
    let (most, limiter) = found.max_by(|a, b| a.0.total_cmp(&b.0))?;
    let is_about_connections = matches!(case.test.kind(), Kind::Rate | Kind::Concurrency);
    (is_about_connections && limiter == Some(Limiter::Dut) && carried >= most * AT_THE_MAXIMUM)
        .then_some(most)
}
