//! The one way that a packet takes through a worker, whatever its family, preset or peer.
//!
//! 1. [`burst`] parses each frame once, groups the segments of a flow into a *run*, and starts
//!    loading their flows.
//! 2. [`runs`] finds each run's flow and population.
//! 3. [`input`] gives TCP the run's segments, and the application their data.
//! 4. [`output`] polls the application, and takes from TCP what the flow may send.
//! 5. [`emit`] writes those segments into frames, from the path's header template.
//! 6. [`Connections::settle`](crate::stack::Connections::settle) sets the flow's timer, or retires it.
//!
//! A timer, and a turn from a ready queue, join at step 4. UDP has no steps of TCP's, and takes a
//! [shorter way](datagrams). With [TLS](tls), steps 3 and 4 reach the application through its layer.
//!
//! For a predicted segment, steps 2 to 5 are one loop. For the rest, steps 3 to 5 are inlined into a
//! few functions that [`Active::call`] makes. So each copy is compiled for the CPU, and for what is
//! known where it is used.

mod burst;
mod datagrams;
mod emit;
mod input;
mod output;
mod runs;
mod tls;

use freshet_app::{Application, Conditions, Ending, Layers, Socket};
use freshet_tcp::Connection;
use freshet_tls::Endpoint;

pub(crate) use self::burst::Ingress;
pub(crate) use self::emit::{headers_of, write_frame};
pub(crate) use self::output::Next;
use super::device::Device;
use super::flow::{Flow, Marks};
use super::population::Population;
use super::stack::Resources;

type Lent<'a, A> = (&'a mut A, Socket<'a>, freshet_app::Context<'a>);

/// The flow in hand, with all that it needs in order to act.
pub(crate) struct Active<'a, D: Device> {
    pub id: u32,
    pub flow: &'a mut Flow,
    pub population: &'a mut Population,
    pub resources: &'a mut Resources<D>,
}

impl<D: Device> Active<'_, D> {
    /// For a call that is not inlined. Only the copy then has to be built in memory.
    #[inline(always)]
    pub fn copy(&mut self) -> Active<'_, D> {
        Active {
            id: self.id,
            flow: self.flow,
            population: self.population,
            resources: self.resources,
        }
    }

    /// Runs `work` as a function of its own, in the copy that suits the CPU.
    #[inline(always)]
    fn call<A, R>(self, argument: A, work: impl FnOnce(Active<D>, A) -> R) -> R {
        self.resources.cpu.call(
            self.flow,
            self.population,
            self.resources,
            argument,
            self.id,
            #[inline(always)]
            |flow, population, resources, argument, id| {
                let it = Active {
                    id,
                    flow,
                    population,
                    resources,
                };
                work(it, argument)
            },
        )
    }

    /// What its application may do, where pacing says whether it `may_start`. Only the code for any
    /// application has flows that are to leave, or that wait for a request to fall due.
    #[inline(always)]
    fn conditions<A: Application>(&self, may_start: bool) -> Conditions {
        let is_leaving = A::IS_ANY && self.flow.marks.contains(Marks::LEAVING);
        Conditions {
            ending: match is_leaving {
                true => self.resources.ending.max(Ending::Gently),
                false => self.resources.ending,
            },
            may_start: may_start && (!A::IS_ANY || self.population.may_request),
        }
    }

    /// Makes a call on its TCP that delivers no data.
    #[inline(always)]
    pub fn with_tcp<R>(
        &mut self,
        call: impl FnOnce(&mut Connection, &mut freshet_tcp::Context) -> R,
    ) -> R {
        let mut cx = freshet_tcp::Context {
            now: &self.resources.now,
            profile: &self.population.profile,
            pools: &mut self.resources.pools,
            counters: &mut self.population.stats.counters,
            rtt: &mut self.population.stats.latency.rtt,
            drops: &mut self.resources.drops,
        };
        call(&mut self.flow.connection, &mut cx)
    }

    /// Makes a call on its application, if it has one and that is an `A`.
    #[inline(always)]
    pub fn with_application<A: Application, R>(
        &mut self,
        call: impl FnOnce(&mut A, &mut Socket, &mut freshet_app::Context) -> R,
    ) -> Option<R> {
        let ((session, mut socket, mut cx), ..) = self.lend::<A>()?;
        Some(call(session, &mut socket, &mut cx))
    }

    /// What such a call is lent, and then any TLS of its worker's and of its population's.
    #[inline(always)]
    fn lend<A: Application>(
        &mut self,
    ) -> Option<(Lent<'_, A>, Option<&mut Layers>, Option<&Endpoint>)> {
        let (it, population) = (&mut *self.resources, &mut *self.population);
        let session = self.flow.stage.application::<A>()?;
        let socket = Socket {
            connection: &mut self.flow.connection,
            queue: &mut self.flow.queue,
            pool: &mut it.extents,
            flow: self.id,
        };
        let cx = freshet_app::Context {
            now: &it.now,
            workload: &mut population.workload,
            stats: &mut population.stats,
            scratch: &mut it.pools.bytes,
            side: &mut it.side,
            flow: self.id,
        };
        Some((
            (session, socket, cx),
            it.tls.as_deref_mut(),
            population.tls.as_deref(),
        ))
    }

    #[inline(always)]
    pub fn socket(&mut self) -> Socket<'_> {
        Socket {
            connection: &mut self.flow.connection,
            queue: &mut self.flow.queue,
            pool: &mut self.resources.extents,
            flow: self.id,
        }
    }
}

#[cfg(test)]
mod tests;
