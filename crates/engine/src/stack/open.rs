//! New connections: a client's when its load calls for one, and a server's as SYNs arrive.

use std::hash::Hasher;

use freshet_app::{Ending, Session};
use freshet_base::stats::{DropReason, Limit};
use freshet_base::timer::Time;
use freshet_scenario::Role;
use freshet_tcp::{Connection, MAX_ACK_DELAY};
use freshet_wire::{Key, Mac, Segment, Seq};
use siphasher::sip::SipHasher13;

use super::Stack;
use super::lifecycle::Place;
use crate::device::Device;
use crate::flow::{Links, Stage};
use crate::population::Opener;
use crate::table::Hash;

/// Tuples that one attempt may find in use before it waits for a turn.
const TUPLE_SEARCH: usize = 1024;
/// A connection that is later than this is timed as this late, since latencies wrap at 71 minutes.
const LONGEST_WAIT_NANOS: u64 = 3600 * 1_000_000_000;

impl<D: Device> Stack<D> {
    /// Opens a connection that was `due`, and sends its SYN.
    #[inline(always)]
    pub fn connect(&mut self, population: usize, due: Time) -> Result<(), Limit> {
        let egress = &mut self.resources.egress;
        if egress.room_for_new_work() == 0 && !egress.is_blocked {
            return Err(Limit::Generator);
        }
        if egress.room_for_new_work() == 0 || !egress.reserve_one() {
            return Err(Limit::Device);
        }
        let (key, hash, after) = self.find_tuple(population).ok_or(Limit::Tuples)?;
        let its = &self.populations[population];
        let connection = Connection::connect(self.initial_sequence(&key, after), &its.profile);
        let start = due.max(Time(self.now().0.saturating_sub(LONGEST_WAIT_NANOS)));
        let session = Session::new(&its.workload, start.micros());
        let place = Place {
            key: &key,
            hash,
            population,
            sender: None,
        };
        let id = self.create(&place, connection, Stage::Working(session));
        let id = id.ok_or(Limit::ConnectionCap)?;
        self.greet(id);
        self.watch_timeout(id);
        Ok(())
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

    /// Answers a SYN from `sender` for no connection. `after` is as for [`Stack::initial_sequence`].
    #[inline(always)]
    pub fn accept(
        &mut self,
        (key, hash): (&Key, Hash),
        syn: &Segment,
        sender: Mac,
        after: Option<Seq>,
    ) -> Result<(), DropReason> {
        let (local, _) = key.addresses();
        let listener = self.populations.iter().position(|it| {
            it.local.ports.contains(key.tuple.local_port) && it.local.addresses.contains(local)
        });
        let is_listening =
            self.resources.role == Role::Server && self.resources.ending == Ending::NotYet;
        let Some(population) = listener.filter(|_| is_listening) else {
            return self.refuse(key, syn, sender);
        };
        let place = Place {
            key,
            hash,
            population,
            sender: Some(sender),
        };
        let iss = self.initial_sequence(key, after);
        let connection = Connection::accept(iss, syn, &self.populations[population].profile);
        let id = self.create(&place, connection, Stage::HalfOpen(Links::UNLINKED));
        let id = id.ok_or(DropReason::TableFull)?;
        match self.resources.egress.reserve_one() {
            true => self.greet(id),
            false => self.serve(id, false),
        }
        Ok(())
    }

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

    /// RFC 6528 section 3, on a clock of 64 ns so that a busy tuple's numbers still rise. `after`
    /// is where the tuple's last connection stopped, if that is known.
    #[inline(always)]
    fn initial_sequence(&self, key: &Key, after: Option<Seq>) -> Seq {
        let (addresses, ports) = key.tuple.words();
        let mut hasher = SipHasher13::new_with_keys(self.sequence_key[0], self.sequence_key[1]);
        hasher.write_u64(addresses);
        if let Some(prefixes) = key.prefixes {
            prefixes
                .words
                .into_iter()
                .for_each(|word| hasher.write_u64(word));
        }
        hasher.write_u32(ports);
        let iss = Seq(hasher.finish() as u32) + (self.now().0 >> 6) as u32;
        match after {
            Some(after) if iss <= after => after + 1 + (iss.0 & 0xff_ffff),
            _ => iss,
        }
    }
}
