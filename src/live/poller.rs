//! A pinned thread that polls its workers in turn, and what passes between it and the supervisor.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use freshet_base::error::{Error, Result};
use freshet_base::figures::ratio;
use freshet_base::timer::Time;
use freshet_dpdk::Eal;
use freshet_monitor::sampling::Sample;
use freshet_scenario::{Role, Segment};
use freshet_stats::Phase;

use super::journal::Journal;
use super::task::{Task, TaskResult, TaskSpec};
use super::{cpu_time, cpus};

/// How often a thread pauses its polling, to heed the supervisor and take samples.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_micros(250);
const SECOND: Duration = Duration::from_secs(1);
/// A thread that has done no housekeeping for this long has been kept from running.
const ABSENCE: Duration = Duration::from_millis(20);
/// Ticks are in order within 38 hours, which must span an absence and the longest timer after it.
const LONGEST_ABSENCE: Duration = Duration::from_secs(12 * 3600);

/// An order that is given once.
#[derive(Default)]
pub struct Flag(AtomicBool);

impl Flag {
    pub fn raise(&self) {
        self.0.store(true, Release);
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(Acquire)
    }
}

/// The run's clock, and all that the supervisor has ordered so far.
pub struct Control {
    origin: Instant,
    /// The links are up.
    pub poll: Flag,
    /// The load's time zero.
    pub start: OnceLock<Time>,
    /// Of load, each as the segments from its time on.
    pub changes: Journal<Vec<Segment>>,
    pub close_clients: Flag,
    pub close_servers: Flag,
    pub stop: Flag,
}

impl Control {
    pub fn new() -> Self {
        Self {
            origin: Instant::now(),
            poll: Flag::default(),
            start: OnceLock::new(),
            changes: Journal::new(),
            close_clients: Flag::default(),
            close_servers: Flag::default(),
            stop: Flag::default(),
        }
    }

    /// The monotonic clock, which the vDSO reads without a system call.
    #[inline]
    pub fn now(&self) -> Time {
        Time(self.origin.elapsed().as_nanos() as u64)
    }

    /// Stops every thread when dropped, so that neither an error nor a panic leaves one running.
    pub fn stop_on_drop(&self) -> impl Drop {
        struct Guard<'a>(&'a Flag);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.raise();
            }
        }
        Guard(&self.stop)
    }
}

/// How far a worker has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Building,
    /// Its tables are touched.
    Built,
    /// Its neighbours are resolved.
    Ready,
    Finished,
    /// Finished, and the link model has passed on its frames, or has had time enough to.
    Drained,
}

pub enum Report {
    Reached(usize, Stage, Time),
    Entered(usize, Phase),
    Second(usize, Box<Sample>),
    /// A thread did not run between these times. It comes before the seconds that were missed.
    Absent(Range<Time>),
    /// The share of the load's time in which the thread on this CPU did not run.
    Away(usize, f64),
    Measured(Box<TaskResult>),
    Failed(Error),
}

pub struct Poller<'a> {
    eal: Eal,
    cpu: usize,
    control: &'a Control,
    reports: Sender<Report>,
    /// When the next snapshots are due, once the load has started.
    next_second: Option<Time>,
    /// When it heard of the start, and for how long it had run by then.
    began: Option<(Time, Duration)>,
    /// The changes of load that its workers have not had.
    unread: &'a Journal<Vec<Segment>>,
}

impl<'a> Poller<'a> {
    pub fn new(eal: Eal, cpu: usize, control: &'a Control, reports: Sender<Report>) -> Self {
        Self {
            eal,
            cpu,
            control,
            reports,
            next_second: None,
            began: None,
            unread: &control.changes,
        }
    }

    /// Reports what its workers measured, however they came to stop.
    pub fn run(mut self, specs: Vec<TaskSpec>) {
        let mut tasks = Vec::new();
        self.attempt(|this| this.work(specs, &mut tasks));
        if let Some((then, had_run)) = self.began {
            let ran = cpu_time::of_this_thread().saturating_sub(had_run);
            let share = ratio(ran.as_secs_f64(), (self.control.now() - then).as_secs_f64());
            self.report(Report::Away(self.cpu, (1.0 - share).max(0.0)));
        }
        for task in tasks {
            self.attempt(|this| {
                this.report(Report::Measured(Box::new(task.finish(this.control.now()))));
                Ok(())
            });
        }
    }

