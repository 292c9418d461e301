//! A population's workload, made ready for one worker to run.

mod loading;

use std::sync::Arc;
use std::time::Duration;

use freshet_base::timer::{Now, Tick};
use freshet_scenario::{Said, Script, Service, Transport};
use freshet_tcp::Connection;
use freshet_wire::Address;
use rand::Rng;

use rand_xoshiro::Xoshiro256PlusPlus;

use super::application::Ending;
use super::catalog::Catalog;
use super::head::Fault;
use super::host::{Hosts, Target};
use super::inbound::Codec;
use super::message::Message;
use super::recent_heads::RecentHeads;
use super::side_tables::Numbers;
use super::socket::Socket;
use super::variables::{Numbering, Variables};

/// The byte that starts an `rr` message of a mix's first size.
pub(super) const FIRST_CLASS: u8 = b'A';

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Sender,
    Receiver,
    Requester,
    Responder,
    Player,
}

/// What a message says of its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Persistence {
    Unsaid,
    /// The message is its last.
    Close,
    /// For an HTTP/1.0 client (RFC 9112 C.2.2).
    KeepAlive,
}

impl Persistence {
    pub const ALL: [Self; 3] = [Self::Unsaid, Self::Close, Self::KeepAlive];
}

/// The forms that a message of one size comes in.
#[derive(Debug, Clone, Copy)]
pub(super) struct Variant {
    pub persistence: Persistence,
    /// A response to HEAD.
    pub head_only: bool,
}

impl Variant {
    pub fn all() -> impl Iterator<Item = Self> {
        let both = |persistence| {
            [false, true].map(|head_only| Self {
                persistence,
                head_only,
            })
        };
        Persistence::ALL.into_iter().flat_map(both)
    }

    /// Among a workload's messages, that of this form of one size or entry.
    #[inline(always)]
    pub fn index(self, class: usize) -> u16 {
        let form = 2 * self.persistence as usize + usize::from(self.head_only);
        (class * 2 * Persistence::ALL.len() + form) as u16
    }
}

#[derive(Debug)]
pub struct Workload {
    pub part: Part,
    pub(super) is_client: bool,
    pub has_tls: bool,
    /// It needs the engine's code for any application, which alone tests for TLS, for a request rate
    /// and for connections that are to leave.
    pub runs_as_any: bool,
    /// Its transactions start when they are due, so a connection may never have one.
    pub has_request_rate: bool,
    /// `bulk` has one, and over UDP its longest datagram too. A script has its literals and then its store.
    /// The others have each [`Variant`] of each size or entry. An HTTP server then has its interim
    /// response, and one for each [`Fault`].
    pub messages: Vec<Message>,
    pub(super) is_endless: bool,
    pub(super) is_file: bool,
    pub(super) codec: Codec,
    /// The number of a connection's last transaction, which may be beyond all.
    pub(super) last_request: u64,
    pub(super) think_micros: u64,
    /// The first pauses of this many connections are spread out, and so many have been.
    spread: (u64, u64),
    /// How long a client's transaction may take.
    pub timeout_micros: Option<u64>,
    /// This side closes when its work is done, instead of waiting for the other to.
    pub(super) closes_first: bool,
    /// The user named this side as the one to close.
    pub(super) must_close_first: bool,
    pub(super) closes_with_reset: bool,
    pub(super) requests_made: u64,
    /// Answered, or given up.
    pub(super) requests_ended: u64,
    /// Those in progress whose rest waits for pacing.
    pub(super) requests_held: u64,
    /// Its HTTP requests have bodies, which a server may refuse.
    pub(super) uploads: bool,
    pub(super) catalog: Option<Box<Catalog>>,
    /// Empty, unless its part is a player's.
    pub(super) script: Arc<Script>,
    pub(super) variables: Box<Variables>,
    pub(super) numbers: Numbers,
    /// How many sessions have been given a number or a conversation.
    pub(super) opened: u32,
    tells_apart: bool,
    transport: Transport,
    /// That of a UDP stream that it sends, or zero.
    pub datagram_size: u16,
    /// How long a UDP flow waits for its peer.
    pub(super) patience_micros: u64,
    salt: u32,
    names_targets: bool,
    hosts: Option<Box<Hosts>>,
    /// For each size or entry but the last, the least draw that picks a later one.
    mix: Box<[u64]>,
    random: Xoshiro256PlusPlus,
}

