//! The calling thread's part in a run: it takes the workers through their stages, and sleeps.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use crossbeam::channel::{Receiver, select_biased};
use freshet_base::error::{Error, Result};
use freshet_base::figures;
use freshet_base::timer::Time;
use freshet_dpdk::Nic;
use freshet_monitor::capture;
use freshet_monitor::sampling::{Observer, Seconds, Step};
use freshet_scenario::{Population, Role, Scenario};
use freshet_stats::{CpuTime, Measurements, Outcome, Phase};

use super::changes::Changes;
use super::cpu_time::Softirqs;
use super::poller::{Control, Report, Stage};
use super::stall::Stall;
use super::start_time::StartTime;
use super::task::TaskResult;
use crate::control::Pending;

/// The longest sleep, and so the longest that a signal goes unseen.
const LONGEST_SLEEP: Duration = Duration::from_millis(25);
/// Time for every thread to hear of the start before it comes.
const NOTICE: Duration = Duration::from_millis(2);
/// Time for frames to cross from one worker of this process to another.
const CROSSING: Duration = Duration::from_millis(10);
/// A shorter wait for a link is not worth a line.
const QUIET_WAIT: Duration = Duration::from_millis(300);
/// A worker that is kept from running for this long is worth a note.
const LONG_ABSENCE: Duration = Duration::from_secs(2);

pub struct Supervisor<'a> {
    scenario: &'a Scenario,
    nics: &'a mut [Nic],
    control: &'a Control,
    inbox: Receiver<Report>,
    changes: Changes<'a>,
    interrupt: &'a AtomicUsize,
    observer: &'a mut dyn Observer,
    /// By worker.
    stages: Vec<(Role, Stage)>,
    phases: Vec<Phase>,
    seconds: Seconds<'a>,
    stall: Stall,
    /// A note, if the load started after its date.
    lateness: Option<String>,
    started_at: Option<SystemTime>,
    /// The longest that a thread was kept from running during the load.
    absence: Duration,
    last_finish: Option<Time>,
    measured: Vec<TaskResult>,
    /// As the load started.
    softirqs: Softirqs,
    /// For each polling thread, its CPU and the share of the time in which it did not run.
    away: Vec<(usize, f64)>,
}

impl<'a> Supervisor<'a> {
    pub fn new(
        scenario: &'a Scenario,
        nics: &'a mut [Nic],
        control: &'a Control,
        inbox: Receiver<Report>,
        changes: Changes<'a>,
        interrupt: &'a AtomicUsize,
        observer: &'a mut dyn Observer,
    ) -> Self {
        let stages: Vec<_> = (scenario.devices.iter())
            .flat_map(|device| vec![(device.role, Stage::Building); device.workers()])
            .collect();
        Self {
            scenario,
            nics,
            control,
            inbox,
            changes,
            interrupt,
            observer,
            seconds: Seconds::new(scenario),
            phases: vec![Phase::Init; stages.len()],
            stages,
            stall: Stall::default(),
            lateness: None,
            started_at: None,
            absence: Duration::ZERO,
            last_finish: None,
            measured: Vec::new(),
            softirqs: Softirqs::default(),
            away: Vec::new(),
        }
    }

    pub fn supervise(mut self) -> Result<Outcome> {
        self.prepare()?;
        let mut fault = match self.abandoned() {
            true => None,
            false => self.drive().err(),
        };
        let ended = self.last_finish.filter(|_| self.all(Stage::Finished));
        let ended = ended.unwrap_or_else(|| self.control.now());
        self.nics.iter_mut().for_each(Nic::count_losses);
        fault = fault.or(self.stop());
        if let Some(fault) = fault.take_if(|_| self.measured.len() < self.stages.len()) {
            return Err(fault);
        }
        self.measured.sort_by_key(|it| it.id);
        let [client, server] = [Role::Client, Role::Server].map(|role| self.total(role));
        let (notes, cpus) = (self.notes(), self.cpu_times());
        let interrupted = self.signals() > 0;
        let elapsed = (self.control.start.get()).map_or(Duration::ZERO, |&start| ended - start);
        let (samples, traces): (Vec<_>, Vec<_>) = (self
            .measured
            .into_iter()
            .map(|it| (it.last_sample, it.traces)))
        .unzip();
        Ok(Outcome {
            interrupted,
            fault,
            started_at: self.started_at,
            elapsed,
            client,
            server,
            devices: self.nics.iter().map(Nic::summary).collect(),
            cpus,
            absence: self.absence,
            notes,
            changes: self.changes.made,
            series: self.seconds.finish(&samples, elapsed, self.observer),
            traces: capture::in_order(traces.into_iter().flatten().collect()),
        })
    }

