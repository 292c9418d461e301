//! Runs a scenario on DPDK devices, in real time.

mod changes;
mod cpu_time;
mod cpus;
mod journal;
mod poller;
mod stall;
mod start_time;
mod supervisor;
mod task;

use std::sync::atomic::AtomicUsize;
use std::time::SystemTime;

use crossbeam::channel::unbounded;
use freshet_base::error::{Error, Result};
use freshet_dpdk::{Eal, Layout, Mbuf, Nic, cpus_near};
use freshet_engine::{Run, memory};
use freshet_monitor::capture::Taps;
use freshet_monitor::sampling::{Observer, Step};
use freshet_scenario::{DeviceConfig, Impairment, Scenario};
use freshet_stats::Outcome;

use self::changes::Changes;
use self::cpus::Placement;
use self::poller::{Control, Poller};
use self::supervisor::Supervisor;
use self::task::TaskSpec;
use crate::control::Desk;

/// A scenario's devices, open until this is dropped.
pub struct Testbed {
    eal: Eal,
    nics: Vec<Nic>,
    placement: Placement,
    devices: Vec<DeviceConfig>,
}

impl Testbed {
    /// Starts DPDK and opens the devices, once in a process.
    pub fn open(scenario: &Scenario) -> Result<Self> {
        let tables = freshet_engine::Plan::new(scenario)?.memory();
        let allowed = cpus::allowed()?;
        let isolated = cpus::isolated();
        let placement = Placement::choose(&scenario.devices, &allowed, &isolated, cpus_near)?;
        let threads = placement.cpus().len();
        let layouts = layouts(scenario, threads);
        layouts.iter().try_for_each(Layout::check)?;

        let mut buffers: u64 = layouts.iter().map(Layout::ring_bytes).sum();
        if !Eal::uses_hugepages(&layouts, &scenario.eal) {
            buffers += Layout::heap_bytes(&layouts);
        }
        memory::check(tables, buffers, threads)?;

        let eal = Eal::start(&layouts, &allowed, &scenario.eal)?;
        Ok(Self {
            eal,
            nics: Nic::open_all(eal, &layouts)?,
            placement,
            devices: scenario.devices.clone(),
        })
    }

    /// Runs a scenario that has the devices that were opened. `interrupt` counts signals: one
    /// closes the connections, and a second ends the run at once. A fault that comes after the
    /// start is in the outcome, with what was measured. Changes of load come to the `desk`.
    pub fn run(
        &mut self,
        scenario: &Scenario,
        interrupt: &AtomicUsize,
        desk: Option<Desk>,
        observer: &mut dyn Observer,
    ) -> Result<Outcome> {
        self.check_devices(scenario)?;
        let (date, control) = (SystemTime::now(), Control::new());
        let run = Run::dated(scenario, date)?;
        memory::check(run.plan().memory(), 0, 0)?;
        observer.step(Step::Tables(run.plan().memory().at_start));
        let specs = self.assign(scenario, &run, &observer.taps());
        let (reports, inbox) = unbounded();
        let mut outcome = std::thread::scope(|scope| {
            let _stop = control.stop_on_drop();
            for (cpu, specs) in specs {
                let poller = Poller::new(self.eal, cpu, &control, reports.clone());
                let thread = std::thread::Builder::new().name(format!("worker-{cpu}"));
                let spawned = thread.spawn_scoped(scope, move || poller.run(specs));
                spawned.map_err(|error| {
                    Error::Machine(format!(
                        "cannot start a worker's thread: {error}. \
                         Raise the limits on processes and memory"
                    ))
                })?;
            }
            // The inbox then closes when the last thread ends.
            drop(reports);
            let changes = Changes::new(scenario, run.plan(), &control.changes, desk);
            Supervisor::new(
                scenario,
                &mut self.nics,
                &control,
                inbox,
                changes,
                interrupt,
                observer,
            )
            .supervise()
        })?;
        (outcome.notes).extend(Nic::audit_all(self.eal, &mut self.nics));
        Ok(outcome)
    }

    fn check_devices(&self, scenario: &Scenario) -> Result<()> {
        let without_room = |device: &DeviceConfig| DeviceConfig {
            room: None,
            ..device.clone()
        };
        let opened = self.devices.iter().map(without_room);
        if opened.eq(scenario.devices.iter().map(without_room)) {
            return Ok(());
        }
        Err(Error::Usage(
            "the devices cannot change from one run to the next: start freshet again".into(),
        ))
    }

    /// The workers of each CPU.
    fn assign(
        &mut self,
        scenario: &Scenario,
        run: &Run,
        taps: &Taps,
    ) -> Vec<(usize, Vec<TaskSpec>)> {
        let cpus = self.placement.cpus().into_iter();
        let mut threads: Vec<_> = cpus.map(|cpu| (cpu, Vec::new())).collect();
        let mut id = 0;
        for (device, nic) in self.nics.iter_mut().enumerate() {
            let assignments = run.assignments::<Mbuf>(device, nic.steering());
            let config = &scenario.devices[device];
            let queues = nic.queues(self.placement.of(device));
            for (worker, (assignment, queue)) in assignments.into_iter().zip(queues).enumerate() {
                let cpu = self.placement.of(device)[worker];
                let thread = threads.iter_mut().find(|thread| thread.0 == cpu);
                thread.expect("every CPU has a thread").1.push(TaskSpec {
                    id,
                    role: config.role,
                    assignment,
                    queue,
                    impair: impairment(config),
                    probe: taps.probe(config.role, device),
                    seed: freshet_sim::stream(scenario.seed, device, worker),
                });
                id += 1;
            }
        }
        threads
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        Nic::close_all(self.eal, &mut self.nics);
    }
}

fn layouts(scenario: &Scenario, threads: usize) -> Vec<Layout> {
    let layout = |device: &DeviceConfig| {
        let held = impairment(device)
            .as_ref()
            .map_or(0, freshet_sim::frames_held);
        Layout::new(device, held, threads)
    };
    scenario.devices.iter().map(layout).collect()
}

/// The most bytes of packet buffers and rings that a scenario's devices take.
pub fn buffer_memory(scenario: &Scenario) -> u64 {
    let workers = scenario.devices.iter().map(DeviceConfig::workers).sum();
    let layouts = layouts(scenario, workers);
    Layout::heap_bytes(&layouts) + layouts.iter().map(Layout::ring_bytes).sum::<u64>()
}

/// One worker's part of the device's.
fn impairment(device: &DeviceConfig) -> Option<Impairment> {
    let whole = device.impair.as_ref()?;
    Some(freshet_sim::share(whole, device.workers()))
}
