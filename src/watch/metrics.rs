//! The route that Prometheus scrapes.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};

use freshet_base::error::{Error, Result};
use freshet_monitor::sampling::Totals;
use freshet_scenario::Scenario;
use freshet_stats::Second;
use hyper::StatusCode;

use super::exposition::{self, State};
use crate::http::{self, Listener, Request, Response, Server};

/// The lock is held only to copy or replace the pointer.
type Latest = Arc<Mutex<Arc<State>>>;

/// Serves until it is dropped.
pub struct Metrics {
    pub address: SocketAddr,
    latest: Latest,
    _server: Server,
}

impl Metrics {
    pub fn start(listener: TcpListener, scenario: &Scenario) -> Result<Self> {
        let address = listener.local_addr();
        let address = address.map_err(|error| Error::Machine(format!("--metrics: {error}")))?;
        let latest = Latest::new(Mutex::new(Arc::new(State {
            trial: None,
            second: Second::default(),
            totals: Totals::at_start(scenario),
        })));
        let names: Arc<[_]> = (scenario.populations.iter().map(|it| it.name.clone())).collect();
        let shared = latest.clone();
        let answer = move |request| std::future::ready(answer(&request, &shared, &names));
        Ok(Self {
            address,
            latest,
            _server: Server::start("metrics", Listener::Tcp(listener), answer)?,
        })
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

/// `names` are the populations'.
fn answer(request: &Request, latest: &Latest, names: &[String]) -> Response {
    let hint = || "GET /metrics\n".to_owned();
    let (status, body) = match (request.method().as_str(), request.uri().path()) {
        ("GET" | "HEAD", "/metrics") => {
            let state = (latest.lock().unwrap_or_else(PoisonError::into_inner)).clone();
            (StatusCode::OK, exposition::page(&state, names))
        }
        ("GET" | "HEAD", _) => (StatusCode::NOT_FOUND, hint()),
        _ => (StatusCode::METHOD_NOT_ALLOWED, hint()),
    };
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    http::response(status, content_type, Some("GET, HEAD"), body)
}