impl Workload {
    pub fn follow_request_rate(&mut self) {
        (self.has_request_rate, self.runs_as_any, self.tells_apart) = (true, true, true);
    }

    /// So many connections start together, and would stay in step if all paused alike.
    pub fn spread_pauses(&mut self, connections: u64, ramp_up: Duration) {
        if ramp_up < Duration::from_micros(self.think_micros) {
            self.spread = (connections, 0);
        }
    }

    /// The microseconds to think for. Spreading makes a first pause up to twice as long.
    #[cold]
    #[inline(never)]
    pub(super) fn next_pause(&mut self, is_first: bool) -> u64 {
        let (connections, done) = self.spread;
        if !is_first || done == connections {
            return self.think_micros;
        }
        self.spread.1 += 1;
        let extra = self.think_micros as f64 * done as f64 / connections as f64;
        (self.think_micros + extra as u64).min(Tick::MAX_DELAY.as_micros() as u64)
    }

    /// Whether this side is sent a `bulk` stream.
    pub fn receives_stream(&self) -> bool {
        self.part == Part::Receiver
    }

    #[inline]
    pub fn is_bulk(&self) -> bool {
        matches!(self.part, Part::Sender | Part::Receiver) && self.transport == Transport::Tcp
    }

    /// Whether it checks or authenticates every byte, so that none is opaque.
    pub fn verifies(&self) -> bool {
        self.codec.verifies() || self.has_tls
    }

    /// Whether a connection may be reset before it has carried a byte, and that be its close.
    #[inline]
    pub(super) fn may_reset_at_once(&self, ending: Ending) -> bool {
        self.closes_with_reset
            && self.is_bulk()
            && (self.stream_len() == 0 || ending == Ending::Gently)
    }

    /// The length of a `bulk` stream.
    #[inline(always)]
    pub(super) fn stream_len(&self) -> u64 {
        self.messages[0].len()
    }

    /// The bytes of its messages.
    pub fn memory(&self) -> usize {
        let heads = usize::from(self.codec.is_http()) * RecentHeads::MEMORY;
        self.messages.iter().map(Message::memory).sum::<usize>() + self.variables.memory() + heads
    }

    /// Requests that have been written and not yet answered.
    pub fn in_progress(&self) -> u64 {
        self.requests_made - self.requests_ended
    }

    /// Those of them that the peer is free to answer.
    pub fn responses_due(&self) -> u64 {
        self.in_progress() - self.requests_held
    }

    pub fn requests_made(&self) -> u64 {
        self.requests_made
    }

    pub(super) fn is_mixed(&self) -> bool {
        !self.mix.is_empty()
    }

    /// The index of the next message to send.
    #[inline(always)]
    pub(super) fn pick(&mut self, variant: Variant) -> u16 {
        let class = if self.is_mixed() {
            self.draw_class()
        } else {
            0
        };
        variant.index(class)
    }

    /// Whether a new connection may be UDP's, or needs [`Session::begin`](super::Session::begin).
    #[inline(always)]
    pub fn tells_apart(&self) -> bool {
        self.tells_apart
    }

    pub fn set_numbering(&mut self, numbering: Numbering) {
        self.variables.numbering = numbering;
    }

    /// That of a client's next connection, and where it goes.
    pub fn next_conversation(&self) -> (u32, Service) {
        let all = &self.script.conversations;
        let index = self
            .variables
            .number(self.opened)
            .checked_rem(all.len() as u64)
            .unwrap_or(0);
        let own = Service {
            transport: self.transport,
            port: 0,
        };
        (
            index as u32,
            all.get(index as usize).map_or(own, |it| it.service),
        )
    }

