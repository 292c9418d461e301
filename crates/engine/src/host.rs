//! What a host does besides TCP and UDP: ARP, neighbour discovery, ping, ICMP errors and GTP-U's echo.

use freshet_base::error::Result;
use freshet_base::stats::DropReason;
use freshet_base::timer::Time;
use freshet_tcp::Verdict;
use freshet_wire::arp::Arp;
use freshet_wire::icmp::{Message, Outgoing, Problem, Quote};
use freshet_wire::{Address, Datagram, Ethernet, Key, Mac, Protocol, Template, tunnel};

use crate::device::Device;
use crate::flow::Marks;
use crate::hand_off::HandOff;
use crate::interfaces::{Received, Way};
use crate::neighbours::{Name, Resolver};
use crate::stack::Stack;

type Handled = std::result::Result<(), DropReason>;

/// Keeps a worker's paths in step with its next hops' MAC addresses.
#[derive(Debug, Default)]
pub(crate) struct NextHops {
    resolver: Resolver,
    /// The neighbours' generation that the paths are from.
    generation: u32,
}

impl NextHops {
    /// `Ok(false)` while they are being resolved.
    pub fn readiness(&self, stack: &Stack<impl Device>) -> Result<bool> {
        (self.resolver).outcome(&stack.shared.neighbours, &stack.shared.config().kind)
    }

    #[inline]
    pub fn next_wake(&self) -> Time {
        self.resolver.next_wake()
    }

    /// Takes up changed addresses. The first worker also asks for those that are unknown or in doubt.
    /// Returns whether it sent anything.
    #[inline]
    pub fn tend(&mut self, stack: &mut Stack<impl Device>) -> bool {
        let neighbours = &stack.shared.neighbours;
        if self.generation != neighbours.generation() {
            self.generation = neighbours.generation();
            stack.resources.paths.refresh(neighbours);
        }
        stack.now() >= self.next_wake() && self.ask(stack)
    }

    #[cold]
    fn ask(&mut self, stack: &mut Stack<impl Device>) -> bool {
        // A side that only receives learns of its lost ACKs from the peer's retransmissions.
        let signs = stack.populations.iter().map(|population| {
            let it = &population.stats.counters;
            it.timeouts + it.window_probes + it.keepalive_probes + it.duplicate_segments
        });
        let (neighbours, asks) = (&stack.shared.neighbours, stack.index == 0);
        let Some((from, target)) = self
            .resolver
            .poll(neighbours, asks, signs.sum(), stack.now())
        else {
            return false;
        };
        let Some(way) = stack.interfaces.way_out(from, neighbours) else {
            return false;
        };
        let sent = match target.is_v4() {
            true => send_arp(stack, &way, true, from.address, (Mac::BROADCAST, target)),
            false => send_icmp(
                stack,
                &way,
                &Outgoing::solicitation(&way.link, from.address, target),
            ),
        };
        sent.is_ok()
    }
}

/// Takes a frame for this host that is not TCP's. `index` is its place in the burst.
#[cold]
#[inline(never)]
pub(crate) fn receive<D: Device>(
    stack: &mut Stack<D>,
    hand_off: &mut HandOff<D::Frame>,
    received: &Received,
    index: usize,
) -> Handled {
    let (frame, ethernet) = (received.frame, received.filter.admit(received.frame)?);
    if ethernet.ether_type == Ethernet::ARP {
        return take_arp(stack, received, &frame[ethernet.len..]);
    }
    let (datagram, sender) = (Datagram::parse(frame, &ethernet)?, ethernet.source);
    let (source, destination) = (datagram.source(), datagram.destination());
    let (neighbours, name) = (&stack.shared.neighbours, |it| Name::new(received.id(), it));
    match Message::parse(&datagram)? {
        Message::EchoRequest(echo) => {
            let way = stack
                .interfaces
                .way_back(destination, received, neighbours)?;
            send_icmp(
                stack,
                &way,
                &Outgoing::echo_reply(&way.link, (sender, source), destination, echo),
            )
        }
        Message::Solicitation(..) | Message::Advertisement(..) if !received.has_link() => {
            Err(DropReason::Unsupported)
        }
        Message::Solicitation(target, mac) => {
            let mac = mac.unwrap_or(sender);
            neighbours.learn(name(source), mac);
            let way = stack.interfaces.way_back(target, received, neighbours)?;
            neighbours.meet(name(source), mac, target);
            let asker = (source != Address::default()).then_some((mac, source));
            send_icmp(
                stack,
                &way,
                &Outgoing::advertisement(&way.link, asker, target),
            )
        }
        Message::Advertisement(target, mac) => {
            neighbours.learn(name(target), mac.unwrap_or(sender));
            Ok(())
        }
        Message::Error(problem, quote) => {
            let (problem, quote) = relayed(stack, &datagram, problem, quote)?;
            let key = Key::new(quote.tuple, quote.local, quote.remote);
            let (hash, paths) = (stack.flows.hash(&key), &stack.resources.paths);
            let is_udp = quote.protocol == Protocol::UDP;
            let found = match is_udp {
                true if !stack.has_udp => return Err(DropReason::Unsupported),
                true => stack.flows.find_udp(&key, hash, paths),
                false => stack.flows.find(&key, hash, paths),
            };
            match found {
                Some(id) if is_udp => stack.take_datagram_error(id, problem),
                Some(id) => take_error(stack, id, problem, &quote),
                None if hand_off.pass_error(index, &key, &mut stack.resources) => {}
                None => return Err(DropReason::NoConnection),
            }
            Ok(())
        }
    }
}

