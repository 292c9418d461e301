//! New connections: a client's when its load calls for one, and a server's as SYNs arrive.

use freshet_app::{Ending, Session};
use freshet_base::stats::{DropReason, Limit};
use freshet_base::timer::Time;
use freshet_scenario::{Role, Service, Transport};
use freshet_tcp::{Connection, MAX_ACK_DELAY};
use freshet_wire::{Key, Segment, Seq};

use super::lifecycle::Place;
use super::{Connections, Stack};
use crate::device::Device;
use crate::flow::{Links, Stage};
use crate::pipeline::Active;
use crate::population::Opener;
use crate::table::Hash;

/// Tuples that one attempt may find in use before it waits for a turn.
const TUPLE_SEARCH: usize = 1024;
/// What starts later than this is timed as this late, since latencies wrap at 71 minutes.
pub(super) const LONGEST_WAIT_NANOS: u64 = 3600 * 1_000_000_000;

impl<D: Device> Stack<D> {
    /// Reserves a frame for a new connection or transaction.
    #[inline(always)]
    pub(super) fn reserve_new_work(&mut self) -> Result<(), Limit> {
        let egress = &mut self.resources.egress;
        if egress.room_for_new_work() == 0 && !egress.is_blocked {
            return Err(Limit::Generator);
        }
        match egress.room_for_new_work() > 0 && egress.reserve_one() {
            true => Ok(()),
            false => Err(Limit::Device),
        }
    }

    /// Opens a connection that was `due`, and sends its SYN.
    #[inline(always)]
    pub fn connect(&mut self, population: usize, due: Time) -> Result<(), Limit> {
        self.reserve_new_work()?;
        let start = due.max(Time(self.now().0.saturating_sub(LONGEST_WAIT_NANOS)));
        let tells_apart = self.populations[population].workload.tells_apart();
        let (key, hash, iss) = match tells_apart {
            true => match self.populations[population].workload.next_conversation() {
                _ if self.is_backed_up(population) => return Err(Limit::Generator),
                (_, it) if it.transport == Transport::Udp => {
                    return self.connect_datagrams(population, start.micros());
                }
                next => self
                    .address_conversation(population, next)
                    .ok_or(Limit::Tuples)?,
            },
            false => {
                let (key, hash, after) = self.find_tuple(population).ok_or(Limit::Tuples)?;
                (key, hash, self.initial_sequence(&key, after))
            }
        };
        let place = Place {
            key: &key,
            hash,
            population,
            first: None,
        };
        let (mut its, id) = self.create(&place).ok_or(Limit::ConnectionCap)?;
        let flow = &mut its.flows[id];
        flow.stage = Stage::Working(Session::new(&its.population.workload, start.micros()));
        flow.connection = Connection::connect(iss, &its.population.profile);
        if tells_apart {
            its.activate(id).tell_apart();
        }
        its.greet(id);
        its.watch_timeout(id);
        Ok(())
    }

    /// Whether another connection would only wait for the handshakes that this worker has in hand.
    fn is_backed_up(&self, population: usize) -> bool {
        self.populations[population].tls.is_some()
            && self
                .resources
                .tls
                .as_ref()
                .is_some_and(|it| it.is_backed_up())
    }

    /// A tuple for a conversation, and an initial sequence number that names it.
    #[inline(never)]
    fn address_conversation(
        &mut self,
        population: usize,
        (tag, service): (u32, Service),
    ) -> Option<(Key, Hash, Seq)> {
        let (key, hash, after) = match service.port {
            0 => self.find_tuple(population)?,
            _ => self.find_tuple_for(population, service)?,
        };
        let (least, mask) = (
            self.initial_sequence(&key, after),
            self.populations[population].workload.tag_mask(),
        );
        Some((key, hash, least + (tag.wrapping_sub(least.0) & mask)))
    }

    /// As [`Stack::find_tuple`], for either transport. A service's own port decides who owns a tuple,
    /// so each is then tested.
    pub(super) fn find_tuple_for(
        &mut self,
        population: usize,
        service: Service,
    ) -> Option<(Key, Hash, Option<Seq>)> {
        (0..TUPLE_SEARCH).find_map(|_| {
            let mut key = self.populations[population]
                .opener
                .as_mut()?
                .tuples
                .next()?;
            if service.port != 0 {
                key.tuple.remote_port = service.port;
                (self.shared.owners.of_client(&key) == self.index).then_some(())?;
            }
            let (hash, paths) = (self.flows.hash(&key), &self.resources.paths);
            let found = match service.transport {
                Transport::Tcp => self.flows.find(&key, hash, paths),
                Transport::Udp => self.flows.find_udp(&key, hash, paths),
            };
            match found {
                None => Some((key, hash, None)),
                Some(id) => matches!(self.flows[id].stage, Stage::TimeWait(_))
                    .then(|| (key, hash, Some(self.end_time_wait(id)))),
            }
        })
    }

