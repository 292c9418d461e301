//! Writes HTTP/1.1 heads (RFC 9112).

use freshet_scenario::{Field, Fragment, HttpBody, HttpMessage, StartLine, Template};

use super::head::Fault;
use super::host::{self, Target};
use super::workload::Persistence;

pub(super) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// That of a path in absolute form, which `Host` must repeat (RFC 9112 3.2).
fn authority(path: &Template) -> Option<&str> {
    let start = str::from_utf8(path.prefix()).ok()?;
    let (_, rest) = start
        .split_once("://")
        .filter(|_| !start.starts_with('/'))?;
    rest.split(['/', '?', '#']).next()?.rsplit('@').next()
}

fn status_line(status: u16) -> String {
    let reason = http::StatusCode::from_u16(status)
        .ok()
        .and_then(|it| it.canonical_reason());
    format!("HTTP/1.1 {status} {}\r\n", reason.unwrap_or_default())
}

pub(super) fn head(message: &HttpMessage, persistence: Persistence) -> Template {
    let mut head = Template::default();
    let needs_length = match &message.start {
        StartLine::Request { method, path } => {
            head.push_bytes(format!("{method} ").as_bytes());
            head.append(path);
            head.push_bytes(b" HTTP/1.1\r\n");
            if !message
                .headers
                .iter()
                .any(|it| it.0.eq_ignore_ascii_case("host"))
            {
                head.push_bytes(b"Host: ");
                match authority(path) {
                    Some(authority) => head.push_bytes(authority.as_bytes()),
                    None => head.push_field(Field::Authority),
                }
                head.push_bytes(b"\r\n");
            }
            matches!(method.as_str(), "POST" | "PUT" | "PATCH")
        }
        StartLine::Response { status, .. } => {
            head.push_bytes(status_line(*status).as_bytes());
            // RFC 9110 8.6.
            !matches!(status, 204 | 304)
        }
    };
    for (name, value) in &message.headers {
        if persistence == Persistence::Unsaid || !name.eq_ignore_ascii_case("connection") {
            head.push_bytes(format!("{name}: ").as_bytes());
            head.append(value);
            head.push_bytes(b"\r\n");
        }
    }
    match &message.body {
        HttpBody::Fixed(body) if body.size() == 0 && !needs_length => {}
        HttpBody::Fixed(body) => {
            head.push_bytes(format!("Content-Length: {}\r\n", body.size()).as_bytes())
        }
        HttpBody::Text(_) => {
            head.push_bytes(b"Content-Length: ");
            head.push_field(Field::BodyLen);
            head.push_bytes(b"\r\n");
        }
    }
    head.push_bytes(match persistence {
        Persistence::Unsaid => &b"\r\n"[..],
        Persistence::Close => b"Connection: close\r\n\r\n",
        Persistence::KeepAlive => b"Connection: keep-alive\r\n\r\n",
    });
    head
}

/// The bytes of a head with no variable, and where they name `target` if they do.
pub(super) fn addressed(
    head: &Template,
    target: Option<Target>,
    default_port: u16,
) -> (Vec<u8>, Option<usize>) {
    let (mut bytes, mut offset) = (Vec::new(), None);
    for fragment in head.fragments() {
        match (fragment, target) {
            (Fragment::Bytes(more), _) => bytes.extend(more),
            (Fragment::Field(_), Some(target)) => {
                offset = Some(bytes.len());
                host::write(&mut bytes, target, default_port);
            }
            (Fragment::Field(_), None) => {}
        }
    }
    (bytes, offset)
}

/// The whole answer to a request that cannot be served.
pub(super) fn refusal(fault: Fault) -> Vec<u8> {
    (status_line(fault.status()) + "Content-Length: 0\r\nConnection: close\r\n\r\n").into()
}
