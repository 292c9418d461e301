//! Runs a command line in the simulator, and checks what must hold of every run.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use freshet_base::stats::{Counters, Distribution, Failure};
use freshet_scenario::{Role, Scenario, scenario_from_args};
use freshet_sim::{Injection, Options, Tap};
use freshet_stats::{Measurements, Progress, RequestMeasurements};

use crate::packet::Packet;

pub const SECOND: Duration = Duration::from_secs(1);
pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const MICROSECOND: Duration = Duration::from_micros(1);

pub struct Sim {
    pub scenario: Scenario,
    pub options: Options,
    flags: String,
}

#[derive(Debug, PartialEq)]
pub struct Ran {
    pub client: Measurements,
    pub server: Measurements,
    pub elapsed: Duration,
    pub seconds: Vec<Progress>,
}

/// `freshet sim FLAGS`, with seed 1 unless the flags give another.
pub fn sim(flags: &str) -> Sim {
    let seed = if flags.contains("--seed") {
        ""
    } else {
        "--seed 1"
    };
    from_line(&format!("sim {flags} {seed}"))
}

/// `freshet run FILE --sim`.
pub fn sim_file(toml: &str) -> Sim {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("format = 1\nseed = 1\n{toml}")).unwrap();
    from_line(&format!("run {} --sim", file.path().display()))
}

/// `freshet sim --script FILE FLAGS`.
pub fn sim_script(toml: &str, flags: &str) -> Sim {
    sim_script_with(toml, &[], flags)
}

/// As [`sim_script`], with these files beside the script.
pub fn sim_script_with(toml: &str, files: &[(&str, &[u8])], flags: &str) -> Sim {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in [("script.toml", toml.as_bytes())].iter().chain(files) {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let path = folder.path().join("script.toml");
    let mut it = sim(&format!("--script {} {flags}", path.display()));
    it.flags = format!("{}\n{toml}", it.flags);
    it
}

/// One connection between a client and a server that each have these workload keys of their own.
pub fn sim_sides(client: &str, server: &str) -> Sim {
    sim_file(&format!(
        "load.total = 1
         device = [{{ name = 'client', dev = 'loopback' }}, {{ name = 'server', dev = 'loopback' }}]
         [[population]]
         device = 'client'
         local = '198.18.0.1'
         to = '198.19.0.1:80'
         [population.workload]
         {client}
         [[population]]
         device = 'server'
         listen = '198.19.0.1:80'
         [population.workload]
         {server}"
    ))
}

fn from_line(line: &str) -> Sim {
    let scenario = scenario_from_args(line.split_whitespace());
    Sim {
        scenario: scenario.unwrap_or_else(|error| panic!("{line}: {error}")),
        options: Options::default(),
        flags: line.into(),
    }
}

impl Sim {
    pub fn with(mut self, change: impl FnOnce(&mut Options)) -> Self {
        change(&mut self.options);
        self
    }

    pub fn run(&self) -> Ran {
        self.run_tapped(&mut ())
    }

    /// With every TCP packet, as it was sent.
    pub fn record(&self) -> (Ran, Vec<Packet>) {
        self.record_with(|_, _| Action::Pass)
    }

    /// As [`Sim::record`], while `act` decides what becomes of each packet.
    pub fn record_with(&self, act: impl FnMut(&Packet, &mut [u8]) -> Action) -> (Ran, Vec<Packet>) {
        let mut recorder = Recorder {
            act,
            packets: Vec::new(),
            injections: Vec::new(),
        };
        (self.run_tapped(&mut recorder), recorder.packets)
    }

    pub fn run_tapped(&self, tap: &mut dyn Tap) -> Ran {
        // Shown only if the test fails.
        println!("freshet {}\n{:?}", self.flags, self.options);
        let patience = self.scenario.phases.sustain.unwrap_or_default() + 86400 * SECOND;
        let interrupt = AtomicUsize::new(0);
        let mut seconds = Vec::new();
        let mut progress = |progress: &Progress| {
            interrupt.fetch_add(usize::from(progress.elapsed > patience), Ordering::Relaxed);
            if seconds.len() < 1000 {
                seconds.push(*progress);
            }
        };
        let run = freshet_sim::run_with(
            &self.scenario,
            &self.options,
            tap,
            &interrupt,
            &mut progress,
        );
        let freshet_sim::Audited { outcome, audit } = run.unwrap();
        assert!(!outcome.interrupted, "the run never ended");
        assert_eq!(outcome.notes, [""; 0]);
        assert_eq!(audit, Ok(()));
        let ran = Ran {
            client: outcome.client.unwrap(),
            server: outcome.server.unwrap(),
            elapsed: outcome.elapsed,
            seconds,
        };
        check_books(&ran.client);
        check_books(&ran.server);
        ran
    }
}

fn check_books(side: &Measurements) {
    let all = &side.all.counters;
    let ended = all.connections_completed + all.connections_failed;
    assert_eq!(all.connections_opened, ended + all.connections_open());
    assert_eq!(all.connections_failed, side.all.failures.total());
    assert!(all.connections_established <= all.connections_opened);
    assert!(side.connections_peak <= all.connections_established);
    let mut parts = Counters {
        packets_sent: all.packets_sent,
        packets_received: all.packets_received,
        packets_received_bytes: all.packets_received_bytes,
        packets_handed_off: all.packets_handed_off,
        ..Counters::default()
    };
    for population in side.populations.values() {
        parts += &population.counters;
    }
    assert_eq!(parts.connections_opened, all.connections_opened);
    assert_eq!(parts.goodput_bytes(), all.goodput_bytes());
}

impl Ran {
    /// The client's.
    pub fn totals(&self) -> &Counters {
        &self.client.all.counters
    }

    pub fn served(&self) -> &Counters {
        &self.server.all.counters
    }

    /// The client opened `count` connections and completed them all.
    #[track_caller]
    pub fn assert_completed(&self, count: u64) {
        assert_eq!(failures(&self.client), []);
        assert_eq!(self.totals().connections_opened, count);
        assert_eq!(self.totals().connections_completed, count);
    }

    /// The client's figures for the transactions of this name.
    pub fn named(&self, run: &Sim, name: &str) -> &RequestMeasurements {
        named(&self.client, run, Role::Client, name)
    }

    pub fn served_named(&self, run: &Sim, name: &str) -> &RequestMeasurements {
        named(&self.server, run, Role::Server, name)
    }

    /// The client's rate in the sustain phase.
    pub fn per_second(&self, count: impl Fn(&Counters) -> u64) -> f64 {
        count(&self.client.sustain.counters) as f64 / self.client.sustain.span.as_secs_f64()
    }
}

/// Of a pair, whose populations are in the order of their roles.
fn named<'a>(side: &'a Measurements, run: &Sim, role: Role, name: &str) -> &'a RequestMeasurements {
    let names = &run.scenario.populations[role as usize].workload.named;
    let place = names.iter().position(|it| it.name == name).expect(name);
    &side.populations[&(role as usize)].requests[place]
}

