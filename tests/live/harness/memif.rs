//! A memif client that makes the handshake by hand, and sends no frame.

use std::fs::File;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix,
    SocketType,
};

use super::LIMIT;

const ACK: u16 = 1;
const HELLO: u16 = 2;
const INIT: u16 = 3;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const VERSION: u16 = 0x0200;
const COOKIE: u32 = 0x3e3_1f20;
const PAGE: u32 = 4096;

pub struct MemifClient(OwnedFd);

impl MemifClient {
    pub const CONNECT: u16 = 6;
    pub const CONNECTED: u16 = 7;

    /// Goes as far as the request to connect, with a ring of 16 slots each way.
    pub fn offer_rings(path: &Path) -> Self {
        let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
        set_socket_timeout(&socket, Timeout::Recv, Some(LIMIT)).unwrap();
        net::connect(&socket, &SocketAddrUnix::new(path).unwrap()).unwrap();
        let client = Self(socket);
        assert_eq!(client.receive(), Some(HELLO));
        let ask = |kind, fields: &[&[u8]], file| {
            client.send_with(kind, &fields.concat(), file);
            assert_eq!(client.receive(), Some(ACK));
        };
        ask(INIT, &[&VERSION.to_ne_bytes()], None);
        let region = File::from(memfd_create("region", MemfdFlags::CLOEXEC).unwrap());
        let len = u64::from(2 * PAGE);
        region.set_len(len).unwrap();
        ask(
            ADD_REGION,
            &[&[0; 2], &len.to_ne_bytes()],
            Some(region.as_fd()),
        );
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).unwrap();
        for (way, offset) in [(0u16, 0), (1, PAGE)] {
            (region.write_all_at(&COOKIE.to_ne_bytes(), offset.into())).unwrap();
            let (way, offset) = (way.to_ne_bytes(), offset.to_ne_bytes());
            ask(
                ADD_RING,
                &[&way, &[0; 4], &offset, &[4]],
                Some(bell.as_fd()),
            );
        }
        client
    }

    pub fn send(&self, kind: u16) {
        self.send_with(kind, &[], None);
    }

    fn send_with(&self, kind: u16, fields: &[u8], file: Option<BorrowedFd>) {
        let mut bytes = [&kind.to_ne_bytes(), fields].concat();
        bytes.resize(128, 0);
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        let data = [IoSlice::new(&bytes)];
        net::sendmsg(&self.0, &data, &mut control, SendFlags::NOSIGNAL).unwrap();
    }

    /// The type of the next message, or `None` once the server has hung up.
    pub fn receive(&self) -> Option<u16> {
        let mut bytes = [0; 128];
        match rustix::io::read(&self.0, &mut bytes) {
            Ok(0) | Err(rustix::io::Errno::CONNRESET) => None,
            read => read
                .map(|_| Some(u16::from_ne_bytes([bytes[0], bytes[1]])))
                .unwrap(),
        }
    }
}
