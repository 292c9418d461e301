//! The thread that carries control messages between the driver and its peer.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use freshet_base::error::{Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{Shutdown, shutdown};

use super::address::{Address, Listener};
use super::gate::Gate;
use super::message::{Message, MessageKind};
use super::rings::Handshake;
use crate::port::Port;
use crate::socket;
use crate::socket::{PATIENCE, RETRY};

/// The longest silence in a handshake. A server says nothing until its tables are ready.
const SILENCE: Duration = Duration::from_secs(20);

pub struct Relay {
    pub port: Arc<Port>,
    pub queues: usize,
    pub is_server: bool,
    /// Of those that the driver can receive from, in bytes.
    pub longest_slot: usize,
    pub gate: Arc<Gate>,
    /// Readable once the relay is to end.
    pub stop: Arc<OwnedFd>,
    /// Notes for the user, and the error that keeps a client's link down.
    pub news: Sender<Result<String>>,
}

impl Relay {
    /// Joins one client after another to the driver, which listens at `driver`.
    pub fn serve(&self, clients: &Listener, driver: &Address) {
        while self.wait([&clients.socket], None).is_ok() {
            let (Ok(client), Ok(driver)) = (clients.accept(), driver.connect()) else {
                std::thread::sleep(RETRY);
                continue;
            };
            match self.handshake(&client, &driver) {
                Ok(handshake) => self.stay_connected(&handshake, &client, Some(clients)),
                Err(cause) => self.note(format!("a memif client did not connect: {cause}")),
            }
            self.release(&driver);
        }
    }

    /// Joins the driver, which has connected to `driver`, to the server.
    pub fn call(&self, server: &Address, driver: &Listener) -> Result<()> {
        let shown = server.0.display();
        let failed = |cause: io::Error| {
            Error::Machine(format!("cannot join the memif server on {shown}: {cause}"))
        };
        let server = self.reach(server)?;
        let driver = driver.accept().map_err(failed)?;
        let joined = self.handshake(&server, &driver).map(|handshake| {
            self.stay_connected(&handshake, &server, None);
            self.note(format!("the memif server on {shown} left during the run"));
        });
        self.release(&driver);
        joined.map_err(failed)
    }

    fn reach(&self, server: &Address) -> Result<OwnedFd> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Ok(socket) = server.connect() {
                return Ok(socket);
            }
            server.file().map(socket::is_live).transpose()?;
            let stopped = readable(&[&self.stop], Some(RETRY)).is_some();
            if stopped || Instant::now() >= deadline {
                return Err(socket::nobody_listens(&server.0));
            }
        }
    }

    /// Passes messages on until the link is up.
    fn handshake(&self, peer: &OwnedFd, driver: &OwnedFd) -> io::Result<Handshake> {
        let ends = [peer, driver];
        let mut handshake = Handshake::default();
        // Anything more from a client that has asked to connect could make the driver unmap the
        // memory just as the link comes up, so only the answer is awaited.
        let mut answering = None;
        loop {
            let from = match answering {
                Some(end) => self.wait([ends[end]], Some(SILENCE)).map(|_| end)?,
                None => self.wait(ends, Some(SILENCE))?,
            };
            let message = Message::receive(ends[from])?;
            let kind = message.kind();
            match kind {
                // A ring out of order would leave a queue below it unmapped.
                MessageKind::AddRing(ring)
                    if ring.queue >= self.queues
                        || ring.queue != handshake.rings(ring.to_server) =>
                {
                    return Err(refuse(peer, &too_many_queues(self.queues)));
                }
                MessageKind::AddRing(ring) => handshake.note_ring(ring),
                MessageKind::FirstRegion(file) => handshake.note_first_region(file),
                MessageKind::Connect if handshake.slot_bytes() > self.longest_slot => {
                    return Err(refuse(peer, &too_long_slots(self.longest_slot)));
                }
                MessageKind::Connect => answering = Some(1 - from),
                _ => {}
            }
            let passed_on = message.send(ends[1 - from]);
            match kind {
                MessageKind::Disconnect(reason) => return Err(io::Error::other(reason)),
                MessageKind::Connected => return self.await_link(driver).map(|()| handshake),
                _ => passed_on?,
            }
        }
    }

    /// The driver acts on the last message in its own time.
    fn await_link(&self, driver: &OwnedFd) -> io::Result<()> {
        while !self.port.link_is_up() {
            if readable(&[driver, &self.stop], Some(Duration::from_millis(1))).is_some() {
                return Err(io::Error::other("its rings are not usable"));
            }
        }
        Ok(())
    }

    /// Lets the workers in until the peer leaves. It has nothing else to say after a handshake.
    fn stay_connected(&self, handshake: &Handshake, peer: &OwnedFd, others: Option<&Listener>) {
        let rings = handshake.locate(self.is_server);
        let queues = rings.len();
        if queues < self.queues {
            self.note(format!(
                "the memif peer had queues for only {queues} of {} workers: \
                 give both sides the same number of cores",
                self.queues
            ));
        }
        self.gate.open(rings);
        let knock = others.map_or(peer, |others| &others.socket);
        while let Ok(1) = self.wait([peer, knock], None) {
            if let Some(Ok(other)) = others.map(Listener::accept) {
                refuse(
                    &other,
                    "the server has a client already; wait for it to end",
                );
            }
        }
        self.gate.close();
    }

    /// Hangs up on the driver, which closes its end once it has unmapped the memory.
    fn release(&self, driver: &OwnedFd) {
        let _ = shutdown(driver, Shutdown::Write);
        while readable(&[driver], Some(SILENCE)).is_some() && Message::receive(driver).is_ok() {}
    }

    /// The first of `sockets` that is readable. An error after `limit`, or once told to stop.
    fn wait<const N: usize>(
        &self,
        sockets: [&OwnedFd; N],
        limit: Option<Duration>,
    ) -> io::Result<usize> {
        match readable(&[&[&*self.stop], &sockets[..]].concat(), limit) {
            None => Err(io::Error::other("it does not answer")),
            Some(0) => Err(io::ErrorKind::Interrupted.into()),
            Some(index) => Ok(index - 1),
        }
    }

    fn note(&self, note: String) {
        let _ = self.news.try_send(Ok(note));
    }
}

fn too_many_queues(queues: usize) -> String {
    format!("the server has fewer queues ({queues}); give both sides the same number of cores")
}

fn too_long_slots(longest: usize) -> String {
    format!("the server takes slots of at most {longest} bytes; give both sides the same MTU")
}

fn refuse(peer: &OwnedFd, reason: &str) -> io::Error {
    // A peer that has gone needs no reason.
    let _ = Message::disconnect(reason).send(peer);
    io::Error::other(reason)
}

fn readable(files: &[&OwnedFd], limit: Option<Duration>) -> Option<usize> {
    let watch = |file| PollFd::new(file, PollFlags::IN);
    let mut watched: Vec<_> = files.iter().map(watch).collect();
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    retry_on_intr(|| poll(&mut watched, limit.as_ref())).ok()?;
    watched.iter().position(|file| !file.revents().is_empty())
}