    /// Stops the threads and takes their last reports. Returns the first failure among those.
    fn stop(&mut self) -> Option<Error> {
        self.control.stop.raise();
        let mut failure = None;
        while let Ok(report) = self.inbox.recv() {
            failure = failure.or(self.take(report).err());
        }
        failure
    }

    fn cpu_times(&self) -> Vec<CpuTime> {
        let softirqs = Softirqs::read();
        let time = |&(cpu, away): &(usize, f64)| CpuTime {
            cpu,
            softirq: softirqs.since(&self.softirqs, cpu),
            away,
        };
        self.away.iter().map(time).collect()
    }

    fn notes(&mut self) -> Vec<String> {
        let mut notes = Vec::new();
        for device in 0..self.nics.len() {
            let side = self.total(self.scenario.devices[device].role);
            let counters = side.unwrap_or_default().all.counters;
            let has_unfinished = counters.connections_completed < counters.connections_opened;
            notes.extend(self.nics[device].take_notes(has_unfinished));
        }
        let absence = (self.absence >= LONG_ABSENCE).then(|| {
            format!(
                "a worker did not run for {}, because the process was stopped or its CPU was \
                 taken: the rates, latencies and timeouts include that time",
                figures::time(self.absence)
            )
        });
        let others = [self.lateness.take(), absence, self.stall.note.take()];
        notes.extend(others.into_iter().flatten());
        notes
    }

    /// Waits for tables, links and neighbours.
    fn prepare(&mut self) -> Result<()> {
        self.wait_until(|this| this.all(Stage::Built))?;
        self.observer.step(Step::Links);
        self.nics.iter_mut().try_for_each(Nic::invite_peer)?;
        self.await_links()?;
        self.observer.step(Step::Neighbours);
        self.wait_until(|this| this.all(Stage::Ready))?;
        self.await_date()
    }

    /// The workers go on answering ARP and ND meanwhile, and servers accept connections.
    fn await_date(&mut self) -> Result<()> {
        let Some(date) = self.scenario.start_at.filter(|_| !self.abandoned()) else {
            return Ok(());
        };
        let start_time = StartTime(date);
        self.observer.step(Step::Date);
        self.observer.notice(&start_time.announcement());
        self.wait_until(|_| start_time.is_near())?;
        if !self.abandoned() {
            let (wait, lateness) = start_time.keep(NOTICE);
            self.control.start.get_or_init(|| self.control.now() + wait);
            self.lateness = lateness;
        }
        Ok(())
    }

    /// Lets the workers poll once all links are up, since any device may be another's neighbour.
    fn await_links(&mut self) -> Result<()> {
        let began = self.control.now();
        for device in 0..self.nics.len() {
            let serves = self.scenario.devices[device].role == Role::Server;
            let patient = serves && self.nics[device].listens();
            let resolves = |(_, it): (_, &Population)| {
                it.neighbours().is_some() || it.outer_neighbour().is_some()
            };
            if patient && !self.scenario.populations_on(device).any(resolves) {
                continue;
            }
            let (limit, error) = self.nics[device].link_limit();
            let mut said = false;
            while !self.nics[device].link_is_up() && !self.abandoned() {
                let waited = self.control.now() - began;
                if waited >= limit && !patient {
                    return Err(error);
                }
                if waited >= QUIET_WAIT && !std::mem::replace(&mut said, true) {
                    let label = self.nics[device].label();
                    self.observer
                        .notice(&format!("waiting for the link on {label}"));
                }
                self.listen(LONGEST_SLEEP / 5)?;
            }
        }
        self.control.poll.raise();
        Ok(())
    }

    /// Runs the load to its end, and lets the last frames reach their peers.
    fn drive(&mut self) -> Result<()> {
        self.softirqs = Softirqs::read();
        let (now, date) = (self.control.now(), SystemTime::now());
        let start = *self.control.start.get_or_init(|| now + NOTICE);
        // One of the differences is zero.
        self.started_at = Some(date + (start - now) - (now - start));
        let has = |role| self.stages.iter().any(|worker| worker.0 == role);
        let (has_client, has_server) = (has(Role::Client), has(Role::Server));
        if !has_client {
            self.announce();
        }
        self.observer.started();
        if has_client && has_server {
            let done = |&(role, stage): &_| role == Role::Server || stage == Stage::Drained;
            self.wait_until(|this| this.stages.iter().all(done))?;
            self.pause(self.linger())?;
            self.control.close_servers.raise();
        }
        self.wait_until(|this| this.all(Stage::Drained))?;
        self.pause(self.linger())
    }

