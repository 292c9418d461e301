//! `rr` over UDP. A request's first byte is a tag, which its response repeats, so that a copy of an
//! earlier response is not taken for the next. Any echo server does that too.

use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Now, Tick};
use freshet_stats::End;

use super::{DatagramApplication, Next, Outlet, fill};
use crate::application::{Context, Ending};
use crate::message::is_pattern;
use crate::workload::{Persistence, Variant};

/// A datagram that begins with a lower byte, as text does, has no tag.
const FIRST_TAG: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    /// It has a message to send.
    Due,
    /// The same, while a client is held back, which is not the peer's latency.
    Paced,
    Hearing,
    Thinking,
    Done,
}

/// Either side.
#[derive(Debug, Clone, Copy)]
#[repr(C, packed)]
pub struct DatagramExchange {
    /// While thinking, the [`Tick`] at which that ends. While paced, the transaction's age. Otherwise
    /// its start.
    clock: u32,
    transactions: u32,
    /// The length of its last message, until that is answered.
    unanswered: u16,
    tag: u8,
    step: Step,
}

impl DatagramExchange {
    #[inline]
    pub fn new(start: Micros, cx: &mut Context) -> Self {
        Self {
            clock: start.0,
            transactions: 0,
            unanswered: 0,
            // The last flow on its tuple may have had a response copied too.
            tag: match cx.workload.is_client {
                true => cx.workload.draw_up_to(u8::MAX.into()) as u8,
                false => 0,
            },
            step: if cx.workload.is_client {
                Step::Due
            } else {
                Step::Hearing
            },
        }
    }

    #[inline(always)]
    fn elapsed(&self, now: &Now) -> u32 {
        now.micros().since(Micros(self.clock))
    }

    #[inline(always)]
    fn send(&mut self, outlet: &mut impl Outlet, cx: &mut Context) {
        let index = cx.workload.pick(Variant {
            persistence: Persistence::Unsaid,
            head_only: false,
        });
        let (salt, message) = (
            cx.workload.next_salt(),
            &cx.workload.messages[usize::from(index)],
        );
        let (len, tag) = (message.len() as usize, self.tag);
        outlet.send(
            len,
            #[inline(always)]
            |out| fill(out, [tag], message, salt),
        );
        cx.count_sent(len);
        (self.step, self.unanswered) = (Step::Hearing, len as u16);
    }

    /// Returns whether it was the flow's last.
    #[inline(always)]
    fn count_transaction(&mut self, cx: &mut Context) -> bool {
        cx.stats.counters.transactions += 1;
        self.transactions = self.transactions.wrapping_add(1).max(1);
        cx.workload.last_request == u64::from(self.transactions)
    }

    #[inline(always)]
    fn request(&mut self, outlet: &mut impl Outlet, ending: Ending, cx: &mut Context) -> Next {
        // A flow that was opened in time still gets its first transaction.
        let is_unused = self.transactions == 0 && !cx.workload.has_request_rate;
        let may_go_on = ending == Ending::NotYet || (is_unused && ending == Ending::Gently);
        match self.step {
            Step::Hearing => return cx.await_answer(self.elapsed(cx.now)),
            _ if !may_go_on && is_unused => return Next::Ended(End::Unfinished),
            Step::Done => return Next::Ended(End::Completed),
            _ if !may_go_on => return Next::Ended(End::Completed),
            Step::Thinking if cx.now.tick().is_before(Tick(self.clock)) => {
                return Next::Until(Tick(self.clock));
            }
            Step::Thinking => (self.step, self.clock) = (Step::Due, cx.now.micros().0),
            Step::Due | Step::Paced => {}
        }
        let is_open = outlet.may_start() && outlet.is_open();
        if is_open == (self.step == Step::Paced) {
            // A start and an age are each the time less the other.
            (self.step, self.clock) = (Step::Paced, self.elapsed(cx.now));
        }
        if !is_open {
            return Next::Turn;
        }
        self.tag = FIRST_TAG | self.tag.wrapping_add(1);
        self.send(outlet, cx);
        cx.workload.requests_made += 1;
        let until = cx.gives_up_at(self.elapsed(cx.now));
        Next::Until(until.unwrap_or_else(|| cx.now.tick_after(1)))
    }

    #[inline(always)]
    fn complete(&mut self, cx: &mut Context) {
        let latency = self.elapsed(cx.now).into();
        cx.stats.latency.first_byte.record(latency);
        cx.stats.latency.transaction.record(latency);
        cx.workload.requests_ended += 1;
        (self.step, self.clock) = match (self.count_transaction(cx), cx.workload.think_micros) {
            (true, _) => (Step::Done, 0),
            (false, 0) => (Step::Due, cx.now.micros().0),
            (false, _) => {
                let pause = cx.workload.next_pause(self.transactions == 1);
                (Step::Thinking, cx.now.tick_after(pause).0)
            }
        };
    }

    #[inline(always)]
    fn respond(&mut self, outlet: &mut impl Outlet, ending: Ending, cx: &mut Context) -> Next {
        let mut is_over = ending != Ending::NotYet;
        if self.step == Step::Due {
            if !outlet.is_open() {
                return Next::Turn;
            }
            self.send(outlet, cx);
            self.clock = cx.now.micros().0;
            is_over |= self.count_transaction(cx);
        }
        let until = cx.gives_up_at(self.elapsed(cx.now)).filter(|_| !is_over);
        until.map_or(Next::Ended(End::Completed), Next::Until)
    }
}

impl DatagramApplication for DatagramExchange {
    #[inline(always)]
    fn on_datagram(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        let (tag, is_client) = (bytes.first().copied().unwrap_or(0), cx.workload.is_client);
        if self.step != Step::Hearing || (is_client && tag >= FIRST_TAG && tag != self.tag) {
            return cx.count_unawaited();
        }
        cx.count_heard(bytes.len(), self.unanswered.into());
        self.unanswered = 0;
        if is_client && !cx.workload.codec.expects_size(bytes.len() as u64) {
            return Err(Failure::BadMessage);
        }
        if cx.workload.verifies() && !is_pattern(1, bytes.get(1..).unwrap_or_default()) {
            return Err(Failure::CorruptData);
        }
        match is_client {
            true => self.complete(cx),
            false => (self.tag, self.step) = (tag, Step::Due),
        }
        Ok(())
    }

    #[inline(always)]
    fn poll(&mut self, outlet: &mut impl Outlet, ending: Ending, cx: &mut Context) -> Next {
        match cx.workload.is_client {
            true => self.request(outlet, ending, cx),
            false => self.respond(outlet, ending, cx),
        }
    }

    #[inline]
    fn on_close(&mut self, cx: &mut Context) {
        if cx.workload.is_client && self.step == Step::Hearing {
            cx.give_up(self.elapsed(cx.now).into(), true);
        }
    }

    fn awaits_start(&self) -> bool {
        self.step == Step::Paced
    }

    fn set_age(&mut self, micros: u32) {
        self.clock = micros;
    }

    fn is_expendable(&self, _: &Context) -> bool {
        self.step == Step::Hearing
    }
}
