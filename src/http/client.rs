//! One request to a Unix socket.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;

const LONGEST_RESPONSE: usize = 16 << 20;

/// Sends JSON, and returns the response's status and body. All of it may take `patience`.
pub fn fetch(
    socket: &Path,
    (method, path): (&str, &str),
    body: String,
    patience: Duration,
) -> io::Result<(StatusCode, Bytes)> {
    let request = (Request::builder().method(method).uri(path))
        .header(HOST, "localhost")
        .header(CONTENT_TYPE, "application/json");
    let request = request.body(body).map_err(io::Error::other)?;
    super::runtime()?.block_on(async {
        let answer = tokio::time::timeout(patience, exchange(socket, request)).await;
        answer.map_err(|_| ErrorKind::TimedOut)?
    })
}

async fn exchange(socket: &Path, request: Request<String>) -> io::Result<(StatusCode, Bytes)> {
    let stream = TokioIo::new(UnixStream::connect(socket).await?);
    let (mut sender, connection) = http1::handshake(stream).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    let response = sender.send_request(request).await;
    let (head, body) = response.map_err(io::Error::other)?.into_parts();
    let body = Limited::new(body, LONGEST_RESPONSE).collect().await;
    Ok((head.status, body.map_err(io::Error::other)?.to_bytes()))
}
