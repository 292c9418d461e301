//! A connection's handshake, which goes on only when the worker gives it a turn.

use std::net::{Ipv4Addr, SocketAddr};

use freshet_base::stats::Failure;
use freshet_base::timer::Micros;
use freshet_stats::Negotiated;
use freshet_tls::{Agreed, Fault, Group, Handshake};

use super::waiting::Wait;
use super::{Attached, Phase, Tls};
use crate::application::Ending;

/// A server has no use for its peer's address.
const ANYONE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// One of the handshakes that a worker has room for.
#[derive(Default)]
pub(super) struct Opening {
    /// Until it has finished or failed.
    pub handshake: Option<Handshake>,
    /// What is still to be given to TCP.
    pub output: Vec<u8>,
}

impl Tls<'_> {
    /// A server's handshake is timed from its first bytes.
    pub(super) fn note_arrival(&mut self) {
        let layer = &mut *self.it.layer;
        if layer.phase == Phase::New && layer.began == 0 {
            layer.began = self.it.cx.now.micros().0.max(1);
        }
    }

    /// Stands for polling the application, which has nothing to do yet.
    #[inline(never)]
    pub(super) fn await_handshake(&mut self) -> Result<(), Failure> {
        let (has_record, is_client) = (self.has_record(), self.it.endpoint.is_client());
        let it = &mut self.it;
        let is_closed = it.socket.connection.is_closed_there();
        let (is_new, ending) = (it.layer.phase == Phase::New, it.conditions.ending);
        if ending == Ending::Now {
            it.layer.phase = Phase::Over;
            it.socket.connection.abort();
        } else if is_new && (is_client || has_record) {
            match it.common.spare_handshakes {
                0 => it.common.waiting.add_for_room(
                    Wait::Begin,
                    it.cx.flow,
                    &mut it.cx.stats.counters,
                ),
                _ => _ = it.common.waiting.add(Wait::Begin, it.cx.flow),
            }
        } else if has_record {
            it.common.waiting.add(Wait::Continue, it.cx.flow);
        } else if is_new && it.layer.inbox.is_empty() && (is_closed || ending == Ending::Gently) {
            // A client that has said nothing may be a balancer's health check.
            it.layer.phase = Phase::Over;
            it.socket.connection.close();
        } else if is_closed {
            return Err(Failure::ClosedEarly);
        }
        Ok(())
    }

    /// There is room for it.
    pub(super) fn begin_handshake(&mut self, peer: SocketAddr) -> Result<(), Failure> {
        let is_client = self.it.endpoint.is_client();
        if self.it.layer.phase != Phase::New || !(is_client || self.has_record()) {
            return Ok(());
        }
        let it = &mut self.it;
        if is_client || it.layer.began == 0 {
            it.layer.began = it.cx.now.micros().0;
        }
        it.common.spare_handshakes -= 1;
        let arrived = it.layer.inbox.bytes(self.inboxes);
        let opening = it.layer.opening.insert(Box::default());
        match Handshake::begin(it.endpoint, peer, arrived, &mut opening.output) {
            Ok(handshake) => opening.handshake = Some(handshake),
            Err(fault) => return it.fail(&fault),
        }
        it.layer.phase = Phase::Handshaking;
        self.read_records()
    }

    /// Its inbox is full, so it cannot wait for its turn.
    #[cold]
    pub(super) fn make_room(&mut self) -> Result<(), Failure> {
        match self.it.layer.phase {
            Phase::Handshaking => self.read_records(),
            // No server of TLS speaks first.
            _ if self.it.endpoint.is_client() => {
                let fault = Fault::not_tls(self.it.layer.inbox.bytes(self.inboxes));
                self.it.fail(&fault)
            }
            _ if self.it.common.spare_handshakes == 0 => Err(Failure::NoBuffer),
            _ => self.begin_handshake(ANYONE),
        }
    }
}

impl Attached<'_> {
    /// `is_followed` says that more has arrived.
    #[inline(never)]
    pub(super) fn read_handshake(
        &mut self,
        record: &[u8],
        is_followed: bool,
    ) -> Result<(), Failure> {
        let Some(Opening {
            handshake: place,
            output,
        }) = self.layer.opening.as_deref_mut()
        else {
            return Ok(());
        };
        let endpoint = self.endpoint;
        let read = (place.iter_mut()).try_for_each(|it| it.read(endpoint, record, output));
        let ended = place.take_if(|it| read.is_err() || it.is_finished());
        let agreed = read.and_then(|()| ended.map(|it| it.finish(endpoint)).transpose());
        if let Some(error) = endpoint.key_log_error() {
            (self.cx.stats.tls.keylog_error).get_or_insert_with(|| error.clone());
        }
        match agreed {
            Ok(None) => Ok(()),
            Ok(Some(agreed)) => {
                self.open(agreed);
                if is_followed {
                    self.catch_up()?;
                }
                Ok(())
            }
            Err(fault) => self.fail(&fault),
        }
    }

    fn open(&mut self, agreed: Agreed) {
        let stats = &mut *self.cx.stats;
        stats.counters.tls_handshakes += 1;
        stats.counters.tls_resumed += u64::from(agreed.is_resumed);
        let latency = self.cx.now.micros().since(Micros(self.layer.began));
        stats.latency.tls_handshake.record(latency.into());
        let negotiated = Negotiated {
            version: agreed.cipher.version().name(),
            cipher: agreed.cipher.name(),
            group: agreed.group.map(Group::name),
            alpn: agreed.alpn,
        };
        stats.tls.count(negotiated, 1);
        *self.common.cache.of(self.cx.flow) = agreed.cached;
        (self.layer.phase, self.layer.channel) = (Phase::Open, Some(agreed.channel));
        if self.cx.workload.may_reset_at_once(self.conditions.ending) {
            self.socket.connection.acknowledge_now();
        }
    }

    pub(super) fn drop_opening(&mut self) {
        self.common.spare_handshakes += usize::from(self.layer.opening.take().is_some());
    }
}
