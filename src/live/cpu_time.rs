//! How much of a polling thread's time was not its own.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The time for which the calling thread has run.
pub fn of_this_thread() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

/// The time that each CPU has spent in softirqs, where the kernel tells it.
#[derive(Debug, Default)]
pub struct Softirqs(Vec<(usize, Duration)>);

impl Softirqs {
    pub fn read() -> Self {
        let text = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        Self::parse(&text, rustix::param::clock_ticks_per_second())
    }

    /// The format is that of proc_stat(5).
    fn parse(text: &str, ticks_per_second: u64) -> Self {
        let cpus = text.lines().filter_map(|line| {
            let mut fields = line.split_whitespace();
            let cpu = fields.next()?.strip_prefix("cpu")?.parse().ok()?;
            let ticks: u64 = fields.nth(6)?.parse().ok()?;
            let millis = ticks.checked_mul(1000)?.checked_div(ticks_per_second)?;
            Some((cpu, Duration::from_millis(millis)))
        });
        Self(cpus.collect())
    }

    pub fn since(&self, earlier: &Self, cpu: usize) -> Duration {
        let of = |all: &Self| all.0.iter().find(|it| it.0 == cpu).map(|it| it.1);
        let both = of(self).zip(of(earlier));
        both.map_or(Duration::ZERO, |(now, then)| now.saturating_sub(then))
    }
}

#[cfg(test)]
mod tests;
