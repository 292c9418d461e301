//! Turns for the flows that wait in the ready queues.

use freshet_base::timer::Time;

use super::Stack;
use crate::device::Device;
use crate::flow::Marks;
use crate::population::Population;

/// How far down a ready queue flows are loaded ahead of their turn.
const LOOK_AHEAD: u32 = 8;
/// The most turns for one population at a time. A turn may send nothing, so room alone would not
/// end them.
const MOST_TURNS: u32 = 128;

impl<D: Device> Stack<D> {
    #[inline]
    pub fn has_waiting_senders(&self) -> bool {
        !self.resources.queues.are_empty()
    }

    /// Comes before any flow acts in a turn.
    #[inline]
    pub fn begin_pacing(&mut self) {
        let (now, is_paced) = (self.now(), self.is_paced);
        let paced = self.populations.iter_mut().take_while(|_| is_paced);
        for (pacer, counters, requests) in paced.filter_map(Population::pacing) {
            pacer.begin_turn(counters, requests, now);
        }
    }

    /// When pacing next lets a waiting flow send, or has its account to put right.
    pub fn next_turn(&self) -> Time {
        let all = |if_any: bool| self.populations.iter().take_while(move |_| if_any);
        let waiting = all(self.has_waiting_senders()).filter(|it| !it.ready.is_empty());
        let batches = all(self.is_paced).filter_map(|it| Some(it.pacer.as_ref()?.batch_ends_at()));
        let wakes = waiting.map(Population::paced_until).chain(batches);
        wakes.min().unwrap_or(Time::NEVER)
    }

    /// Gives waiting flows their turns, for as long as there is room and pacing allows. Returns
    /// whether any had one.
    #[inline]
    pub fn serve_waiting(&mut self) -> bool {
        self.has_waiting_senders()
            && self.resources.cpu.run(
                #[inline(always)]
                || self.give_turns(),
            )
    }

    #[inline(always)]
    fn give_turns(&mut self) -> bool {
        let (mut busy, now) = (false, self.now());
        for index in self.populations_in_turn() {
            for _ in 0..self.populations[index].ready.len().min(MOST_TURNS) {
                let (population, it) = (&mut self.populations[index], &mut self.resources);
                let has_room = it.egress.room_for_new_work() > 0 && it.egress.reserve_one();
                if !has_room || now < population.paced_until() {
                    break;
                }
                if let Some(soon) = it.queues.peek(&population.ready, LOOK_AHEAD) {
                    self.flows.prefetch(soon);
                }
                let Some(id) = it.queues.pop(&mut population.ready) else {
                    break;
                };
                self.flows[id].marks -= Marks::QUEUED;
                self.serve(id, true);
                busy = true;
            }
        }
        busy
    }
}
