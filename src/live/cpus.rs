//! Which CPU each worker runs on.

use freshet_base::error::{Error, Result};
use freshet_base::machine::kernel_list;
use freshet_scenario::{DeviceConfig, DeviceKind, Role};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The process's affinity mask, in order.
pub fn allowed() -> Result<Vec<usize>> {
    let mask = sched_getaffinity(None)
        .map_err(|error| Error::Machine(format!("cannot read the affinity mask: {error}")))?;
    Ok((0..CpuSet::MAX_CPU).filter(|&it| mask.is_set(it)).collect())
}

/// CPUs set aside at boot. They are in no process's mask until it asks, and are the best to ask for.
pub fn isolated() -> Vec<usize> {
    kernel_list("/sys/devices/system/cpu/isolated")
}

pub fn pin_this_thread(cpu: usize) -> Result<()> {
    let mut mask = CpuSet::new();
    mask.set(cpu);
    sched_setaffinity(None, &mask).map_err(|error| {
        Error::Machine(format!(
            "cannot run on CPU {cpu}: {error}. Name another with --cores"
        ))
    })
}

/// For each device, the CPU of each of its workers.
#[derive(Debug, PartialEq, Eq)]
pub struct Placement(Vec<Vec<usize>>);

impl Placement {
    /// `near` gives the CPUs of a device's NUMA node, if it has one.
    pub fn choose(
        devices: &[DeviceConfig],
        allowed: &[usize],
        isolated: &[usize],
        near: impl Fn(&DeviceKind) -> Option<Vec<usize>>,
    ) -> Result<Self> {
        let mut placement = Self(devices.iter().map(|it| it.cores.clone()).collect());
        let unavailable = |cpu: &usize| !allowed.contains(cpu) && !isolated.contains(cpu);
        if let Some(cpu) = placement.cpus().into_iter().find(unavailable) {
            return Err(Error::Machine(format!(
                "CPU {cpu} is not available to this process: give --cores some of {}",
                as_ranges(&[allowed, isolated].concat())
            )));
        }
        let is_loopback = |device: &DeviceConfig| device.kind == DeviceKind::Loopback;
        for (index, device) in devices.iter().enumerate() {
            if !device.cores.is_empty() {
                continue;
            }
            let other_end = devices[..index].iter().position(is_loopback);
            let cpu = match other_end.filter(|_| is_loopback(device)) {
                Some(other) => placement.0[other][0],
                None => {
                    let near = near(&device.kind).unwrap_or_default();
                    placement.least_used(allowed, &near, device.role)
                }
            };
            placement.0[index].push(cpu);
        }
        Ok(placement)
    }

    /// A client starts from the last CPU and a server from the one before, so that two processes
    /// keep apart without knowing of each other. Those that are `near` go first.
    fn least_used(&self, allowed: &[usize], near: &[usize], role: Role) -> usize {
        let (near, far): (Vec<_>, _) = allowed.iter().partition(|cpu| near.contains(cpu));
        let skipped = usize::from(role == Role::Server);
        let candidates = [&near, &far]
            .into_iter()
            .flat_map(|cpus: &Vec<usize>| cpus.iter().rev().cycle().skip(skipped).take(cpus.len()));
        let workers_on = |cpu: &&usize| self.0.iter().flatten().filter(|it| it == cpu).count();
        let best = candidates.min_by_key(workers_on);
        *best.expect("a running process has a CPU")
    }

    pub fn of(&self, device: usize) -> &[usize] {
        &self.0[device]
    }

    /// Each CPU in use, once.
    pub fn cpus(&self) -> Vec<usize> {
        let mut cpus = self.0.concat();
        cpus.sort_unstable();
        cpus.dedup();
        cpus
    }
}

/// In the syntax of `--cores`.
fn as_ranges(cpus: &[usize]) -> String {
    let mut cpus = cpus.to_vec();
    cpus.sort_unstable();
    cpus.dedup();
    let range = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let ranges: Vec<_> = cpus.chunk_by(|a, b| a + 1 == *b).map(range).collect();
    ranges.join(",")
}

#[cfg(test)]
mod tests;
