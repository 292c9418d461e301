//! memif's control messages, as far as the relay has to understand them.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use super::rings::RingSpec;

const LEN: usize = 128;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const CONNECT: u16 = 6;
const CONNECTED: u16 = 7;
const DISCONNECT: u16 = 8;
/// Where a disconnect keeps its reason, after the type and a code.
const REASON: std::ops::Range<usize> = 6..102;

pub enum MessageKind<'a> {
    /// The client shares the memory that its rings lie in.
    FirstRegion(&'a OwnedFd),
    /// The client offers a ring for one direction of one queue.
    AddRing(RingSpec),
    /// The client has offered all that it has.
    Connect,
    /// The last message of the handshake.
    Connected,
    Disconnect(String),
    Other,
}

pub struct Message {
    bytes: [u8; LEN],
    /// Shared memory, or a ring's eventfd.
    file: Option<OwnedFd>,
}

impl Message {
    pub fn disconnect(reason: &str) -> Self {
        let mut bytes = [0; LEN];
        bytes[..2].copy_from_slice(&DISCONNECT.to_ne_bytes());
        let len = reason.len().min(REASON.len() - 1);
        bytes[REASON][..len].copy_from_slice(&reason.as_bytes()[..len]);
        Self { bytes, file: None }
    }

    pub fn kind(&self) -> MessageKind<'_> {
        let word = |at: usize| u16::from_ne_bytes([self.bytes[at], self.bytes[at + 1]]);
        match word(0) {
            ADD_REGION if word(2) == 0 => self
                .file
                .as_ref()
                .map_or(MessageKind::Other, MessageKind::FirstRegion),
            ADD_RING => MessageKind::AddRing(RingSpec {
                to_server: word(2) & 1 != 0,
                queue: word(4).into(),
                region: word(6),
                offset: u32::from_ne_bytes(std::array::from_fn(|at| self.bytes[8 + at])),
                log2_slots: self.bytes[12],
            }),
            CONNECT => MessageKind::Connect,
            CONNECTED => MessageKind::Connected,
            DISCONNECT => {
                let text = self.bytes[REASON].iter().take_while(|&&byte| byte >= b' ');
                MessageKind::Disconnect(text.map(|&byte| char::from(byte & 0x7f)).collect())
            }
            _ => MessageKind::Other,
        }
    }

    /// The socket's end, and anything of another length, is an error.
    pub fn receive(socket: &OwnedFd) -> io::Result<Self> {
        let mut bytes = [0; LEN];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let data = &mut [IoSliceMut::new(&mut bytes)];
            recvmsg(socket, data, &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        match received.bytes {
            LEN => Ok(Self { bytes, file }),
            _ => Err(io::Error::other("it hung up")),
        }
    }

    pub fn send(&self, socket: &OwnedFd) -> io::Result<()> {
        let file = self.file.as_ref().map(AsFd::as_fd);
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        let data = [IoSlice::new(&self.bytes)];
        retry_on_intr(|| sendmsg(socket, &data, &mut control, SendFlags::NOSIGNAL))?;
        Ok(())
    }
}
