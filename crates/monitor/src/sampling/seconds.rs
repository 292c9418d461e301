//! Joins the workers' samples into a record for each second.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use freshet_base::figures::ratio;
use freshet_base::stats::{Reason, Tally};
use freshet_scenario::{Latency, Level, LoadCurve, Role, Scenario};
use freshet_stats::{Phase, Progress, Second, Series, SideSecond};

use super::latency::{self, Counts, History, KINDS};
use super::requests::Place;
use super::{Observer, Sample, Totals, asked};

pub struct Seconds<'a> {
    scenario: &'a Scenario,
    curve: LoadCurve,
    /// For each worker, its samples from the next second to be joined on.
    waiting: Vec<VecDeque<Sample>>,
    /// For each worker, of each kind of latency and of each name.
    histories: Vec<([History; KINDS], BTreeMap<Place, History>)>,
    /// For each role, the latencies that no record has yet, by kind and by name.
    news: [([Counts; KINDS], BTreeMap<&'a str, Counts>); 2],
    /// The whole seconds that have a record, and the totals at the end of the last.
    recorded: u64,
    earlier: Vec<Totals>,
    series: Series,
}

impl<'a> Seconds<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let workers = scenario.devices.iter().map(|it| it.workers()).sum();
        Self {
            scenario,
            curve: LoadCurve::of(scenario),
            waiting: vec![VecDeque::new(); workers],
            histories: vec![Default::default(); workers],
            news: Default::default(),
            recorded: 0,
            earlier: Totals::at_start(scenario),
            series: Series::default(),
        }
    }

    /// The load has been changed from `at` on.
    pub fn change_load(&mut self, at: Duration, level: &Level) {
        self.curve.change(at, level);
    }

    /// Takes a worker's sample of its next whole second. If that completes a second of the run, it
    /// tells `observer` and returns the totals.
    pub fn add(
        &mut self,
        worker: usize,
        sample: Sample,
        observer: &mut dyn Observer,
    ) -> Option<Progress> {
        self.waiting[worker].push_back(sample);
        if self.waiting.iter().any(VecDeque::is_empty) {
            return None;
        }
        let samples: Vec<_> = (self.waiting.iter_mut().filter_map(VecDeque::pop_front)).collect();
        (samples.iter().enumerate()).for_each(|(worker, it)| self.take_latencies(worker, it));
        // What happens while the last frames cross belongs to the last record.
        if samples.iter().all(|it| it.phase == Phase::Finished) {
            return None;
        }
        let leading = self.scenario.leading_role();
        let leaders = samples.iter().filter(|it| it.role == leading);
        let phase = leaders.map(|it| it.phase).min()?.min(Phase::RampDown);
        self.record(&samples, 1.0, phase, observer);
        let side = |role| self.earlier.iter().find(|it| it.role == role);
        let progress = Progress {
            elapsed: Duration::from_secs(self.recorded),
            phase,
            client: side(Role::Client).map(Totals::snapshot),
            server: side(Role::Server).map(Totals::snapshot),
        };
        observer.progress(&progress);
        Some(progress)
    }

    /// Adds the last record, from every worker's last sample, and returns the series.
    pub fn finish(
        mut self,
        samples: &[Sample],
        elapsed: Duration,
        observer: &mut dyn Observer,
    ) -> Vec<Second> {
        for (worker, last) in samples.iter().enumerate() {
            let unjoined = std::mem::take(&mut self.waiting[worker]);
            (unjoined.iter().chain([last])).for_each(|it| self.take_latencies(worker, it));
        }
        let span = elapsed.saturating_sub(Duration::from_secs(self.recorded));
        self.record(samples, span.as_secs_f64(), Phase::Finished, observer);
        self.series.finish()
    }

    fn take_latencies(&mut self, worker: usize, sample: &Sample) {
        let (kinds, places) = &mut self.histories[worker];
        let (by_kind, by_name) = &mut self.news[sample.role as usize];
        for (kind, copy) in &sample.latencies {
            kinds[*kind].advance(copy, &mut by_kind[*kind]);
        }
        for request in &sample.requests {
            if let Some(copy) = &request.latency {
                let (index, place) = request.place;
                let name = &self.scenario.populations[index].workload.named[place].name;
                let history = places.entry(request.place).or_default();
                history.advance(copy, by_name.entry(name).or_default());
            }
        }
    }

    fn record(&mut self, samples: &[Sample], span: f64, phase: Phase, observer: &mut dyn Observer) {
        let (scenario, from) = (self.scenario, Duration::from_secs(self.recorded));
        self.recorded += 1;
        let mut second = Second {
            second: self.recorded,
            span,
            phase,
            ..Second::default()
        };
        let mut totals = Totals::at_start(scenario);
        for (now, earlier) in totals.iter_mut().zip(&self.earlier) {
            let role = now.role;
            (samples.iter().filter(|it| it.role == role)).for_each(|it| now.add(it, scenario));
            now.latencies = earlier.latencies.clone();
            let mut side = difference(now, earlier);
            let (mut by_kind, mut by_name) = std::mem::take(&mut self.news[role as usize]);
            for ((name, now), earlier) in now.requests.iter_mut().zip(earlier.requests.values()) {
                let mut news = by_name.remove(name.as_str()).unwrap_or_default();
                let gained = now.advance(earlier, &mut news);
                side.requests.extend(gained.map(|it| (name.clone(), it)));
            }
            let kinds = Latency::reported(now.has_udp, now.has_tls);
            for ((name, buckets), kind) in now.latencies.iter_mut().zip(kinds) {
                let news = &mut by_kind[kind as usize];
                news.iter().for_each(|it| buckets.add(it.0, it.1));
                let percentiles = latency::percentiles(news);
                (side.latency_us).extend(percentiles.map(|it| (name.to_string(), it)));
            }
            if role == scenario.leading_role() {
                let until = from + Duration::from_secs_f64(span);
                side.asked = asked::between(&self.curve, from, until, phase);
            }
            match role {
                Role::Client => second.client = Some(side),
                Role::Server => second.server = Some(side),
            }
        }
        observer.second(&second, &totals);
        self.series.push(&second);
        self.earlier = totals;
    }
}

fn difference(now: &Totals, earlier: &Totals) -> SideSecond {
    let busy = now.busy.iter().enumerate().map(|(worker, now)| {
        let earlier = earlier.busy.get(worker).copied().unwrap_or_default();
        let [worked, all] = [(now.0, earlier.0), (now.1, earlier.1)]
            .map(|(now, earlier)| now.saturating_sub(earlier).as_secs_f64());
        (ratio(worked, all).min(1.0) * 1e4).round() / 1e4
    });
    SideSecond {
        counters: &now.counters - &earlier.counters,
        established: now.established,
        drops: growth(&now.drops, &earlier.drops),
        failures: growth(&now.failures, &earlier.failures),
        busy: busy.collect(),
        tls: now.all_tls().since(&earlier.all_tls()),
        ..SideSecond::default()
    }
}

fn growth<R: Reason, const N: usize>(
    now: &Tally<R, N>,
    earlier: &Tally<R, N>,
) -> BTreeMap<String, u64> {
    let grown = now
        .iter()
        .filter(|&(reason, count)| count > earlier[reason]);
    (grown.map(|(reason, count)| (reason.name().into(), count - earlier[reason]))).collect()
}

#[cfg(test)]
mod tests;