    fn linger(&self) -> Duration {
        let lingers = self.nics.iter().map(Nic::linger);
        lingers.fold(CROSSING, Duration::max)
    }

    fn announce(&mut self) {
        let places = self.scenario.populations.iter().map(|population| {
            let device = self.nics[population.device].label();
            format!("{} ({device})", population.service())
        });
        let places: Vec<_> = places.collect();
        self.observer
            .notice(&format!("listening on {}", places.join(", ")));
    }

    fn pause(&mut self, span: Duration) -> Result<()> {
        let until = self.control.now() + span;
        while self.control.now() < until && !self.abandoned() {
            self.listen(LONGEST_SLEEP.min(until - self.control.now()))?;
        }
        Ok(())
    }

    fn wait_until(&mut self, done: impl Fn(&Self) -> bool) -> Result<()> {
        while !done(self) && !self.abandoned() {
            self.listen(LONGEST_SLEEP)?;
        }
        Ok(())
    }

    /// Sleeps until a report or an order comes, or for `limit`, and deals with whatever has happened.
    fn listen(&mut self, limit: Duration) -> Result<()> {
        let orders = self.changes.orders();
        let (report, order) = select_biased! {
            recv(self.inbox) -> report => (report.ok(), None),
            recv(orders) -> order => (None, order.ok()),
            default(limit) => (None, None),
        };
        if let Some(order) = order {
            self.obey(order);
        }
        match report {
            Some(report) => self.take(report)?,
            None => self.nics.iter_mut().try_for_each(Nic::watch_peer)?,
        }
        self.changes.post(self.phase(), self.elapsed());
        if self.signals() > 0 {
            // Servers outlast the clients of this process, which close their connections.
            self.control.close_clients.raise();
            if self.stages.iter().all(|worker| worker.0 == Role::Server) {
                self.control.close_servers.raise();
            }
        }
        Ok(())
    }

    fn obey(&mut self, pending: Pending) {
        let made = (self.changes).make(pending.order, self.phase(), self.elapsed());
        pending.answer(made.map(|(at, level, change)| {
            self.seconds.change_load(at, &level);
            self.observer.changed(&change);
            change
        }));
    }

    fn take(&mut self, report: Report) -> Result<()> {
        match report {
            Report::Reached(worker, stage, at) => {
                self.stages[worker].1 = stage;
                if stage == Stage::Finished {
                    self.last_finish = self.last_finish.max(Some(at));
                }
            }
            Report::Entered(worker, phase) => self.phases[worker] = phase,
            Report::Second(worker, sample) => {
                if let Some(progress) = self.seconds.add(worker, *sample, self.observer) {
                    if self.stall.watch(self.scenario, &progress) {
                        self.control.close_clients.raise();
                    }
                    self.nics.iter_mut().for_each(Nic::count_losses);
                }
            }
            Report::Absent(span) => {
                if let Some(&start) = self.control.start.get().filter(|&&it| it < span.end) {
                    self.absence = self.absence.max(span.end - span.start.max(start));
                    if span.end - span.start >= LONG_ABSENCE {
                        self.stall.excuse(span.end - start);
                    }
                }
            }
            Report::Away(cpu, share) => self.away.push((cpu, share)),
            Report::Measured(result) => self.measured.push(*result),
            Report::Failed(error) => return Err(error),
        }
        Ok(())
    }

    fn all(&self, stage: Stage) -> bool {
        self.stages.iter().all(|worker| worker.1 >= stage)
    }

    /// The leading side's. After a signal it is as good as closing.
    fn phase(&self) -> Phase {
        let (leading, workers) = (self.scenario.leading_role(), self.stages.iter());
        let leaders = workers.zip(&self.phases).filter(|it| it.0.0 == leading);
        match leaders.map(|it| *it.1).min().unwrap_or_default() {
            _ if self.signals() > 0 => Phase::RampDown,
            phase => phase.min(Phase::RampDown),
        }
    }

    /// Since the load's time zero.
    fn elapsed(&self) -> Duration {
        (self.control.start.get()).map_or(Duration::ZERO, |&start| self.control.now() - start)
    }

    fn signals(&self) -> usize {
        self.interrupt.load(Ordering::Relaxed)
    }

    /// Before the start there is nothing to close, so one signal is enough.
    fn abandoned(&self) -> bool {
        self.signals() > usize::from(self.control.start.get().is_some())
    }

    fn total(&self, role: Role) -> Option<Measurements> {
        let mut total = None;
        for result in self
            .measured
            .iter()
            .filter(|it| it.last_sample.role == role)
        {
            *total.get_or_insert_default() += &result.measurements;
        }
        total
    }
}
