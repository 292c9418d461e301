//! Which cases are run, for how long, and with what shape of load.

use std::time::Duration;

use freshet_base::error::Result;
use freshet_scenario::testbed::{Objects, Profile, Suite, Testbed, Traffic};
use freshet_scenario::{Experiment, Level, Population, Role, Scenario, Variable};
use serde_json::{Value, json};

use super::case::{Case, GETS, Kind, Test};
use crate::figures::{counted, long_time};

pub const KB: u64 = 1000;
/// RFC 9411 4.3.4.
pub const LEAST_INIT: Duration = Duration::from_secs(5);
pub const LEAST_SUSTAIN: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Timing {
    pub init: Duration,
    /// In whole seconds, so that the samples fit the sustain phase.
    pub ramp: Duration,
    pub duration: Duration,
    pub search_duration: Duration,
    pub precision: f64,
    pub settle: Duration,
    pub max_settle: Duration,
}

impl Timing {
    fn new(testbed: &Testbed, is_quick: bool) -> Self {
        let own = &testbed.choices;
        let or = |given: Option<Duration>, full, quick| {
            given.unwrap_or(Duration::from_secs(if is_quick { quick } else { full }))
        };
        let (ramp, duration) = (or(own.ramp, 10, 1), or(own.duration, 300, 5));
        let settle = or(own.settle, 5, 1).min(own.max_settle.unwrap_or(Duration::MAX));
        Self {
            init: or(own.init, 5, 0),
            ramp: Duration::from_secs_f64(ramp.as_secs_f64().ceil()),
            duration,
            search_duration: or(own.search_duration, 30, 3).min(duration),
            precision: own.precision.unwrap_or(if is_quick { 0.02 } else { 0.01 }),
            settle,
            max_settle: or(own.max_settle, 180, 30).max(settle),
        }
    }
}

pub struct Plan {
    pub testbed: Testbed,
    pub is_quick: bool,
    pub timing: Timing,
    pub suites: Vec<Suite>,
    /// Each comes after its prerequisite.
    pub cases: Vec<Case>,
    /// Plain HTTP at a light load. The devices are opened for it, and it stands for the set-up.
    pub sample: Experiment,
    /// The same for the application mix.
    pub mix: Experiment,
}

impl Plan {
    /// Refuses a test bed on which any of the cases could not run.
    pub fn new(testbed: Testbed, tests: &[Test], is_quick: bool) -> Result<Self> {
        let timing = Timing::new(&testbed, is_quick);
        let usual = &Suite::RECOMMENDED[..if is_quick { 1 } else { 4 }];
        let suites = testbed.choices.suites.clone().unwrap_or(usual.into());
        let all = Vec::from_iter(Test::all().flat_map(|it| cases(it, &testbed, &suites, is_quick)));
        let chosen = all.iter().filter(|it| tests.contains(&it.test));
        let mut cases = Vec::from_iter(chosen.copied());
        for needed in Vec::from_iter(cases.iter().filter_map(Case::prerequisite)) {
            if cases.iter().all(|it| it.id() != needed.id()) {
                let known = all.iter().find(|it| it.id() == needed.id());
                cases.push(*known.unwrap_or(&needed));
            }
        }
        cases.sort_by_key(|it| it.test);

        let light = light(&timing);
        let plan = Self {
            sample: testbed.experiment(&smallest_objects(), &light)?,
            mix: testbed.experiment(&all[0].traffic, &light)?,
            testbed,
            is_quick,
            timing,
            suites,
            cases,
        };
        for case in &plan.cases {
            freshet_engine::Plan::new(&plan.lightly(case)?.scenario)?;
        }
        Ok(plan)
    }

    /// A case's scenario, at a load that says nothing.
    pub(super) fn lightly(&self, case: &Case) -> Result<Experiment> {
        self.testbed.experiment(&case.traffic, &light(&self.timing))
    }

    /// All that must be the same for a saved trial to count in this plan.
    pub fn settings(&self) -> Value {
        let encrypted = Traffic {
            suite: Some(self.suites[0]),
            ..smallest_objects()
        };
        // The test bed need not be fit for TLS unless a case has it.
        let encrypted = (self.testbed.experiment(&encrypted, &light(&self.timing))).ok();
        let scenarios = [&self.sample, &self.mix].into_iter().chain(&encrypted);
        let scenarios = Vec::from_iter(scenarios.map(|it| {
            let mut keys = it.written();
            keys["seed"].take();
            keys
        }));
        let (targets, choices) = (self.testbed.targets, &self.testbed.choices);
        let (kept, sizes) = (choices.connections, &choices.objects);
        json!({
            "quick": self.is_quick,
            "simulated": self.testbed.is_simulated(),
            "plan": format!("{:?} {targets:?} {kept:?} {sizes:?}", self.timing),
            "scenarios": scenarios,
        })
    }

    /// The reference test (RFC 9411 section 5): the smallest objects, as fast as they go.
    pub fn reference(&self) -> Result<Experiment> {
        let profile = Profile {
            duration: self.timing.search_duration,
            ..light(&self.timing)
        };
        self.testbed.experiment(&smallest_objects(), &profile)
    }

    /// `opening` is the most connections per second that a ramp to many connections may take.
    pub(super) fn profile(&self, case: &Case, load: u64, is_short: bool, opening: f64) -> Profile {
        let mut profile = Profile {
            level: Level::default(),
            ..light(&self.timing)
        };
        if is_short {
            profile.duration = self.timing.search_duration;
        }
        profile.level.set(case.variable(), load as f64);
        match case.variable() {
            Variable::Bandwidth => profile.level.connections = Some(self.kept(case, load)),
            Variable::Connections => spread_gets(&mut profile, load as f64 / opening),
            _ => {}
        }
        profile
    }

