//! HTTP/1.1 heads (RFC 9112): writing ours, and reading the peer's.

use std::fmt::Write;
use std::mem::MaybeUninit;
use std::net::SocketAddr;

use httparse::{Header, ParserConfig, Status};

use super::inbound::{Head, Length};
use crate::pool::{List, ListPool};
use crate::scenario::{Endpoints, Http, Role};
use crate::stats::Failure;
use crate::tcp::Pools;

pub(super) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
const MOST_HEADERS: usize = 128;

/// `Host` names the first target, unless the user gave one.
pub(super) fn request_head(http: &Http, target: &Endpoints, body: u64, closes: bool) -> Vec<u8> {
    let mut head = format!("{} {} HTTP/1.1\r\n", http.method, http.path);
    if !http
        .headers
        .iter()
        .any(|header| header.0.eq_ignore_ascii_case("host"))
    {
        let host = SocketAddr::new(target.addresses.first().ip(), target.ports.first).to_string();
        let _ = write!(
            head,
            "Host: {}\r\n",
            host.strip_suffix(":80").unwrap_or(&host)
        );
    }
    let has_length = body > 0 || matches!(http.method.as_str(), "POST" | "PUT" | "PATCH");
    finish_head(head, http, has_length.then_some(body), closes)
}

pub(super) fn response_head(http: &Http, body: u64, closes: bool) -> Vec<u8> {
    finish_head("HTTP/1.1 200 OK\r\n".into(), http, Some(body), closes)
}

fn finish_head(mut head: String, http: &Http, length: Option<u64>, closes: bool) -> Vec<u8> {
    // Writing to a string cannot fail.
    for (name, value) in &http.headers {
        if !(closes && name.eq_ignore_ascii_case("connection")) {
            let _ = write!(head, "{name}: {value}\r\n");
        }
    }
    if let Some(length) = length {
        let _ = write!(head, "Content-Length: {length}\r\n");
    }
    if closes {
        head += "Connection: close\r\n";
    }
    (head + "\r\n").into_bytes()
}

#[derive(Debug)]
pub(super) struct Parser {
    role: Role,
    sends_head_requests: bool,
    /// Under load, nearly every head is the same as the one before. These are its bytes.
    last_bytes: Vec<u8>,
    last_head: Head,
}

impl Parser {
    pub fn new(http: &Http, role: Role) -> Self {
        Self {
            role,
            sends_head_requests: http.method == "HEAD",
            last_bytes: Vec::with_capacity(Pools::LONGEST_BYTES),
            last_head: Head::default(),
        }
    }

    /// The last head again, if `bytes` are just that and its body.
    #[inline]
    pub fn recognize_whole(&self, bytes: &[u8]) -> Option<&Head> {
        let body = bytes.len().checked_sub(self.last_bytes.len())?;
        let is_whole = self.last_head.length == Length::Bytes(body as u64);
        (is_whole && bytes.starts_with(&self.last_bytes)).then_some(&self.last_head)
    }

    /// Returns how many of `bytes` it used, and the head if they complete one. Until they do, they
    /// are kept in `partial`.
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
        let bytes = &bytes[..bytes.len().min(Pools::LONGEST_BYTES - before)];
        if bytes.is_empty() {
            return Err(Failure::BadMessage);
        }
        if before == 0
            && let Some((len, head)) = self.parse(bytes)?
        {
            return Ok((len, Some(head)));
        }
        let mut whole = scratch
            .edit(partial, bytes.len())
            .ok_or(Failure::BadMessage)?;
        whole.extend(bytes);
        // A head ends with a line, so a trickle of bytes is not parsed again for each.
        let parsed = match before > 0 && bytes.contains(&b'\n') {
            true => self.parse(&whole)?,
            false => None,
        };
        let Some((len, head)) = parsed else {
            return Ok((bytes.len(), None));
        };
        scratch.release(partial);
        Ok((len - before, Some(head)))
    }

    /// The head at the start of `bytes` with its length, if it is all there.
    fn parse(&mut self, bytes: &[u8]) -> Result<Option<(usize, Head)>, Failure> {
        let mut room = [const { MaybeUninit::uninit() }; MOST_HEADERS];
        let (status, head) = match self.role {
            Role::Client => {
                let mut response = httparse::Response::new(&mut []);
                let config = ParserConfig::default();
                let status =
                    config.parse_response_with_uninit_headers(&mut response, bytes, &mut room);
                (status, self.describe_response(&response))
            }
            Role::Server => {
                let mut request = httparse::Request::new(&mut []);
                let status = request.parse_with_uninit_headers(bytes, &mut room);
                (status, describe_request(&request))
            }
        };
        let Status::Complete(len) = status.map_err(|_| Failure::BadMessage)? else {
            return Ok(None);
        };
        self.last_head = head.ok_or(Failure::BadMessage)?;
        self.last_bytes.clear();
        self.last_bytes.extend(&bytes[..len]);
        Ok(Some((len, self.last_head)))
    }

    /// RFC 9112 6.3 and 9.3.
    fn describe_response(&self, response: &httparse::Response) -> Option<Head> {
        let (status, headers) = (response.code?, &*response.headers);
        let length = match status {
            ..100 | 101 => return None,
            100..200 => Length::Interim,
            204 | 304 => Length::Bytes(0),
            _ if self.sends_head_requests => Length::Bytes(0),
            _ => stated_length(headers)?.unwrap_or(Length::UntilClose),
        };
        let is_kept = response.version == Some(1) || has_token(headers, "connection", "keep-alive");
        Some(Head {
            status,
            length,
            closes: !is_kept
                || length == Length::UntilClose
                || has_token(headers, "connection", "close"),
            ..Head::default()
        })
    }
}

/// An HTTP/1.0 request always ends its connection.
fn describe_request(request: &httparse::Request) -> Option<Head> {
    let headers = &*request.headers;
    let length = stated_length(headers)?.unwrap_or(Length::Bytes(0));
    (length != Length::UntilClose).then(|| Head {
        status: 0,
        length,
        closes: request.version != Some(1) || has_token(headers, "connection", "close"),
        wants_head_only: request.method == Some("HEAD"),
        expects_continue: request.version == Some(1)
            && has_token(headers, "expect", "100-continue"),
    })
}

/// What the headers say of the body's length, or `None` if they contradict each other.
fn stated_length(headers: &[Header]) -> Option<Option<Length>> {
    if let Some(coding) = tokens(headers, "transfer-encoding").last() {
        let is_chunked = coding.eq_ignore_ascii_case(b"chunked");
        return Some(Some(if is_chunked {
            Length::Chunked
        } else {
            Length::UntilClose
        }));
    }
    let mut length = None;
    for token in tokens(headers, "content-length") {
        let digits = str::from_utf8(token)
            .ok()
            .filter(|text| !text.starts_with('+'))?;
        let stated = Length::Bytes(digits.parse().ok()?);
        if *length.get_or_insert(stated) != stated {
            return None;
        }
    }
    Some(length)
}

/// The members of every list with this name.
fn tokens<'a>(headers: &'a [Header], name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let named = headers
        .iter()
        .filter(move |header| header.name.eq_ignore_ascii_case(name));
    named
        .flat_map(|header| header.value.split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

fn has_token(headers: &[Header], name: &str, wanted: &str) -> bool {
    tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}
