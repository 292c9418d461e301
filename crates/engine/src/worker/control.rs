//! Frames that belong to no connection: ARP, neighbour discovery, ping, ICMP errors and resets.

use freshet_base::stats::DropReason;
use freshet_base::timer::Time;
use freshet_scenario::Population;
use freshet_tcp::Verdict;
use freshet_wire::arp::Arp;
use freshet_wire::icmp::{Message, Outgoing, Problem, Quote};
use freshet_wire::{Address, Datagram, Ethernet, Header, Mac, Route, Segment};

use super::lifecycle::End;
use super::{Device, Worker};
use crate::flows::Key;

type Handled = Result<(), DropReason>;

impl<D: Device> Worker<D> {
    /// A next hop's address is never ours, even inside a local block.
    fn check_is_ours(&self, address: Address) -> Handled {
        let is_local = self
            .groups
            .iter()
            .any(|group| group.local.addresses.contains(address));
        match is_local && !self.team.neighbours.contains(address) {
            true => Ok(()),
            false => Err(DropReason::NotForUs),
        }
    }

    /// Stages a frame that nothing would send again, if there is room.
    fn send(&mut self, len: usize, write: impl FnOnce(&mut [u8])) -> Handled {
        if len > self.link.header_len() + usize::from(self.mtu) {
            return Err(DropReason::Unsupported);
        }
        if !self.egress.reserve_one() {
            return Err(DropReason::NoBuffer);
        }
        self.egress.stage(len, write);
        Ok(())
    }

    fn send_arp(&mut self, is_request: bool, from: Address, (mac, to): (Mac, Address)) -> Handled {
        let link = self.link;
        let arp = Arp {
            is_request,
            sender_mac: link.mac,
            sender: from,
            target: to,
        };
        self.send(Arp::frame_len(&link), |frame| arp.write(&link, mac, frame))
    }

    fn send_icmp(&mut self, message: &Outgoing) -> Handled {
        self.send(message.frame_len(), |frame| message.write(frame))
    }

    /// Takes up changed MAC addresses. The first worker also asks for those that are unknown or in
    /// doubt.
    #[inline]
    pub(super) fn tend_neighbours(&mut self, now: Time) -> bool {
        let neighbours = &self.team.neighbours;
        if self.generation != neighbours.generation() {
            self.generation = neighbours.generation();
            self.paths.refresh(neighbours);
        }
        now >= self.next_request() && self.ask_neighbour(now)
    }

    #[cold]
    fn ask_neighbour(&mut self, now: Time) -> bool {
        // A side that only receives learns of its lost ACKs from the peer's retransmissions.
        let signs = self.groups.iter().map(|group| {
            let it = &group.stats.counters;
            it.timeouts + it.window_probes + it.keepalive_probes + it.duplicate_segments
        });
        let (neighbours, asks) = (&self.team.neighbours, self.index == 0);
        let Some((from, target)) = self.resolver.poll(neighbours, asks, signs.sum(), now) else {
            return false;
        };
        let sent = match target.is_v4() {
            true => self.send_arp(true, from, (Mac::BROADCAST, target)),
            false => self.send_icmp(&Outgoing::solicitation(&self.link, from, target)),
        };
        sent.is_ok()
    }

    #[inline]
    pub(super) fn next_request(&self) -> Time {
        self.resolver.next_wake()
    }

    #[cold]
    pub(super) fn handle_arp(&mut self, bytes: &[u8]) -> Handled {
        let arp = Arp::parse(bytes).ok_or(DropReason::Malformed)?;
        self.team.neighbours.learn(arp.sender, arp.sender_mac);
        if !arp.is_request || arp.sender == arp.target {
            return Ok(());
        }
        self.check_is_ours(arp.target)?;
        (self.team.neighbours).meet(arp.sender, arp.sender_mac, arp.target);
        self.send_arp(false, arp.target, (arp.sender_mac, arp.sender))
    }

