//! Frames that belong to no connection: ARP, neighbour discovery, ping, ICMP errors and resets.

use super::lifecycle::End;
use super::{Device, Worker};
use crate::engine::flows::Key;
use crate::stats::DropReason;
use crate::tcp::Verdict;
use crate::timer::Time;
use crate::wire::arp::Arp;
use crate::wire::icmp::{Message, Outgoing, Problem, Quote};
use crate::wire::{Address, Datagram, Ethernet, Header, Mac, Route, Segment};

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

    /// Takes up changed MAC addresses. The first worker also asks for the unknown ones.
    #[inline]
    pub(super) fn tend_neighbours(&mut self, now: Time) -> bool {
        let neighbours = &self.team.neighbours;
        if self.generation != neighbours.generation() {
            self.generation = neighbours.generation();
            self.paths.refresh(neighbours);
        }
        if self.next_request() > now {
            return false;
        }
        let Some((from, target)) = self.resolver.poll(neighbours, now) else {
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
        match self.index == 0 && !self.team.neighbours.are_resolved() {
            true => self.resolver.next_wake(),
            false => Time::NEVER,
        }
    }

    #[cold]
    pub(super) fn handle_arp(&mut self, bytes: &[u8]) -> Handled {
        let arp = Arp::parse(bytes).ok_or(DropReason::Malformed)?;
        self.team.neighbours.learn(arp.sender, arp.sender_mac);
        if !arp.is_request || arp.sender == arp.target {
            return Ok(());
        }
        self.check_is_ours(arp.target)?;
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
            self.end(id, End::Failed(failure));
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

    #[cold]
    pub(super) fn send_reset(&mut self, key: &Key, segment: &Segment, frame: &[u8]) -> Handled {
        let (Some(header), Some(ethernet)) = (Header::reset_for(segment), Ethernet::parse(frame))
        else {
            return Ok(());
        };
        let (local, remote) = key.addresses();
        let route = Route::new(&self.link, ethernet.source, local, remote, 0);
        let len = route.header_len() + header.wire_len();
        self.send(len, |frame| {
            route.write_tcp(frame, &key.tuple, &header, |_| 0)
        })?;
        self.counters.resets_sent += 1;
        Ok(())
    }
}
