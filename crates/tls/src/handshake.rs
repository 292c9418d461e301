//! One handshake, which rustls makes. Only its keys outlast it.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::client::{ClientConnectionData, UnbufferedClientConnection};
use rustls::kernel::KernelConnection;
use rustls::pki_types::ServerName;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
use rustls::{CommonState, Error, HandshakeKind};

use super::algorithms::{Cipher, Group, Version};
use super::channel::{Cached, Channel, Secret};
use super::config::{Endpoint, Side};
use super::fault::{Alert, Fault, OVERSIZED};
use super::record::{self, Front};
use super::sessions::Sessions;
use super::verifier::general;

/// The most that is kept of a message that comes in many records. rustls takes none over 64 KiB.
const LONGEST_INPUT: usize = 1 << 17;

enum Connection {
    Client(UnbufferedClientConnection),
    Server(UnbufferedServerConnection),
}

pub struct Handshake {
    connection: Connection,
    peer: SocketAddr,
    input: Vec<u8>,
    has_read: bool,
    /// The client's and the server's, in TLS 1.3.
    secrets: [Secret; 2],
}

/// What a finished handshake leaves.
pub struct Agreed {
    pub channel: Channel,
    pub cipher: Cipher,
    pub group: Option<Group>,
    pub alpn: Option<String>,
    pub is_resumed: bool,
    /// It replaces whatever an earlier channel left.
    pub cached: Cached,
}