    /// The one that a client's `tag` names, if that is for this port, or else the first that is. The tag
    /// is in the low bits of TCP's initial sequence number, or in UDP's label.
    pub fn named_conversation(&self, transport: Transport, port: u16, tag: u32) -> u32 {
        let (script, tag) = (&self.script, tag & self.tag_mask());
        match script.conversations.get(tag as usize).map(|it| it.service) {
            Some(it) if it.transport == transport && (it.port == 0 || it.port == port) => tag,
            _ => script.first_on(transport, port).unwrap_or(0),
        }
    }

    /// The low bits of an initial sequence number that name a conversation.
    pub fn tag_mask(&self) -> u32 {
        self.script.tag_mask()
    }

    /// Whether it answers on a port that lies within its population's range.
    #[inline]
    pub fn answers_on(&self, transport: Transport, port: u16) -> bool {
        match self.part {
            Part::Player => self.script.first_on(transport, port).is_some(),
            _ => self.transport == transport,
        }
    }

    /// The message, offset and length of a piece that has no variable.
    pub(super) fn span_of(&self, said: Said) -> (usize, u64, u64) {
        match said {
            Said::Literal(index) => (index.into(), 0, self.messages[usize::from(index)].len()),
            Said::Stored { start, len } => (self.store().into(), start.into(), len.into()),
            Said::Template(_) => (self.store().into(), 0, 0),
        }
    }

    /// Makes one datagram's random filler unlike the others'.
    #[inline(always)]
    pub(super) fn next_salt(&mut self) -> u32 {
        self.salt = self.salt.wrapping_add(1);
        self.salt
    }

    /// The index of the message that is a script's store.
    pub(super) fn store(&self) -> u16 {
        self.script.literals.len() as u16
    }

    pub(super) fn draw_up_to(&mut self, most: u32) -> u32 {
        self.random.random_range(0..=most)
    }

    /// Whether its messages differ by address, so that it must be aimed before a connection acts.
    #[inline(always)]
    pub fn names_targets(&self) -> bool {
        self.names_targets
    }

    /// Makes its messages those for `socket`, which has these ends.
    #[inline]
    pub fn aim(&mut self, local: Address, target: Target, socket: &Socket) {
        self.set_ends(local, target);
        socket.for_each_message(|index| self.name_target(index));
    }

    /// Those of the connection in hand.
    #[inline]
    pub fn set_ends(&mut self, local: Address, target: Target) {
        self.variables.ends = (local, target);
    }

    /// Makes the message at `index` name the target in hand.
    #[inline(always)]
    pub(super) fn name_target(&mut self, index: u16) {
        if let Some(hosts) = &mut self.hosts {
            let index = usize::from(index);
            hosts.rename(index, self.variables.ends.1, &mut self.messages[index]);
        }
    }

    #[inline(never)]
    pub(super) fn draw_class(&mut self) -> usize {
        let draw: u64 = self.random.random();
        self.mix.partition_point(|&least| least <= draw)
    }

    /// The index of `100 Continue`.
    pub(super) fn interim(&self) -> u16 {
        (self.messages.len() - Fault::ALL.len() - 1) as u16
    }

    /// The index of the answer to a request with this fault.
    pub(super) fn refusal(&self, fault: Fault) -> u16 {
        self.interim() + 1 + fault as u16
    }

    /// This side's work is done, and the other is to close.
    #[inline]
    pub(super) fn await_close(&self, connection: &mut Connection, now: &Now) {
        connection.acknowledge_now();
        if self.closes_with_reset {
            connection.await_reset(now);
        }
    }

    /// Closes in the way asked. A reset waits until nothing would be lost by it.
    #[inline(always)]
    pub(super) fn close(&self, connection: &mut Connection) {
        if !self.closes_with_reset {
            connection.close();
        } else if connection.unacknowledged() == 0 {
            connection.abort();
        }
    }
}
