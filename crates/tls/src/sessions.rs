//! What a client's worker keeps in order to resume, for each of its targets.
//!
//! rustls's own store goes by server name, which all targets may share, and has eight tickets for each.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustls::NamedGroup;
use rustls::client::{ClientSessionStore, Tls12ClientSessionValue, Tls13ClientSessionValue};
use rustls::pki_types::ServerName;

/// Targets, and tickets beyond the first of each.
const MOST: usize = 4096;

#[derive(Default)]
struct Known {
    group: Option<NamedGroup>,
    session: Option<Tls12ClientSessionValue>,
    /// Each is used once (RFC 8446 C.4), and the newest first.
    tickets: VecDeque<Tls13ClientSessionValue>,
}

#[derive(Default)]
struct Store {
    in_hand: Option<SocketAddr>,
    targets: HashMap<Option<SocketAddr>, Known>,
    tickets: usize,
}

impl Store {
    fn known(&mut self) -> &mut Known {
        if self.targets.len() == MOST && !self.targets.contains_key(&self.in_hand) {
            self.targets.clear();
            self.tickets = 0;
        }
        self.targets.entry(self.in_hand).or_default()
    }
}

#[derive(Default)]
pub(crate) struct Sessions(Mutex<Store>);

impl Sessions {
    /// The calls that follow are about this one.
    pub fn turn_to(&self, target: SocketAddr) {
        self.store().in_hand = Some(target);
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientSessionStore for Sessions {
    fn set_kx_hint(&self, _: ServerName<'static>, group: NamedGroup) {
        self.store().known().group = Some(group);
    }

    fn kx_hint(&self, _: &ServerName) -> Option<NamedGroup> {
        self.store().known().group
    }

    fn set_tls12_session(&self, _: ServerName<'static>, session: Tls12ClientSessionValue) {
        self.store().known().session = Some(session);
    }

    fn tls12_session(&self, _: &ServerName) -> Option<Tls12ClientSessionValue> {
        self.store().known().session.clone()
    }

    fn remove_tls12_session(&self, _: &ServerName<'static>) {
        self.store().known().session = None;
    }

    fn insert_tls13_ticket(&self, _: ServerName<'static>, ticket: Tls13ClientSessionValue) {
        let mut store = self.store();
        let is_full = store.tickets >= MOST;
        let tickets = &mut store.known().tickets;
        let has_replaced = is_full && tickets.pop_front().is_some();
        tickets.push_back(ticket);
        store.tickets += usize::from(!has_replaced);
    }

    fn take_tls13_ticket(&self, _: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        let mut store = self.store();
        let ticket = store.known().tickets.pop_back()?;
        store.tickets -= 1;
        Some(ticket)
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Sessions").finish_non_exhaustive()
    }
}
