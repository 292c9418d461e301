//! Each request's own `Host`, for a client with several targets (RFC 9112 3.2).
//!
//! There may be millions of targets, so they share one set of messages. A message is given the name
//! of a connection's target just before that connection uses it.

use std::io::Write;
use std::net::IpAddr;

use freshet_wire::Address;

use super::message::Message;

/// An address and a port.
pub type Target = (Address, u16);

/// An IPv6 address in brackets, and a port.
const LONGEST: usize = 47;

/// Adds the authority of `target` to `out`, without the default port (RFC 9110 4.2.3).
pub(super) fn write(out: &mut Vec<u8>, (address, port): Target) {
    match address.ip() {
        IpAddr::V4(address) => {
            for octet in address.octets() {
                write_number(out, octet.into());
                out.push(b'.');
            }
            out.pop();
        }
        // Writing to a vector cannot fail.
        IpAddr::V6(address) => _ = write!(out, "[{address}]"),
    }
    if port != 80 {
        out.push(b':');
        write_number(out, port);
    }
}

/// As `write!` would, at a fraction of its cost.
#[inline]
fn write_number(out: &mut Vec<u8>, number: u16) {
    for unit in [10_000, 1000, 100, 10] {
        if number >= unit {
            out.push(b'0' + (number / unit % 10) as u8);
        }
    }
    out.push(b'0' + (number % 10) as u8);
}

#[derive(Debug)]
pub(super) struct Hosts {
    /// That of the connection in hand.
    pub target: Target,
    /// Where the value of `Host` begins in each message.
    offset: usize,
    /// The target that each message names now, and the length of that name.
    named: Vec<(Target, usize)>,
    text: Vec<u8>,
}

impl Hosts {
    /// Each of `messages` names `first`, at `offset`.
    pub fn new(first: Target, offset: usize, messages: &mut [Message]) -> Self {
        let mut text = Vec::with_capacity(LONGEST);
        write(&mut text, first);
        messages.iter_mut().for_each(|it| it.reserve(LONGEST));
        Self {
            target: first,
            offset,
            named: vec![(first, text.len()); messages.len()],
            text,
        }
    }

    /// Makes the message at `index` name the target in hand.
    #[cold]
    #[inline(never)]
    pub fn rename(&mut self, index: usize, message: &mut Message) {
        let (named, len) = &mut self.named[index];
        if *named != self.target {
            self.text.clear();
            write(&mut self.text, self.target);
            message.replace(self.offset..self.offset + *len, &self.text);
            (*named, *len) = (self.target, self.text.len());
        }
    }
}
