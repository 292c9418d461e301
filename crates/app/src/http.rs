//! HTTP/1.1 heads (RFC 9112): writing ours, and gathering the peer's from its segments.

use std::io::Write;
use std::ops::Range;

use freshet_base::pool::{List, ListPool};
use freshet_base::stats::Failure;
use freshet_scenario::{Http, Role};
use freshet_tcp::Pools;

use super::head::{self, Fault, Found, Method};
use super::host::{self, Target};
use super::inbound::Head;
use super::workload::Persistence;

pub(super) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

fn has_header(http: &Http, name: &str) -> bool {
    (http.headers.iter()).any(|header| header.0.eq_ignore_ascii_case(name))
}

/// That of a path in absolute form, which `Host` must repeat (RFC 9112 3.2).
fn authority(path: &str) -> Option<&str> {
    let (_, rest) = path.split_once("://").filter(|_| !path.starts_with('/'))?;
    rest.split(['/', '?', '#']).next()?.rsplit('@').next()
}

fn request_line(http: &Http) -> String {
    format!("{} {} HTTP/1.1\r\n", http.method, http.path)
}

/// Where a request names its target, unless the user has named another host.
pub(super) fn target_offset(http: &Http) -> Option<usize> {
    let is_given = has_header(http, "host") || authority(&http.path).is_some();
    (!is_given).then(|| request_line(http).len() + "Host: ".len())
}

pub(super) fn request_head(
    http: &Http,
    target: Target,
    body: u64,
    persistence: Persistence,
) -> Vec<u8> {
    let mut head = request_line(http).into_bytes();
    if !has_header(http, "host") {
        head.extend(b"Host: ");
        match authority(&http.path) {
            Some(authority) => head.extend(authority.bytes()),
            None => host::write(&mut head, target),
        }
        head.extend(b"\r\n");
    }
    let has_length = body > 0 || matches!(http.method.as_str(), "POST" | "PUT" | "PATCH");
    finish_head(head, http, has_length.then_some(body), persistence)
}

pub(super) fn response_head(http: &Http, body: u64, persistence: Persistence) -> Vec<u8> {
    finish_head(b"HTTP/1.1 200 OK\r\n".into(), http, Some(body), persistence)
}

/// The whole answer to a request that cannot be served.
pub(super) fn refusal(fault: Fault) -> Vec<u8> {
    let (status, reason) = fault.status();
    format!("HTTP/1.1 {status} {reason}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").into()
}

fn finish_head(
    mut head: Vec<u8>,
    http: &Http,
    length: Option<u64>,
    persistence: Persistence,
) -> Vec<u8> {
    // Writing to a vector cannot fail.
    for (name, value) in &http.headers {
        if persistence == Persistence::Unsaid || !name.eq_ignore_ascii_case("connection") {
            let _ = write!(head, "{name}: {value}\r\n");
        }
    }
    if let Some(length) = length {
        let _ = write!(head, "Content-Length: {length}\r\n");
    }
    head.extend(match persistence {
        Persistence::Unsaid => &b"\r\n"[..],
        Persistence::Close => b"Connection: close\r\n\r\n",
        Persistence::KeepAlive => b"Connection: keep-alive\r\n\r\n",
    });
    head
}

#[derive(Debug)]
pub(super) struct Parser {
    role: Role,
    /// A client's.
    method: Method,
    /// Under load, nearly every head is the same as the one before. These are its bytes.
    last_bytes: Vec<u8>,
    last_head: Head,
    /// Where they have the value of a request's `Host`.
    last_host: Option<Range<usize>>,
}

impl Parser {
    pub fn new(http: &Http, role: Role) -> Self {
        Self {
            role,
            method: Method::of(http.method.as_bytes()),
            last_bytes: Vec::with_capacity(Pools::LONGEST_BYTES),
            last_head: Head::default(),
            last_host: None,
        }
    }

    /// The last that it read whole, and its length.
    #[inline]
    pub fn last_head(&self) -> (usize, Head) {
        (self.last_bytes.len(), self.last_head)
    }