    /// `index` is the frame's place in the burst.
    #[cold]
    pub(super) fn handle_icmp(
        &mut self,
        frame: &[u8],
        sender: Mac,
        datagram: Datagram,
        index: usize,
        now: Time,
    ) -> Handled {
        let (source, destination) = (datagram.source(frame), datagram.destination(frame));
        match Message::parse(frame, &datagram)? {
            Message::EchoRequest(echo) => {
                self.check_is_ours(destination)?;
                self.send_icmp(&Outgoing::echo_reply(
                    &self.link,
                    (sender, source),
                    destination,
                    echo,
                ))
            }
            Message::Solicitation(target, mac) => {
                let mac = mac.unwrap_or(sender);
                self.team.neighbours.learn(source, mac);
                self.check_is_ours(target)?;
                self.team.neighbours.meet(source, mac, target);
                let asker = (source != Address::default()).then_some((mac, source));
                self.send_icmp(&Outgoing::advertisement(&self.link, asker, target))
            }
            Message::Advertisement(target, mac) => {
                self.team.neighbours.learn(target, mac.unwrap_or(sender));
                Ok(())
            }
            Message::Error(problem, quote) => self.handle_error(problem, &quote, index, now),
        }
    }

    fn handle_error(
        &mut self,
        problem: Problem,
        quote: &Quote,
        index: usize,
        now: Time,
    ) -> Handled {
        let key = Key::new(quote.tuple, quote.local, quote.remote);
        let Some(id) = self.flows.find(&key, self.flows.hash(&key), &self.paths) else {
            let passed = self.pass_error_to_owner(index, &key);
            return if passed {
                Ok(())
            } else {
                Err(DropReason::NoConnection)
            };
        };
        let flow = &mut self.flows[id];
        if let Problem::TooBig(mtu) = problem
            && flow.connection.is_in_flight(quote.seq)
        {
            self.paths.note_mtu(quote.remote, mtu, now);
        }
        let group = &mut self.groups[usize::from(flow.group)];
        let mut cx = group.context(&mut self.pools, &mut self.drops, now);
        if let Verdict::Failed(failure) = flow.connection.handle_icmp(problem, quote.seq, &mut cx) {
            self.end(id, End::Failed(failure), now);
        }
        self.touch(id);
        Ok(())
    }

    /// Drops a segment for no connection, with a reset if it was sent to one of our addresses.
    #[cold]
    pub(super) fn refuse(&mut self, key: &Key, segment: &Segment, frame: &[u8]) -> Handled {
        self.check_is_ours(key.addresses().0)?;
        self.send_reset(key, segment, frame)?;
        Err(DropReason::NoConnection)
    }

    /// That of the population which the tuple fits best.
    fn dscp_of(&self, key: &Key) -> u8 {
        let ((local, remote), tuple) = (key.addresses(), &key.tuple);
        let fit = |it: &&Population| {
            let is_target = it.remote.as_ref().is_some_and(|targets| {
                targets.addresses.contains(remote) && targets.ports.contains(tuple.remote_port)
            });
            let ours = &it.local;
            (
                ours.addresses.contains(local),
                ours.ports.contains(tuple.local_port),
                is_target,
            )
        };
        let all = &self.team.run.scenario.populations;
        let here = self.groups.iter().map(|group| &all[group.index]);
        here.max_by_key(fit).map_or(0, |it| it.dscp)
    }

    #[cold]
    pub(super) fn send_reset(&mut self, key: &Key, segment: &Segment, frame: &[u8]) -> Handled {
        let (Some(header), Some(ethernet)) = (Header::reset_for(segment), Ethernet::parse(frame))
        else {
            return Ok(());
        };
        let (local, remote) = key.addresses();
        let route = Route::new(
            &self.link,
            ethernet.source,
            local,
            remote,
            self.dscp_of(key),
        );
        let len = route.header_len() + header.wire_len();
        self.send(len, |frame| {
            route.write_tcp(frame, &key.tuple, &header, |_| 0)
        })?;
        self.counters.resets_sent += 1;
        Ok(())
    }
}
