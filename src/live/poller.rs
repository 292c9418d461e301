//! A pinned thread that polls its workers in turn, and what passes between it and the conductor.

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
use freshet_scenario::Role;
use freshet_stats::Phase;

use super::member::{Assignment, Member, Remains};
use super::{cpu_time, cpus};

/// How often a thread looks up from polling.
const GLANCE: Duration = Duration::from_micros(250);
const SECOND: Duration = Duration::from_secs(1);
/// A thread that has not looked up for this long has been kept from running.
const ABSENCE: Duration = Duration::from_secs(2);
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

/// The run's clock, and all that the conductor has ordered so far.
pub struct Orders {
    origin: Instant,
    /// The links are up.
    pub poll: Flag,
    /// The load's time zero.
    pub start: OnceLock<Time>,
    pub close_clients: Flag,
    pub close_servers: Flag,
    pub stop: Flag,
}

impl Orders {
    pub fn new() -> Self {
        Self {
            origin: Instant::now(),
            poll: Flag::default(),
            start: OnceLock::new(),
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
    Second(usize, Box<Sample>),
    /// A thread did not run between these times. It comes before the seconds that were missed.
    Absent(Range<Time>),
    /// The share of the load's time in which the thread on this CPU did not run.
    Away(usize, f64),
    Measured(Box<Remains>),
    Failed(Error),
}

pub struct Poller<'a> {
    eal: Eal,
    cpu: usize,
    orders: &'a Orders,
    reports: Sender<Report>,
    /// When the next snapshots are due, once the load has started.
    next_second: Option<Time>,
    /// When it heard of the start, and for how long it had run by then.
    began: Option<(Time, Duration)>,
}

impl<'a> Poller<'a> {
    pub fn new(eal: Eal, cpu: usize, orders: &'a Orders, reports: Sender<Report>) -> Self {
        Self {
            eal,
            cpu,
            orders,
            reports,
            next_second: None,
            began: None,
        }
    }

    /// Reports what its workers measured, however they came to stop.
    pub fn run(mut self, assignments: Vec<Assignment>) {
        let mut members = Vec::new();
        self.attempt(|this| this.work(assignments, &mut members));
        if let Some((then, had_run)) = self.began {
            let ran = cpu_time::of_this_thread().saturating_sub(had_run);
            let share = ratio(ran.as_secs_f64(), (self.orders.now() - then).as_secs_f64());
            self.report(Report::Away(self.cpu, (1.0 - share).max(0.0)));
        }
        for member in members {
            self.attempt(|this| {
                this.report(Report::Measured(Box::new(member.finish(this.orders.now()))));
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

    fn work(&mut self, assignments: Vec<Assignment>, members: &mut Vec<Member>) -> Result<()> {
        cpus::pin_this_thread(self.cpu)?;
        let _registration = self.eal.register_thread()?;
        for assignment in assignments {
            members.push(Member::new(assignment, self.orders.now())?);
        }
        for member in members.iter() {
            self.report(Report::Reached(member.id, Stage::Built, self.orders.now()));
        }
        while !self.orders.poll.is_raised() && !self.orders.stop.is_raised() {
            std::thread::sleep(4 * GLANCE);
        }
        let mut last_glance = self.orders.now();
        while !self.orders.stop.is_raised() {
            let now = self.orders.now();
            if now - last_glance >= LONGEST_ABSENCE {
                return Err(Error::Machine(format!(
                    "the process was stopped for {} hours, which is more than its timers can span",
                    (now - last_glance).as_secs() / 3600
                )));
            }
            if now - last_glance >= ABSENCE {
                self.report(Report::Absent(last_glance..now));
            }
            last_glance = now;
            self.start_or_sample(members, now);
            for member in members.iter_mut() {
                self.attend(member, now)?;
            }
            let until = (now + GLANCE).min(self.next_second.unwrap_or(Time::NEVER));
            if !self.poll(members, until) {
                // Costs nothing on a core of its own, and lets a peer run on a shared one.
                std::thread::yield_now();
            }
        }
        members
            .iter_mut()
            .for_each(|it| it.worker.give_up(self.orders.now()));
        Ok(())
    }

    /// The hot loop. Returns whether there was any work.
    fn poll(&self, members: &mut [Member], until: Time) -> bool {
        let (mut worked, mut now) = (false, self.orders.now());
        while now < until {
            for member in members.iter_mut() {
                let began = now;
                let has_worked = member.worker.poll(began);
                now = self.orders.now();
                if has_worked {
                    worked = true;
                    member.note_work(began, now);
                }
            }
        }
        worked
    }

    fn start_or_sample(&mut self, members: &mut [Member], now: Time) {
        if let (None, Some(&start)) = (self.next_second, self.orders.start.get()) {
            members.iter_mut().for_each(|it| it.start(start));
            self.next_second = Some(start + SECOND);
            self.began = Some((now, cpu_time::of_this_thread()));
        }
        while let Some(due) = self.next_second {
            let glances = ((due - now).as_nanos() / GLANCE.as_nanos()) as usize;
            members.iter_mut().for_each(|it| it.prepare_sample(glances));
            if now < due {
                return;
            }
            for member in members.iter_mut() {
                self.report(Report::Second(member.id, Box::new(member.sample(now))));
            }
            self.next_second = Some(due + SECOND);
        }
    }

    /// Passes on new orders to a worker, and reports how far it has come.
    fn attend(&self, member: &mut Member, now: Time) -> Result<()> {
        let close = match member.role {
            Role::Client => &self.orders.close_clients,
            Role::Server => &self.orders.close_servers,
        };
        if !member.closing && self.next_second.is_some() && close.is_raised() {
            member.closing = true;
            member.worker.interrupt(now);
        }
        let worker = &member.worker;
        let reached = match member.stage {
            Stage::Built if worker.readiness()? => Some(Stage::Ready),
            Stage::Ready if worker.phase() == Phase::Finished => Some(Stage::Finished),
            Stage::Finished if member.is_drained(now) => Some(Stage::Drained),
            _ => None,
        };
        if let Some(stage) = reached {
            (member.stage, member.since) = (stage, now);
            self.report(Report::Reached(member.id, stage, now));
        }
        Ok(())
    }

    fn report(&self, report: Report) {
        // The conductor stops listening only if the run could not start.
        let _ = self.reports.send(report);
    }
}
