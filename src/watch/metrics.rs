//! A small HTTP server for Prometheus. One thread serves all clients, and waits for none.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use freshet_base::error::{Error, Result};
use freshet_monitor::capture::spool::spawn;
use freshet_monitor::sampling::Totals;
use freshet_scenario::Scenario;
use freshet_stats::Second;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::exposition::{self, State};

/// Beyond this many, the oldest gives way.
const MOST_CLIENTS: usize = 64;
/// For a request and its response together.
const TIME_LIMIT: Duration = Duration::from_secs(10);
const LONGEST_REQUEST: usize = 16 << 10;
const POLL_TIMEOUT: Timespec = Timespec {
    tv_sec: 1,
    tv_nsec: 0,
};

/// The lock is held only to copy or replace the pointer.
type Latest = Arc<Mutex<Arc<State>>>;

/// Serves until the process ends.
pub struct Metrics {
    pub address: SocketAddr,
    latest: Latest,
}

impl Metrics {
    pub fn start(listener: TcpListener, scenario: &Scenario) -> Result<Self> {
        let address = (listener.set_nonblocking(true)).and_then(|()| listener.local_addr());
        let address = address.map_err(|error| Error::Machine(format!("--metrics: {error}")))?;
        let latest = Latest::new(Mutex::new(Arc::new(State {
            trial: None,
            second: Second::default(),
            totals: Totals::at_start(scenario),
        })));
        let names: Vec<_> = (scenario.populations.iter().map(|it| it.name.clone())).collect();
        let shared = latest.clone();
        let page = move || {
            let state = (shared.lock().unwrap_or_else(PoisonError::into_inner)).clone();
            exposition::page(&state, &names)
        };
        spawn("metrics", move || serve(&listener, &page))?;
        Ok(Self { address, latest })
    }

    pub fn publish(&self, trial: Option<u64>, second: &Second, totals: &[Totals]) {
        let state = Arc::new(State {
            trial,
            second: second.clone(),
            totals: totals.to_vec(),
        });
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = state;
    }
}

fn serve(listener: &TcpListener, page: &dyn Fn() -> String) {
    let mut clients = VecDeque::<Client>::new();
    loop {
        let waits = clients.iter().map(Client::wait);
        let mut waits: Vec<_> = (waits.chain([PollFd::new(listener, PollFlags::IN)])).collect();
        // A signal only ends the wait early.
        let _ = poll(&mut waits, Some(&POLL_TIMEOUT));
        clients.retain_mut(|client| client.is_alive(page));
        match listener.accept().and_then(|it| Client::new(it.0)) {
            Ok(client) => clients.push_back(client),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // With no descriptor to spare, the listener stays ready.
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
        }
        if clients.len() > MOST_CLIENTS {
            clients.pop_front();
        }
    }
}

struct Client {
    stream: TcpStream,
    since: Instant,
    request: Vec<u8>,
    /// What is left of it to send, once the request is whole.
    response: Option<VecDeque<u8>>,
}

impl Client {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream,
            since: Instant::now(),
            request: Vec::new(),
            response: None,
        })
    }

    fn wait(&self) -> PollFd<'_> {
        match &self.response {
            Some(rest) if !rest.is_empty() => PollFd::new(&self.stream, PollFlags::OUT),
            _ => PollFd::new(&self.stream, PollFlags::IN),
        }
    }

    fn is_alive(&mut self, page: &dyn Fn() -> String) -> bool {
        let goes_on = match self.advance(page) {
            Ok(bytes) => bytes > 0,
            Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
        };
        goes_on && self.since.elapsed() < TIME_LIMIT
    }

    /// Reads or writes once, and returns how much.
    fn advance(&mut self, page: &dyn Fn() -> String) -> io::Result<usize> {
        if let Some(rest) = self.response.as_mut().filter(|rest| !rest.is_empty()) {
            let sent = self.stream.write(rest.as_slices().0)?;
            rest.drain(..sent);
            if rest.is_empty() {
                // Closing with a byte unread would reset the connection, and lose the response.
                self.stream.shutdown(Shutdown::Write)?;
            }
            return Ok(sent);
        }
        let mut bytes = [0; 4096];
        let len = self.stream.read(&mut bytes)?;
        self.request.extend(&bytes[..len]);
        if self.response.is_none() {
            self.response = respond(&self.request, page).map(|it| it.into_bytes().into());
        }
        Ok(if self.request.len() > 4 * LONGEST_REQUEST {
            0
        } else {
            len
        })
    }
}

/// `None` while the request is not whole.
fn respond(bytes: &[u8], page: &dyn Fn() -> String) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    let is_sound = match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < LONGEST_REQUEST => return None,
        parsed => parsed.is_ok_and(|status| status.is_complete()),
    };
    let path = request.path.and_then(|it| it.split('?').next());
    let hint = || "GET /metrics\n".to_owned();
    let (status, body) = match (request.method, path) {
        _ if !is_sound => ("400 Bad Request", hint()),
        (Some("GET" | "HEAD"), Some("/metrics")) => ("200 OK", page()),
        (Some("GET" | "HEAD"), _) => ("404 Not Found", hint()),
        _ => ("405 Method Not Allowed", hint()),
    };
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if request.method == Some("HEAD") {
            ""
        } else {
            &body
        },
    ))
}