/// An error about a tunnel's outer packet, as one about the packet inside (RFC 2003 4.1). Any other stays
/// as it is.
fn relayed(
    stack: &Stack<impl Device>,
    error: &Datagram,
    problem: Problem,
    quote: Quote,
) -> std::result::Result<(Problem, Quote), DropReason> {
    let tunnel = stack
        .interfaces
        .tunnel_at(quote.local, quote.tuple.remote_port);
    let Some(kind) = tunnel.filter(|_| quote.protocol == Protocol::UDP) else {
        return Ok((problem, quote));
    };
    let problem = match problem {
        Problem::TooBig(mtu) => {
            Problem::TooBig(mtu.saturating_sub(kind.overhead(error.is_v6()) as u16))
        }
        Problem::Refused => Problem::HostUnreachable,
        other => other,
    };
    Ok((
        problem,
        Quote::inside(error, kind).ok_or(DropReason::Unsupported)?,
    ))
}

/// Answers a GTP-U peer that checks its path with `request`, which came in `frame`.
#[cold]
pub(crate) fn answer_echo(
    stack: &mut Stack<impl Device>,
    frame: &[u8],
    request: &Datagram,
    sequence: u16,
) -> Handled {
    let (tuple, mut room) = (request.tuple().ok_or(DropReason::Malformed)?, [0; _]);
    let ends = (request.destination(), request.source());
    let template = Template::new(&stack.interfaces.link, Ethernet::source_of(frame), ends, 0);
    let len = tunnel::write_echo_response(&mut room, &template, &tuple, sequence);
    (stack.resources.egress).send(len, |frame| frame.copy_from_slice(&room[..len]))
}

fn take_arp(stack: &mut Stack<impl Device>, received: &Received, bytes: &[u8]) -> Handled {
    let arp = Arp::parse(bytes).ok_or(DropReason::Malformed)?;
    let (neighbours, sender) = (
        &stack.shared.neighbours,
        Name::new(received.id(), arp.sender),
    );
    neighbours.learn(sender, arp.sender_mac);
    if !arp.is_request || arp.sender == arp.target {
        return Ok(());
    }
    let way = stack
        .interfaces
        .way_back(arp.target, received, neighbours)?;
    neighbours.meet(sender, arp.sender_mac, arp.target);
    send_arp(stack, &way, false, arp.target, (arp.sender_mac, arp.sender))
}

fn take_error(stack: &mut Stack<impl Device>, id: u32, problem: Problem, quote: &Quote) {
    let mut it = stack.activate(id);
    it.flow.marks |= Marks::HEARD;
    if let Problem::TooBig(mtu) = problem
        && it.flow.connection.is_in_flight(quote.seq)
    {
        (it.resources.paths).note_mtu(quote.remote, mtu, it.resources.now.time());
    }
    let verdict = it.with_tcp(|connection, cx| connection.handle_icmp(problem, quote.seq, cx));
    if let Verdict::Failed(failure) = verdict {
        it.fail(failure);
    }
    stack.serve(id, false);
}

fn send_arp(
    stack: &mut Stack<impl Device>,
    way: &Way,
    is_request: bool,
    from: Address,
    (mac, to): (Mac, Address),
) -> Handled {
    let arp = Arp {
        is_request,
        sender_mac: way.link.mac,
        sender: from,
        target: to,
    };
    way.send(
        &mut stack.resources.egress,
        Arp::frame_len(&way.link),
        |frame| arp.write(&way.link, mac, frame),
    )
}

fn send_icmp(stack: &mut Stack<impl Device>, way: &Way, message: &Outgoing) -> Handled {
    way.send(&mut stack.resources.egress, message.frame_len(), |frame| {
        message.write(frame)
    })
}
