//! One thread serves all of a listener's clients, and waits for none. hyper speaks the protocol;
//! this bounds the clients' number, time and memory.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::time::Duration;

use freshet_base::error::{Error, Result};
use freshet_monitor::capture::spool::spawn;
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// Beyond this many, the oldest gives way.
const MOST_CLIENTS: usize = 64;
/// For a request and its response together.
const TIME_LIMIT: Duration = Duration::from_secs(10);
const LONGEST_HEAD: usize = 16 << 10;
/// The most that is read and thrown away after the response.
const LONGEST_REST: u64 = 64 << 10;
/// How long the responses that are under way get, once the server is dropped.
const LAST_WORDS: Duration = Duration::from_millis(100);

pub type Request = hyper::Request<Incoming>;
pub type Response = hyper::Response<String>;

/// `allow` lists the methods that the path takes.
pub fn response(
    status: StatusCode,
    content_type: &'static str,
    allow: Option<&'static str>,
    body: String,
) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [(CONTENT_TYPE, content_type)].into_iter();
    for (name, value) in headers.chain(allow.map(|it| (ALLOW, it))) {
        (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    }
    response
}

pub enum Listener {
    Tcp(std::net::TcpListener),
    Unix(std::os::unix::net::UnixListener),
}

/// Serves until it is dropped.
pub struct Server {
    /// Its going ends the thread.
    open: Option<oneshot::Sender<Infallible>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Server {
    /// `name` is that of the flag, and of the thread.
    pub fn start<F: Future<Output = Response> + Send + 'static>(
        name: &str,
        listener: Listener,
        answer: impl Fn(Request) -> F + Clone + Send + Sync + 'static,
    ) -> Result<Self> {
        let failed = |error| Error::Machine(format!("--{name}: {error}"));
        let runtime = super::runtime().map_err(failed)?;
        let door = runtime.block_on(async { Door::new(listener) });
        let (ticket, mut tickets) = mpsc::channel(1);
        let accepting = runtime.spawn(accept(door.map_err(failed)?, answer, ticket));
        let (open, closed) = oneshot::channel();
        let thread = spawn(name, move || {
            runtime.block_on(async {
                let _ = closed.await;
                accepting.abort();
                let _ = timeout(LAST_WORDS, tickets.recv()).await;
            });
        })?;
        Ok(Self {
            open: Some(open),
            thread: Some(thread),
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.open = None;
        self.thread.take().map(std::thread::JoinHandle::join);
    }
}

/// Each client that has yet to be answered holds one.
type Ticket = mpsc::Sender<Infallible>;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A [`Listener`] that the runtime watches.
enum Door {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Door {
    fn new(listener: Listener) -> io::Result<Self> {
        match listener {
            Listener::Tcp(listener) => {
                listener.set_nonblocking(true)?;
                TcpListener::from_std(listener).map(Self::Tcp)
            }
            Listener::Unix(listener) => {
                listener.set_nonblocking(true)?;
                UnixListener::from_std(listener).map(Self::Unix)
            }
        }
    }

    async fn accept(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Tcp(listener) => Box::new(listener.accept().await?.0),
            Self::Unix(listener) => Box::new(listener.accept().await?.0),
        })
    }
}

async fn accept<F: Future<Output = Response> + Send + 'static>(
    door: Door,
    answer: impl Fn(Request) -> F + Clone + Send + Sync + 'static,
    ticket: Ticket,
) {
    let mut clients = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok(stream) = door.accept().await else {
            // With no descriptor to spare, the listener stays ready.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() == MOST_CLIENTS {
            clients.pop_front().inspect(JoinHandle::abort);
        }
        let client = serve(stream, answer.clone(), ticket.clone());
        clients.push_back(tokio::spawn(timeout(TIME_LIMIT, client)));
        // Each has its turn before a crowd behind it can push it out.
        tokio::task::yield_now().await;
    }
}

/// Answers one request.
async fn serve<F: Future<Output = Response>>(
    mut stream: Box<dyn Stream>,
    answer: impl Fn(Request) -> F,
    ticket: Ticket,
) -> io::Result<u64> {
    let service = service_fn(|request| {
        let response = answer(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(LONGEST_HEAD)
        .serve_connection(TokioIo::new(&mut stream), service);
    // hyper itself answers what is not HTTP.
    let _ = connection.await;
    drop(ticket);
    // Closing with a byte unread would reset the connection, and lose the response.
    stream.shutdown().await?;
    tokio::io::copy(&mut stream.take(LONGEST_REST), &mut tokio::io::sink()).await
}