    /// The population that takes a new connection with this key.
    #[inline(always)]
    pub(super) fn listener(&self, key: &Key, transport: Transport) -> Option<usize> {
        let ((local, _), port) = (key.addresses(), key.tuple.local_port);
        let listener = self.populations.iter().position(|it| {
            it.local.ports.contains(port)
                && it.local.addresses.contains(local)
                && it.workload.answers_on(transport, port)
        });
        listener.filter(|_| {
            self.resources.role == Role::Server && self.resources.ending == Ending::NotYet
        })
    }

    /// This worker's next tuple that is free or in TIME-WAIT, and for the latter where its sequence
    /// numbers stopped.
    #[inline(always)]
    fn find_tuple(&mut self, population: usize) -> Option<(Key, Hash, Option<Seq>)> {
        let opener = self.populations[population].opener.as_mut()?;
        for _ in 0..TUPLE_SEARCH {
            let key = opener.tuples.next()?;
            let hash = self.flows.hash(&key);
            self.flows.prefetch_bucket(hash);
            opener.oldest = (opener.oldest + 1) % Opener::LOOK_AHEAD;
            let Some((key, hash)) = opener.upcoming[opener.oldest].replace((key, hash)) else {
                continue;
            };
            match self.flows.find(&key, hash, &self.resources.paths) {
                None => return Some((key, hash, None)),
                Some(id) if matches!(self.flows[id].stage, Stage::TimeWait(_)) => {
                    return Some((key, hash, Some(self.end_time_wait(id))));
                }
                Some(_) => {}
            }
        }
        None
    }

    /// Answers a SYN for no connection, which came in `frame`. `after` is as for [`Stack::initial_sequence`].
    #[inline(always)]
    pub fn accept(
        &mut self,
        (key, hash): (&Key, Hash),
        syn: &Segment,
        frame: &[u8],
        after: Option<Seq>,
    ) -> Result<(), DropReason> {
        let Some(population) = self.listener(key, Transport::Tcp) else {
            return self.refuse(key, syn, frame);
        };
        let place = Place {
            key,
            hash,
            population,
            first: Some(frame),
        };
        let iss = self.initial_sequence(key, after);
        let (mut its, id) = self.create(&place).ok_or(DropReason::TableFull)?;
        its.flows.set_stage(id, Stage::HalfOpen(Links::UNLINKED));
        its.flows[id].connection = Connection::accept(iss, syn, &its.population.profile);
        match its.resources.egress.reserve_one() {
            true => its.greet(id),
            false => {
                its.activate(id).prepare();
                self.serve(id, false);
            }
        }
        Ok(())
    }

    /// RFC 6528 section 3, on a clock of 64 ns so that a busy tuple's numbers still rise. `after`
    /// is where the tuple's last connection stopped, if that is known.
    #[inline(always)]
    fn initial_sequence(&mut self, key: &Key, after: Option<Seq>) -> Seq {
        let iss = Seq(self.sequence_secret.of(key)) + (self.now().0 >> 6) as u32;
        match after {
            Some(after) if iss <= after => after + 1 + (iss.0 & 0xff_ffff),
            _ => iss,
        }
    }
}

impl<D: Device> Connections<'_, D> {
    /// Sends a new connection's SYN, in a frame that has been reserved, and starts its timer.
    #[inline(always)]
    fn greet(&mut self, id: u32) {
        self.activate(id).greet();
        let now = &self.resources.now;
        // No later than its first loss probe, so that it need not be moved when the handshake ends.
        let early = now.tick_after(MAX_ACK_DELAY.into());
        let due = self.flows[id]
            .connection
            .deadline(now)
            .filter(|it| it.is_before(early));
        self.flows.arm(id, due.unwrap_or(early));
    }
}

impl<D: Device> Active<'_, D> {
    /// Gives its new session a number, a conversation, and any TLS.
    #[inline(never)]
    pub fn tell_apart(mut self) {
        let (workload, port) = (&self.population.workload, self.flow.tuple.local_port);
        let conversation = match self.resources.role {
            Role::Client => workload.next_conversation().0,
            Role::Server => workload.named_conversation(
                Transport::Tcp,
                port,
                (self.flow.connection.rcv_nxt() - 1).0,
            ),
        };
        self.with_application(|session: &mut Session, _, cx| session.begin(conversation, cx));
        if self.has_tls::<Session>() {
            self.begin_tls();
        }
    }
}