impl Handshake {
    /// A client adds its ClientHello to `out`. A server looks at what has `arrived`, and is still to read it.
    pub fn begin(
        endpoint: &Endpoint,
        peer: SocketAddr,
        arrived: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Self, Box<Fault>> {
        let connect = || match &endpoint.side {
            Side::Client(config) => {
                let name = match &endpoint.settings.server_name {
                    Some(name) => ServerName::try_from(name.clone()).map_err(general)?,
                    None => peer.ip().into(),
                };
                endpoint.sessions.iter().for_each(|it| it.turn_to(peer));
                UnbufferedClientConnection::new(config.clone(), name).map(Connection::Client)
            }
            Side::Server(configs) => {
                UnbufferedServerConnection::new(configs.choose(arrived)).map(Connection::Server)
            }
        };
        let mut handshake = Self {
            connection: connect().map_err(|error| Fault::of_handshake(error, &[]))?,
            peer,
            input: Vec::new(),
            has_read: false,
            secrets: Default::default(),
        };
        handshake.advance(endpoint, out)?;
        Ok(handshake)
    }

    /// Takes one whole record, or what is [invalid](Front::Invalid). Its answer is added to `out`, even
    /// if it fails.
    pub fn read(
        &mut self,
        endpoint: &Endpoint,
        record: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Box<Fault>> {
        self.input.extend(record);
        if self.input.len() > LONGEST_INPUT {
            return Err(Fault::new(None, "the peer's handshake is too long"));
        }
        let is_first = !std::mem::replace(&mut self.has_read, true);
        let read = self.advance(endpoint, out);
        if Front::of(record) != Front::Invalid {
            return read;
        }
        let mut fault = match record::is_known(record[0], record[1]) {
            true => Fault::new(None, OVERSIZED),
            false if is_first => Fault::not_tls(record),
            false => Fault::new(None, "the peer sent bytes that are no TLS record"),
        };
        fault.sent = read.err().and_then(|it| it.sent);
        Err(fault)
    }

    pub fn is_finished(&self) -> bool {
        !self.state().is_handshaking()
    }

    fn state(&self) -> &CommonState {
        match &self.connection {
            Connection::Client(it) => it,
            Connection::Server(it) => it,
        }
    }

    /// Runs rustls until it needs more.
    fn advance(&mut self, endpoint: &Endpoint, out: &mut Vec<u8>) -> Result<(), Box<Fault>> {
        (endpoint.sessions.iter()).for_each(|it| it.turn_to(self.peer));
        let result = loop {
            match self.step(out) {
                Ok(true) => {}
                Ok(false) => break Ok(()),
                Err(error) => {
                    let before = out.len();
                    while self.state().wants_write() && self.step(out).is_ok() {}
                    break Err(Fault::of_handshake(error, &out[before..]));
                }
            }
        };
        endpoint.secrets.take(&mut self.secrets);
        result
    }

    /// Returns whether there is more to do.
    fn step(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        let (discard, result) = match &mut self.connection {
            Connection::Client(it) => act(it.process_tls_records(&mut self.input), out),
            Connection::Server(it) => act(it.process_tls_records(&mut self.input), out),
        };
        self.input.drain(..discard);
        result
    }

    /// For one that [is finished](Handshake::is_finished).
    pub fn finish(self, endpoint: &Endpoint) -> Result<Agreed, Box<Fault>> {
        self.take_keys(endpoint)
            .map_err(|error| Fault::of_handshake(error, &[]))
    }

    fn take_keys(self, endpoint: &Endpoint) -> Result<Agreed, Error> {
        let state = self.state();
        let cipher = state.negotiated_cipher_suite().and_then(Cipher::of);
        let cipher = cipher.ok_or(Error::HandshakeNotComplete)?;
        let group = (state.negotiated_key_exchange_group()).and_then(|it| Group::of(it.name()));
        let alpn = (state.alpn_protocol()).map(|it| String::from_utf8_lossy(it).into());
        let is_resumed = state.handshake_kind() == Some(HandshakeKind::Resumed);
        let ([client, server], mut tickets) = (self.secrets, None);
        let (keys, secrets) = match self.connection {
            Connection::Client(it) => {
                let (keys, rest) = it.dangerous_into_kernel_connection()?;
                if let (Some(sessions), Version::Tls13) = (&endpoint.sessions, cipher.version()) {
                    tickets = Some(Box::new(Tickets {
                        connection: rest,
                        sessions: sessions.clone(),
                        peer: self.peer,
                        message: Vec::new(),
                    }));
                }
                (keys, [client, server])
            }
            Connection::Server(it) => (it.dangerous_into_kernel_connection()?.0, [server, client]),
        };
        Ok(Agreed {
            channel: Channel::new(cipher, endpoint.is_client(), keys, secrets)?,
            cipher,
            group,
            alpn,
            is_resumed,
            cached: Cached::with(tickets),
        })
    }
}

/// Returns how much input is spent, and whether there is more to do.
fn act<Data>(status: UnbufferedStatus<Data>, out: &mut Vec<u8>) -> (usize, Result<bool, Error>) {
    let goes_on = status.state.and_then(|state| match state {
        ConnectionState::EncodeTlsData(mut it) => {
            let start = out.len();
            if let Err(EncodeError::InsufficientSize(size)) = it.encode(&mut []) {
                out.resize(start + size.required_size, 0);
                it.encode(&mut out[start..]).map_err(general)?;
            }
            Ok(true)
        }
        ConnectionState::TransmitTlsData(it) => {
            it.done();
            Ok(true)
        }
        ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_) => Ok(false),
        _ => Err(Error::AlertReceived(Alert::CLOSE_NOTIFY.0.into())),
    });
    (status.discard, goes_on)
}

/// What a client of TLS 1.3 needs in order to use the tickets that follow its handshake.
pub(crate) struct Tickets {
    connection: KernelConnection<ClientConnectionData>,
    sessions: Arc<Sessions>,
    peer: SocketAddr,
    message: Vec<u8>,
}

impl Tickets {
    /// Takes the next part of a NewSessionTicket's body. Returns false if that is malformed.
    pub(crate) fn read(&mut self, part: &[u8], is_last: bool) -> bool {
        self.message.extend(part);
        if !is_last {
            return true;
        }
        self.sessions.turn_to(self.peer);
        let message = std::mem::take(&mut self.message);
        self.connection.handle_new_session_ticket(&message).is_ok()
    }
}