    /// How long these of its cases take on a steady device, in words.
    pub fn length<'a>(&self, cases: impl Iterator<Item = &'a Case>) -> String {
        let timing = &self.timing;
        let bisections = (1.0 / timing.precision).log2().ceil() as u32;
        let (mut count, mut long, mut short) = (0, 0, 0);
        for case in cases {
            // Steps 1 and 2, and in a search a repeat of each end.
            let own = match (case.test.kind(), case.target) {
                (Kind::Latency, _) => (2, 0),
                (_, Some(_)) => (4, bisections + 1),
                (_, None) => (3, bisections + 3),
            };
            (count, long, short) = (count + 1, long + own.0, short + own.1);
        }
        let around = timing.settle + timing.init + timing.ramp * 2;
        let time =
            around * (long + short) + timing.duration * long + timing.search_duration * short;
        let (cases, trials) = (
            counted(count, "case"),
            counted((long + short).into(), "trial"),
        );
        match self.testbed.is_simulated() {
            true => format!("{cases} in about {trials}, in virtual time."),
            false => format!(
                "{cases} in about {trials}, which take about {}. A device that is unsteady, slow to \
                 recover or slow to open its connections takes longer.",
                long_time(time.as_secs_f64())
            ),
        }
    }
}

/// The sizes that RFC 9411 recommends for a kind of test.
pub fn recommended(kind: Kind) -> Vec<Objects> {
    let sizes = |all: &[u64]| Vec::from_iter(all.iter().map(|it| Objects::Size(it * KB)));
    match kind {
        Kind::Mix => vec![Objects::Applications],
        Kind::Rate => sizes(&[1, 2, 4, 16, 64]),
        Kind::Throughput => [sizes(&[1, 16, 64, 256]), vec![Objects::Mixed]].concat(),
        Kind::Latency => sizes(&[1, 16, 64]),
        Kind::Concurrency => sizes(&[1]),
    }
}

fn cases(test: Test, testbed: &Testbed, suites: &[Suite], is_quick: bool) -> Vec<Case> {
    let is_encrypted = test.is_encrypted();
    let suites = match test.kind() {
        Kind::Mix => {
            let has_tls = testbed.applications.iter().any(|it| it.is_encrypted);
            vec![has_tls.then_some(suites[0])]
        }
        _ if is_encrypted => Vec::from_iter(suites.iter().copied().map(Some)),
        _ => vec![None],
    };
    let kinds = match test.kind() {
        Kind::Latency => vec![Kind::Rate, Kind::Throughput],
        own => vec![own],
    };
    let objects = |kind| {
        let mut all = match (kind, &testbed.choices.objects) {
            (Kind::Rate | Kind::Throughput, Some(given)) => given.clone(),
            (Kind::Rate, None) if is_quick => vec![Objects::Size(KB)],
            (Kind::Throughput, None) if is_quick => vec![Objects::Size(64 * KB)],
            _ => recommended(test.kind()),
        };
        all.retain(|&it| it != Objects::Mixed || test.kind() == Kind::Throughput);
        all.into_iter().map(move |it| (kind, it))
    };
    let shapes = Vec::from_iter(kinds.into_iter().flat_map(objects));
    let with = |suite| (shapes.iter()).map(move |it| Case::new(test, it.0, it.1, suite));
    let mut all = Vec::from_iter(suites.into_iter().flat_map(with));

    let (targets, protocol) = (&testbed.targets, usize::from(is_encrypted));
    let largest = shapes.iter().rposition(|it| it.1 != Objects::Mixed);
    let (place, target) = match test.kind() {
        Kind::Mix => (0, targets.mix_throughput),
        Kind::Rate => (0, targets.rate[protocol]),
        Kind::Throughput => (largest.unwrap_or(0), targets.throughput[protocol]),
        Kind::Latency => (0, None),
        Kind::Concurrency => (0, targets.connections[protocol]),
    };
    all[place].target = target;
    all
}

fn smallest_objects() -> Traffic {
    Traffic {
        objects: Objects::Size(KB),
        requests: Some(GETS),
        suite: None,
    }
}

/// A closed loop with a connection for every population that there can be.
fn light(timing: &Timing) -> Profile {
    Profile {
        level: Level {
            connections: Some(256.0),
            ..Level::default()
        },
        ramp: timing.ramp,
        duration: timing.duration,
        closing: (timing.ramp * 2).max(Duration::from_secs(2)),
        think: Duration::ZERO,
    }
}

/// The pause between GETs is a tenth of the ramp-up and the sustain phase (7.5.3.2). They come at a
/// constant rate only if the ramp is a whole number of pauses, so it is the shortest such ramp of at
/// least `seconds` and the plan's own. Beyond nine, the sustain phase grows.
fn spread_gets(profile: &mut Profile, seconds: f64) {
    // Two whole samples must fit, wherever it begins.
    let sustain = profile.duration.as_secs_f64().max(3.0);
    let pause = |count: u32| sustain / f64::from(GETS - count);
    let seconds = seconds.max(profile.ramp.as_secs_f64());
    let count = (1..GETS).find(|&it| f64::from(it) * pause(it) >= seconds);
    let count = count.unwrap_or(GETS - 1);
    let pause = pause(count).max(seconds / f64::from(count));
    profile.think = Duration::from_millis((pause * 1e3).ceil().min(86_400e3) as u64);
    (profile.ramp, profile.duration) = (profile.think * count, profile.think * (GETS - count));
}

pub fn clients(scenario: &Scenario) -> impl Iterator<Item = &Population> {
    (scenario.populations.iter()).filter(|it| it.role() == Role::Client)
}
