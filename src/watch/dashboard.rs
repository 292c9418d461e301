//! What the live view knows of a run.

use std::collections::VecDeque;
use std::time::Duration;

use freshet_base::figures::{exact, ratio};
use freshet_monitor::capture::spool::Pace;
use freshet_monitor::sampling::Totals;
use freshet_report::plan;
use freshet_scenario::{Phases, Population, Role, Scenario};
use freshet_stats::{Phase, Second};

use super::keyboard;
use crate::control::{Remote, Standing};

/// Enough for the widest trend.
const HISTORY: usize = 512;
/// How long a refusal is shown.
const REFUSAL: Duration = Duration::from_secs(10);

/// How the load has been changed, and may be.
#[derive(Default)]
pub struct Steering {
    pub standing: Standing,
    pub refusal: Option<String>,
    pub has_keys: bool,
}

impl Steering {
    pub fn of(remote: &Remote) -> Self {
        let refusal = remote.refusal().filter(|it| it.1.elapsed() < REFUSAL);
        Self {
            standing: remote.standing(),
            refusal: refusal.map(|it| it.0),
            has_keys: keyboard::is_taken(),
        }
    }
}

pub struct Dashboard {
    headline: String,
    /// The last line that the runner had for the user.
    pub notice: String,
    pub is_virtual: bool,
    /// Some clients' connections go on until the run ends, or this is a server.
    pub connections_last: bool,
    phases: Phases,
    total: Option<u64>,
    /// The latest last. Never empty.
    pub history: VecDeque<Second>,
    /// The leading side's first.
    pub totals: Vec<Totals>,
    /// How many times the user has asked the run to end.
    pub signals: usize,
    /// Only in real time.
    pub steering: Option<Steering>,
}

impl Dashboard {
    pub fn new(scenario: &Scenario, pace: Pace) -> Self {
        let first = Second {
            phase: match scenario.phases.ramp_up.is_zero() {
                true => Phase::Sustain,
                false => Phase::RampUp,
            },
            ..Second::default()
        };
        let mut clients = (scenario.populations.iter()).filter(|it| it.role() == Role::Client);
        let is_endless = |it: &Population| it.workload.protocol.life().is_none();
        Self {
            headline: plan::headline(scenario),
            notice: String::new(),
            is_virtual: pace == Pace::Reader,
            connections_last: scenario.leading_role() == Role::Server || clients.any(is_endless),
            phases: scenario.phases,
            total: scenario.load.total,
            history: [first].into(),
            totals: Totals::at_start(scenario),
            signals: 0,
            steering: None,
        }
    }

    pub fn add(&mut self, second: Second, totals: Vec<Totals>) {
        // The last record is too short to give rates.
        if second.phase == Phase::Finished {
            return;
        }
        self.history.push_back(second);
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
        self.totals = totals;
    }

    pub fn now(&self) -> &Second {
        &self.history[self.history.len() - 1]
    }

    /// A server's last notice says where it listens.
    pub fn title(&self) -> &str {
        match self.totals.first().map(|it| it.role) {
            Some(Role::Server) => &self.notice,
            _ => &self.headline,
        }
    }

    /// How far the run has come: a share, if it has an end, and words.
    pub fn progress(&self) -> (Option<f64>, String) {
        let elapsed = self.now().second;
        let planned = (self.phases.sustain).map(|span| (self.phases.ramp_up + span).as_secs_f64());
        let by_time = planned.map(|planned| ratio(elapsed as f64, planned));
        let counters = self
            .totals
            .first()
            .map(|it| it.counters)
            .unwrap_or_default();
        let ended = counters.connections_completed + counters.connections_failed;
        let by_count = self.total.map(|total| ratio(ended as f64, total as f64));
        let time = clock(elapsed);
        match (self.total, planned) {
            (Some(total), _) if by_count >= by_time => {
                let (ended, total) = (exact(ended), exact(total));
                (by_count, format!("{time}, {ended} of {total} ended"))
            }
            (_, Some(planned)) => (
                by_time,
                format!("{time} of {}", clock(planned.ceil() as u64)),
            ),
            _ => (None, time),
        }
    }
}

fn clock(seconds: u64) -> String {
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, minutes, seconds) => format!("{minutes}:{seconds:02}"),
        (hours, minutes, seconds) => format!("{hours}:{minutes:02}:{seconds:02}"),
    }
}
