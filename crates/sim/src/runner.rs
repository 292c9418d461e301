//! A whole run in virtual time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use freshet_base::error::{Error, Result};
use freshet_base::timer::Time;
use freshet_monitor::sampling::{Observer, Seconds};
use freshet_scenario::{DeviceKind, Level, LoadCurve, Role, Scenario};
use freshet_stats::{Outcome, Phase};

use super::network::Network;
use super::options::{Options, Tap};

const SECOND: Duration = Duration::from_secs(1);
const STUCK: &str = "the run was ended because nothing more could happen: its connections were \
                     waiting with no timer running, which tcp.keepalive or --duration would bound";

/// A finished run, with what only a test wants of it.
#[derive(Debug)]
pub struct Audited {
    pub outcome: Outcome,
    /// Whether every pool, flow table and wheel was whole at the end.
    pub audit: std::result::Result<(), String>,
}

/// Runs a client and a server over the modelled link. `interrupt` counts signals: one closes the
/// connections, and a second ends the run at once.
pub fn run(
    scenario: &Scenario,
    interrupt: &AtomicUsize,
    observer: &mut dyn Observer,
) -> Result<Outcome> {
    let options = Options::default();
    let mut tap = ();
    let mut runner = Runner::new(scenario, &options, &mut tap, interrupt, observer)?;
    runner.run()?;
    Ok(runner.finish())
}

/// As [`run`], for tests.
pub fn run_with(
    scenario: &Scenario,
    options: &Options,
    tap: &mut dyn Tap,
    interrupt: &AtomicUsize,
    observer: &mut dyn Observer,
) -> Result<Audited> {
    let mut runner = Runner::new(scenario, options, tap, interrupt, observer)?;
    runner.run()?;
    Ok(Audited {
        audit: runner.network.audit(),
        outcome: runner.finish(),
    })
}

struct Runner<'a> {
    network: Network<'a>,
    interrupt: &'a AtomicUsize,
    observer: &'a mut dyn Observer,
    seconds: Seconds<'a>,
    next_second: Time,
    curve: LoadCurve,
    /// Those still to be made.
    changes: &'a [(Duration, Level)],
    /// The clients have been told to close.
    closing: bool,
    notes: Vec<String>,
}

impl<'a> Runner<'a> {
    fn new(
        scenario: &'a Scenario,
        options: &'a Options,
        tap: &'a mut dyn Tap,
        interrupt: &'a AtomicUsize,
        observer: &'a mut dyn Observer,
    ) -> Result<Self> {
        if (scenario.devices.iter()).any(|device| device.kind != DeviceKind::Loopback) {
            return Err(Error::Usage(
                "the simulator has no real devices: set each `dev` to \"loopback\"".into(),
            ));
        }
        Ok(Self {
            network: Network::new(scenario, options, tap, observer)?,
            interrupt,
            observer,
            seconds: Seconds::new(scenario),
            next_second: Time::NEVER,
            curve: LoadCurve::of(scenario),
            changes: &options.changes,
            closing: false,
            notes: Vec::new(),
        })
    }

    fn run(&mut self) -> Result<()> {
        while !self.is_ready()? {
            if self.signals() > 0 {
                return Ok(());
            }
            self.network.step(self.network.next_event());
        }
        self.network.start();
        self.observer.started();
        self.next_second = self.network.now() + SECOND;
        self.advance_until(Time::NEVER, |network| {
            phase(network, Role::Client) == Phase::Finished
        });
        // After a second signal, this is what ends the sustain phase.
        self.network.interrupt(Role::Client);
        let deadline = self.network.delivery_deadline();
        self.advance_until(deadline, |network| network.has_delivered(Role::Client));
        self.network.interrupt(Role::Server);
        self.advance_until(Time::NEVER, |network| {
            phase(network, Role::Server) == Phase::Finished
        });
        Ok(())
    }

    fn is_ready(&self) -> Result<bool> {
        let sides = [Role::Client, Role::Server].into_iter();
        let mut workers = sides.flat_map(|role| self.network.workers(role));
        workers.try_fold(true, |ready, worker| Ok(worker.readiness()? && ready))
    }

    fn signals(&self) -> usize {
        self.interrupt.load(Ordering::Relaxed)
    }

    fn advance_until(&mut self, deadline: Time, done: impl Fn(&Network) -> bool) {
        while !done(&self.network) && self.network.now() < deadline && self.signals() < 2 {
            let next = self.network.next_event().min(deadline);
            if let [(at, level), later @ ..] = self.changes
                && *at <= self.network.elapsed() + (next.min(self.next_second) - self.network.now())
            {
                self.network.change_load(&self.curve.change(*at, level));
                self.seconds.change_load(*at, level);
                self.changes = later;
            } else if !self.closing && (self.signals() > 0 || next == Time::NEVER) {
                self.notes
                    .extend((self.signals() == 0).then(|| STUCK.into()));
                self.closing = true;
                self.network.interrupt(Role::Client);
            } else if next == Time::NEVER {
                return;
            } else if next < self.next_second {
                self.network.step(next);
            } else {
                self.report();
            }
        }
    }

    /// A second's totals leave out what happens at the instant that it ends.
    fn report(&mut self) {
        let network = &mut self.network;
        network.wait_until(self.next_second);
        self.next_second = self.next_second + SECOND;
        for (worker, sample) in network.samples().into_iter().enumerate() {
            self.seconds.add(worker, sample, self.observer);
        }
    }

    fn finish(mut self) -> Outcome {
        let (interrupted, elapsed) = (self.signals() > 0, self.network.elapsed());
        self.network.give_up();
        let (samples, traces) = (self.network.samples(), self.network.take_traces());
        let [client, server] = self.network.finish();
        Outcome {
            interrupted,
            elapsed,
            client: Some(client),
            server: Some(server),
            notes: self.notes,
            series: self.seconds.finish(&samples, elapsed, self.observer),
            traces,
            ..Outcome::default()
        }
    }
}

/// That of the side's slowest worker.
fn phase(network: &Network, role: Role) -> Phase {
    let phases = network.workers(role).map(|worker| worker.phase());
    phases.min().unwrap_or(Phase::Finished)
}