pub fn millis_at(latency: &Distribution, quantile: f64) -> f64 {
    latency.histogram().value_at_quantile(quantile) as f64 / 1000.0
}

/// The reasons for which a side's connections failed, each with its count.
pub fn failures(side: &Measurements) -> Vec<(Failure, u64)> {
    side.all.failures.iter().filter(|it| it.1 > 0).collect()
}

#[track_caller]
pub fn assert_near(measured: f64, expected: f64, share: f64) {
    assert!(
        (measured - expected).abs() <= expected * share,
        "{measured} is not within {share} of {expected}"
    );
}

pub enum Action {
    Pass,
    Drop,
    /// Drop it, and send this frame back.
    Bounce(Vec<u8>),
    /// Pass it, and add these.
    Add(Vec<Injection>),
}

struct Recorder<A> {
    act: A,
    packets: Vec<Packet>,
    injections: Vec<Injection>,
}

impl<A: FnMut(&Packet, &mut [u8]) -> Action> Tap for Recorder<A> {
    fn sent(&mut self, at: Duration, from: Role, frame: &mut [u8]) -> bool {
        let Some(packet) = Packet::parse(at, from, frame) else {
            return true;
        };
        self.packets.push(packet);
        match (self.act)(&packet, frame) {
            Action::Pass => true,
            Action::Drop => false,
            Action::Bounce(frame) => {
                let (at, to) = (at + 20 * MICROSECOND, from);
                self.injections.push(Injection { at, to, frame });
                false
            }
            Action::Add(injections) => {
                self.injections.extend(injections.into_iter().rev());
                true
            }
        }
    }

    fn inject(&mut self) -> Option<Injection> {
        self.injections.pop()
    }
}
