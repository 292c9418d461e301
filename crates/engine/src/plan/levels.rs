//! One worker's part of the load at each time, and which changes of load a run has room for.

use std::time::Duration;

use freshet_base::error::{Error, Result};
use freshet_base::figures::{counted, exact, ratio};
use freshet_scenario::{Level, LoadCurve, Population, Role, Scenario, Variable};

use super::shares::split;
use super::{Plan, Share};

/// A result holds them all.
const MOST_CHANGES: usize = 100_000;

impl Plan {
    /// For each population, the most that it will have open.
    fn rooms(&self) -> Vec<u64> {
        let room = |shares: &Vec<Share>| shares.iter().map(|it| it.connections).sum();
        self.shares.iter().map(room).collect()
    }

    /// The part of `level` that one worker keeps for one client population, whose workers have `shares`.
    /// It always has `connections`, and never `bandwidth`.
    pub(crate) fn part(
        &self,
        scenario: &Scenario,
        level: &Level,
        (index, shares): (usize, &[Share]),
        worker: usize,
    ) -> Level {
        let rooms = self.rooms();
        let all = (level.connections).map_or(u64::MAX, |count| count.ceil() as u64);
        let own = split(all.min(rooms.iter().sum()), &rooms)[index];
        let held = split(own, &Vec::from_iter(shares.iter().map(|it| it.connections)));

        // A worker that may have no connection leaves its rate to the others.
        let rates = || shares.iter().map(|it| it.rate.unwrap_or(0.0));
        let active = || (rates().zip(&held)).map(|(rate, &held)| if held > 0 { rate } else { 0.0 });
        let rate = active().nth(worker).unwrap_or(0.0) * ratio(rates().sum(), active().sum());

        let weight = |it: &Population| f64::from(it.weight * u32::from(it.makes_requests()));
        let weights = scenario.populations.iter().map(weight).sum();
        let requests = ratio(weight(&scenario.populations[index]), weights)
            * ratio(held[worker] as f64, own as f64);
        Level {
            connections: Some(held[worker] as f64),
            rate: (level.rate.zip(scenario.load.rate)).map(|(now, peak)| rate * (now / peak)),
            request_rate: level.request_rate.map(|all| all * requests),
            bandwidth: None,
        }
    }

    /// Refuses a change to `level`, `at` a time since the load started, that the run could not keep.
    pub fn check_change(
        &self,
        scenario: &Scenario,
        curve: &LoadCurve,
        at: Duration,
        level: &Level,
    ) -> Result<()> {
        let refuse = |cause: String| Err(Error::Usage(cause));
        let now = curve.at(at);
        let is_new = |&kind: &Variable| level.get(kind).is_some() && now.get(kind).is_none();
        if !scenario.steps.is_empty() {
            return refuse("this run follows its steps, so its load cannot be changed".into());
        } else if at >= curve.end() {
            return refuse("the sustain phase is over".into());
        } else if curve.changes() >= MOST_CHANGES {
            let most = counted(MOST_CHANGES as u64, "change");
            return refuse(format!("a run can have at most {most} of load"));
        } else if let Some(kind) = Variable::ALL.into_iter().find(is_new) {
            let (name, flag) = (kind.name(), kind.name().replace('_', "-"));
            return refuse(format!(
                "this run has no {name} to change: start it with --{flag}"
            ));
        } else if level.connections.is_some() && scenario.load.total.is_some() {
            return refuse("a run with a total keeps its connections: use --duration".into());
        }
        let clients = || (scenario.populations.iter()).filter(|it| it.role() == Role::Client);
        let goal = level.or(&curve.segments()[curve.segments().len() - 1].to);
        (goal.check(clients().count() as u64)).map_err(|it| Error::Usage(it.1))?;

        let room: u64 = self.rooms().iter().sum();
        let beyond = |what: String| {
            let room = exact(room);
            refuse(format!(
                "{what}, and this run's capacity is {room}: start it with a higher --max-connections"
            ))
        };
        if let Some(count) = level.connections.filter(|&it| it > room as f64) {
            return beyond(format!("that is {}", counted(count as u64, "connection")));
        }
        // Little's law, with a peer that takes no time. A cap that was given is meant to bind.
        let life = |it: &Population| it.workload.protocol.life().unwrap_or(Duration::MAX);
        let life = clients().map(life).max().unwrap_or_default();
        let open = level.rate.unwrap_or(0.0) * life.min(curve.end() - at).as_secs_f64();
        let open = (open as u64).min(scenario.load.total.unwrap_or(u64::MAX));
        match open > room && now.connections.is_none() {
            true => beyond(format!(
                "that rate would keep {} open",
                counted(open, "connection")
            )),
            false => Ok(()),
        }
    }
}
