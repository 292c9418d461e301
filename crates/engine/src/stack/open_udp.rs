//! New UDP flows: a client's when its load calls for one, and a server's with its first datagram.

use freshet_app::{
    DatagramExchange, DatagramPlayer, Ending, Part, SendQueue, StreamReceiver, StreamSender,
};
use freshet_base::stats::{DropReason, Limit};
use freshet_base::timer::Micros;
use freshet_scenario::{Role, Transport};
use freshet_wire::udp;

use super::lifecycle::Place;
use super::{End, Stack};
use crate::device::Device;
use crate::flow::{Marks, Stage};
use crate::table::Hash;

/// Slots that a full table looks at for a flow that can make way.
const EVICTION_SEARCH: u32 = 64;

impl<D: Device> Stack<D> {
    /// Opens a flow that was due at `start`, and lets it send.
    #[inline(never)]
    pub(super) fn connect_datagrams(
        &mut self,
        population: usize,
        start: Micros,
    ) -> Result<(), Limit> {
        let (conversation, service) = self.populations[population].workload.next_conversation();
        let (key, hash, _) = self
            .find_tuple_for(population, service)
            .ok_or(Limit::Tuples)?;
        let place = Place {
            key: &key,
            hash,
            population,
            first: None,
        };
        let id = self
            .begin_datagrams(&place, start, conversation)
            .ok_or(Limit::ConnectionCap)?;
        self.serve_datagrams(id, false);
        Ok(())
    }

    /// Makes a flow for a datagram that has none.
    #[inline(never)]
    pub fn accept_datagrams(
        &mut self,
        packet: &udp::Packet,
        hash: Hash,
        frame: &[u8],
    ) -> Result<u32, DropReason> {
        let key = &packet.key;
        let Some(population) = self.listener(key, Transport::Udp) else {
            self.way_back(key, frame)?;
            return Err(DropReason::NoConnection);
        };
        let workload = &self.populations[population].workload;
        let conversation =
            workload.named_conversation(Transport::Udp, key.tuple.local_port, packet.label.into());
        let place = Place {
            key,
            hash,
            population,
            first: Some(frame),
        };
        let now = self.resources.now.micros();
        self.begin_datagrams(&place, now, conversation)
            .ok_or(DropReason::TableFull)
    }

    /// With no handshake, it is established from the start.
    fn begin_datagrams(&mut self, place: &Place, start: Micros, conversation: u32) -> Option<u32> {
        let (mut its, id) = self.create(place)?;
        let mut it = its.activate(id);
        it.flow.marks |= Marks::UDP | Marks::ESTABLISHED;
        it.flow.queue = SendQueue::of_label(conversation as u16);
        it.population.stats.counters.connections_established += 1;
        it.resources.established.add();
        it.with_context(|stage, cx| {
            *stage = match cx.workload.part {
                Part::Sender => Stage::Sender(StreamSender::new(cx)),
                Part::Receiver => Stage::Receiver(StreamReceiver::new(cx)),
                Part::Requester | Part::Responder => {
                    Stage::Exchange(DatagramExchange::new(start, cx))
                }
                Part::Player => Stage::Script(DatagramPlayer::new(start, conversation, cx)),
            }
        });
        Some(id)
    }

    /// Frees a server's UDP flow that has no more to do, if it finds one. Nothing closes these, so
    /// they would otherwise fill the table until they fell idle.
    #[cold]
    pub(super) fn evict_datagrams(&mut self) -> Option<()> {
        let may_evict = self.has_udp
            && self.resources.role == Role::Server
            && self.resources.ending == Ending::NotYet;
        let id = (0..EVICTION_SEARCH * u32::from(may_evict)).find_map(|_| {
            self.eviction_hand = (self.eviction_hand + 1) % self.flows.used();
            let id = self.eviction_hand;
            self.activate(id).is_expendable().then_some(id)
        })?;
        self.connections_with(id).end_datagrams(id, End::Completed);
        Some(())
    }
}
