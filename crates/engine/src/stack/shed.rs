//! Closes the connections that a closed loop has too many of, once its load has been lowered.

use super::Stack;
use crate::device::Device;
use crate::flow::Marks;

/// Slots looked at in one turn.
const BUDGET: u32 = 1024;

impl<D: Device> Stack<D> {
    /// Tells some of a population's excess to leave. Each ends as it would in a ramp-down.
    #[cold]
    pub fn shed(&mut self, index: usize) {
        self.populations[index].workload.runs_as_any = true;
        for _ in 0..BUDGET {
            let population = &mut self.populations[index];
            if population.excess() == 0 || self.resources.egress.room_for_new_work() == 0 {
                return;
            }
            population.last_shed = (population.last_shed + 1) % self.flows.used();
            let (id, flow) = (population.last_shed, &mut self.flows[population.last_shed]);
            if usize::from(flow.population) == index
                && flow.marks & (Marks::LIVE | Marks::LEAVING) == Marks::LIVE
            {
                flow.marks |= Marks::LEAVING;
                population.leaving += 1;
                self.serve(id, false);
            }
        }
    }
}
