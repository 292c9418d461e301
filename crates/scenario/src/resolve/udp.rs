//! What a workload must be, to run over UDP.

use freshet_base::error::Result;
use freshet_base::figures::exact;

use crate::document::Workload as Keys;
use crate::{Content, Protocol, Role, Transport};

pub const NO_CLOSE: &str = "UDP has no close";

pub fn too_large(len: u64, most: u64) -> String {
    let [len, most] = [len, most].map(exact);
    format!("a datagram would have up to {len} bytes, and the MTU allows {most}")
}

/// Returns the size of a stream's datagrams, if this side sends one.
pub fn check(
    own: &Keys,
    shared: &Keys,
    protocol: &Protocol,
    (role, transport, largest): (Role, Transport, u64),
) -> Result<Option<u16>> {
    let size = own.datagram_size.or(&shared.datagram_size);
    size.skip("it is for a client's bulk over UDP");
    let refuse = |problem: &str| Err(own.transport.or(&shared.transport).error(problem));
    match protocol {
        _ if transport == Transport::Tcp => Ok(None),
        Protocol::Script(_) => Ok(None),
        Protocol::Http(..) => refuse("http needs TCP: use the workload bulk, rr or script"),
        Protocol::Bulk { reverse: true, .. } => {
            refuse("a UDP stream cannot be reversed: its client sends")
        }
        Protocol::Bulk {
            content: Content::File(..),
            ..
        } => refuse("a UDP stream is numbered filler, so it cannot carry a file"),
        Protocol::Bulk { .. } if role == Role::Server => Ok(size
            .get_or_note(false, "a server takes datagrams of any size")
            .and(None)),
        Protocol::Bulk { .. } => match size.get().unwrap_or(largest) {
            len if len > largest => Err(size.error(too_large(len, largest))),
            len => Ok(Some(len as u16)),
        },
        Protocol::Rr(exchange) => {
            let key = match role {
                Role::Client => own.request_size.or(&shared.request_size),
                Role::Server => own.response_size.or(&shared.response_size),
            };
            match exchange.sent_by(role).0.iter().find(|it| it.0 > largest) {
                Some(&(len, _)) => Err(key.error(too_large(len, largest))),
                None => Ok(None),
            }
        }
    }
}

#[cfg(test)]
mod tests;
