//! Each request's own `Host`, for a client with several targets (RFC 9112 3.2).
//!
//! There may be millions of targets, so they share one set of messages. A message is given the name
//! of a connection's target just before that connection uses it.

use std::io::Write;
use std::net::IpAddr;

use freshet_wire::Address;

use super::message::Message;
use super::variables::write_number;

/// An address and a port.
pub type Target = (Address, u16);

/// An IPv6 address in brackets, and a port.
const LONGEST: usize = 47;

/// Adds the authority of `target` to `out`, without the default port (RFC 9110 4.2.3).
pub(super) fn write(out: &mut Vec<u8>, (address, port): Target, default_port: u16) {
    let is_v6 = !address.is_v4();
    out.extend(is_v6.then_some(b'['));
    write_address(out, address);
    out.extend(is_v6.then_some(b']'));
    if port != default_port {
        out.push(b':');
        write_number(out, port.into());
    }
}

#[inline]
pub(super) fn write_address(out: &mut Vec<u8>, address: Address) {
    match address.ip() {
        IpAddr::V4(address) => {
            for octet in address.octets() {
                write_number(out, octet.into());
                out.push(b'.');
            }
            out.pop();
        }
        // Writing to a vector cannot fail.
        IpAddr::V6(address) => _ = write!(out, "{address}"),
    }
}

#[derive(Debug)]
pub(super) struct Hosts {
    /// For each message that names one: where that begins, the target that it is now, and its length.
    named: Vec<Option<(usize, Target, usize)>>,
    text: Vec<u8>,
    default_port: u16,
}

impl Hosts {
    /// Each of `messages` names `first`, at its place in `offsets` if it has one.
    pub fn new(
        first: Target,
        default_port: u16,
        offsets: &[Option<usize>],
        messages: &mut [Message],
    ) -> Self {
        let mut text = Vec::with_capacity(LONGEST);
        write(&mut text, first, default_port);
        messages.iter_mut().for_each(|it| it.reserve(LONGEST));
        let named = offsets
            .iter()
            .map(|it| it.map(|offset| (offset, first, text.len())));
        Self {
            named: named.collect(),
            text,
            default_port,
        }
    }

    /// Makes the message at `index` name `target`.
    #[cold]
    #[inline(never)]
    pub fn rename(&mut self, index: usize, target: Target, message: &mut Message) {
        if let Some((offset, named, len)) = &mut self.named[index]
            && *named != target
        {
            self.text.clear();
            write(&mut self.text, target, self.default_port);
            message.replace(*offset..*offset + *len, &self.text);
            (*named, *len) = (target, self.text.len());
        }
    }
}