    #[inline]
    pub fn starts_with_last_head(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(&self.last_bytes)
    }

    /// Returns how many of `bytes` it used, and the head if they complete one. Until they do, they
    /// are kept in `partial`. A request that cannot be served is a head with a fault.
    #[inline]
    pub fn read_head(
        &mut self,
        bytes: &[u8],
        partial: &mut List,
        scratch: &mut ListPool<u8>,
    ) -> Result<(usize, Option<Head>), Failure> {
        if partial.is_empty() && !self.last_bytes.is_empty() && bytes.starts_with(&self.last_bytes)
        {
            return Ok((self.last_bytes.len(), Some(self.last_head)));
        }
        self.read_new_head(bytes, partial, scratch)
    }

    #[inline(never)]
    fn read_new_head(
        &mut self,
        bytes: &[u8],
        partial: &mut List,
        scratch: &mut ListPool<u8>,
    ) -> Result<(usize, Option<Head>), Failure> {
        let before = scratch.get(*partial).len();
        // RFC 9112 2.2. They are not kept, so the reader is still between messages.
        let blanks = bytes
            .iter()
            .take_while(|&&byte| head::is_space(byte))
            .count();
        if before == 0 && blanks > 0 {
            return Ok((blanks, None));
        }
        let bytes = &bytes[..bytes.len().min(Pools::LONGEST_BYTES - before)];
        let mut found = if before == 0 {
            self.parse(bytes)
        } else {
            Ok(None)
        };
        if found == Ok(None) {
            let mut whole = (scratch.edit(partial, bytes.len())).ok_or(Failure::NoBuffer)?;
            whole.extend(bytes);
            // A head ends with a line, so a trickle of bytes is not parsed again for each.
            if (before > 0 && bytes.contains(&b'\n')) || whole.len() == Pools::LONGEST_BYTES {
                found = self.parse(&whole);
            }
        }
        let (len, head) = match (found, self.role) {
            (Ok(None), _) => return Ok((bytes.len(), None)),
            (Ok(Some((len, head))), _) => (len - before, head),
            (Err(_), Role::Client) => return Err(Failure::BadMessage),
            (Err(fault), Role::Server) => (bytes.len(), Head::faulty(fault)),
        };
        scratch.release(partial);
        Ok((len, Some(head)))
    }

    /// The length of the head that `bytes` begin with, if it is the last but for its `Host`, as the
    /// requests of a client with several targets are.
    fn recognize_but_for_host(&self, bytes: &[u8]) -> Option<usize> {
        let host = self.last_host.as_ref()?;
        let rest = bytes.strip_prefix(&self.last_bytes[..host.start])?;
        let rest = rest[head::host_len(rest)..].strip_prefix(&self.last_bytes[host.end..])?;
        Some(bytes.len() - rest.len())
    }

    fn parse(&mut self, bytes: &[u8]) -> Found {
        if let Some(len) = self.recognize_but_for_host(bytes) {
            // It takes the place of the last, so that a run of one host is recognised whole.
            let was = self.last_bytes.len();
            self.last_host = (self.last_host.take()).map(|host| host.start..host.end + len - was);
            self.last_bytes.clear();
            self.last_bytes.extend(&bytes[..len]);
            return Ok(Some((len, self.last_head)));
        }
        let found = match self.role {
            Role::Client => head::response(bytes, self.method)?,
            Role::Server => head::request(bytes, &mut self.last_host)?,
        };
        match found {
            Some((len, head)) => {
                self.last_head = head;
                self.last_bytes.clear();
                self.last_bytes.extend(&bytes[..len]);
            }
            None if bytes.len() < Pools::LONGEST_BYTES => {}
            // RFC 9110 5.4, and RFC 9112 3.
            None if bytes.contains(&b'\n') => return Err(Fault::LongHead),
            None => return Err(Fault::LongTarget),
        }
        Ok(found)
    }
}