    /// Reports the error or the panic that ends `step`. A worker that has panicked is never polled
    /// again: only its counters are read.
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) {
        let ended = catch_unwind(AssertUnwindSafe(|| step(self))).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            Err(Error::Machine(format!(
                "the worker on CPU {} panicked, which is a bug in freshet: {}",
                self.cpu,
                text.unwrap_or("it gave no reason")
            )))
        });
        if let Err(error) = ended {
            self.report(Report::Failed(error));
        }
    }

    fn work(&mut self, specs: Vec<TaskSpec>, tasks: &mut Vec<Task>) -> Result<()> {
        cpus::pin_this_thread(self.cpu)?;
        let _registration = self.eal.register_thread()?;
        for spec in specs {
            tasks.push(Task::new(spec, self.control.now())?);
        }
        for task in tasks.iter() {
            self.report(Report::Reached(task.id, Stage::Built, self.control.now()));
        }
        while !self.control.poll.is_raised() && !self.control.stop.is_raised() {
            std::thread::sleep(4 * HOUSEKEEPING_INTERVAL);
        }
        let mut last_housekeeping = self.control.now();
        while !self.control.stop.is_raised() {
            let now = self.control.now();
            if now - last_housekeeping >= LONGEST_ABSENCE {
                return Err(Error::Machine(format!(
                    "the process was stopped for {} hours, which is more than its timers can span",
                    (now - last_housekeeping).as_secs() / 3600
                )));
            }
            if now - last_housekeeping >= ABSENCE {
                self.report(Report::Absent(last_housekeeping..now));
            }
            last_housekeeping = now;
            self.start_or_sample(tasks, now);
            self.change_load(tasks);
            for task in tasks.iter_mut() {
                self.attend(task, now)?;
            }
            let until = (now + HOUSEKEEPING_INTERVAL).min(self.next_second.unwrap_or(Time::NEVER));
            if !self.poll(tasks, until) {
                // Costs nothing on a core of its own, and lets a peer run on a shared one.
                std::thread::yield_now();
            }
        }
        tasks
            .iter_mut()
            .for_each(|it| it.worker.give_up(self.control.now()));
        Ok(())
    }

    /// The hot loop. Returns whether there was any work.
    fn poll(&self, tasks: &mut [Task], until: Time) -> bool {
        let (mut worked, mut now) = (false, self.control.now());
        while now < until {
            for task in tasks.iter_mut() {
                let began = now;
                let has_worked = task.worker.poll(began);
                now = self.control.now();
                if has_worked {
                    worked = true;
                    task.note_work(began, now);
                }
            }
        }
        worked
    }

    fn start_or_sample(&mut self, tasks: &mut [Task], now: Time) {
        if let (None, Some(&start)) = (self.next_second, self.control.start.get()) {
            tasks.iter_mut().for_each(|it| it.start(start));
            self.next_second = Some(start + SECOND);
            self.began = Some((now, cpu_time::of_this_thread()));
        }
        while let Some(due) = self.next_second {
            let intervals = ((due - now).as_nanos() / HOUSEKEEPING_INTERVAL.as_nanos()) as usize;
            tasks.iter_mut().for_each(|it| it.prepare_sample(intervals));
            if now < due {
                return;
            }
            for task in tasks.iter_mut() {
                self.report(Report::Second(task.id, Box::new(task.sample(now))));
            }
            self.next_second = Some(due + SECOND);
        }
    }

    /// One change at a time, so that a flood of them makes no pause long.
    fn change_load(&mut self, tasks: &mut [Task]) {
        if let Some((segments, rest)) = self.unread.first().filter(|_| self.began.is_some()) {
            (tasks.iter_mut()).for_each(|it| it.worker.change_load(segments));
            self.unread = rest;
        }
    }

    /// Passes on new orders to a worker, and reports how far it has come.
    fn attend(&self, task: &mut Task, now: Time) -> Result<()> {
        let close = match task.role {
            Role::Client => &self.control.close_clients,
            Role::Server => &self.control.close_servers,
        };
        if !task.closing && self.next_second.is_some() && close.is_raised() {
            task.closing = true;
            task.worker.interrupt(now);
        }
        let worker = &task.worker;
        if std::mem::replace(&mut task.phase, worker.phase()) != task.phase {
            self.report(Report::Entered(task.id, task.phase));
        }
        let reached = match task.stage {
            Stage::Built if worker.readiness()? => Some(Stage::Ready),
            Stage::Ready if worker.phase() == Phase::Finished => Some(Stage::Finished),
            Stage::Finished if task.is_drained(now) => Some(Stage::Drained),
            _ => None,
        };
        if let Some(stage) = reached {
            (task.stage, task.since) = (stage, now);
            self.report(Report::Reached(task.id, stage, now));
        }
        Ok(())
    }

    fn report(&self, report: Report) {
        // The supervisor stops listening only if the run could not start.
        let _ = self.reports.send(report);
    }
}
