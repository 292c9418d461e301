//! A request rate: each transaction starts when it is due, on the connection that has waited longest.

use freshet_app::{Application, DatagramApplication, Ending};
use freshet_base::stats::Limit;
use freshet_base::timer::Time;

use super::Stack;
use super::open::LONGEST_WAIT_NANOS;
use crate::device::Device;
use crate::flow::{Marks, Stage};
use crate::pipeline::Active;

/// The most flows that one population tries in one turn.
const MOST_TURNS: u32 = 128;

impl Stage {
    #[inline(always)]
    fn awaits_start(&self) -> bool {
        match self {
            Self::Working(it) => it.awaits_start(),
            Self::Exchange(it) => it.awaits_start(),
            Self::Script(it) => it.awaits_start(),
            _ => false,
        }
    }

    #[inline(always)]
    fn set_age(&mut self, micros: u32) {
        match self {
            Self::Working(it) => it.set_age(micros),
            Self::Exchange(it) => it.set_age(micros),
            Self::Script(it) => it.set_age(micros),
            _ => {}
        }
    }
}

impl<D: Device> Active<'_, D> {
    /// Its application needs a turn. Returns whether that is for a request that is still to fall due.
    #[inline(never)]
    pub fn awaits_request(self) -> bool {
        let waits = self.population.workload.has_request_rate
            && self.resources.ending == Ending::NotYet
            && self.flow.stage.awaits_start();
        if waits {
            (self.resources.idle).push(self.flow.population.into(), self.id);
        }
        waits
    }
}

impl<D: Device> Stack<D> {
    /// Starts a population's requests that are due. An error says what holds the rest back.
    #[inline(never)]
    pub fn start_requests(&mut self, index: usize) -> Result<(), Limit> {
        let now = self.now();
        for _ in 0..MOST_TURNS {
            let requests = self.populations[index].requests.as_ref();
            let Some(due) = requests.map(|it| it.due).filter(|&due| due <= now) else {
                return Ok(());
            };
            self.reserve_new_work()?;
            let id = self.resources.idle.pop(index).ok_or(Limit::ConnectionCap)?;
            if let Some(next) = self.resources.idle.first(index) {
                self.flows.prefetch(next);
            }
            let flow = &mut self.flows[id];
            let is_ours = usize::from(flow.population) == index && flow.marks.contains(Marks::LIVE);
            if !is_ours || !flow.stage.awaits_start() {
                continue;
            }
            let late = ((now.0 - due.0).min(LONGEST_WAIT_NANOS) / 1000) as u32;
            flow.stage.set_age(late);
            self.resources.side.set_lateness(id, late);

            let before = self.populations[index].workload.requests_made();
            self.populations[index].may_request = true;
            self.serve(id, true);
            let population = &mut self.populations[index];
            population.may_request = false;
            if let Some(starts) = &mut population.requests {
                (before..population.workload.requests_made()).for_each(|_| _ = starts.advance());
            }
        }
        Err(Limit::Generator)
    }

    /// When a request is next due that has a flow to take it.
    pub fn next_request(&self) -> Time {
        let populations = self.populations.iter().enumerate();
        let dues = populations.filter_map(|(index, it)| {
            let due = it.requests.as_ref()?.due;
            self.resources.idle.first(index).map(|_| due)
        });
        dues.min().unwrap_or(Time::NEVER)
    }
}
