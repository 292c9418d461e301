//! What the control socket answers. Scripts depend on every route, key and status here.

use std::sync::{Arc, Mutex, PoisonError};

use freshet_base::error::{Error, Result};
use freshet_base::stats::Counters;
use freshet_monitor::sampling::Totals;
use freshet_scenario::Level;
use freshet_stats::Second;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Order, Remote, Socket, Standing};
use crate::http::{self, Listener, Request, Response, Server};

/// Each is a method and a path.
pub const STATUS: (&str, &str) = ("GET", "/status");
pub const LOAD: (&str, &str) = ("PATCH", "/load");
pub const STOP: (&str, &str) = ("POST", "/stop");
const ALL: [(&str, &str); 3] = [STATUS, LOAD, STOP];

const LONGEST_BODY: usize = 4096;

#[derive(Serialize)]
struct Status<'a> {
    #[serde(flatten)]
    standing: Standing,
    #[serde(flatten)]
    measured: &'a Measured,
}

#[derive(Default, Serialize)]
struct Measured {
    /// The leading side's, at the end of `last_second`.
    totals: Counters,
    last_second: Option<Second>,
}

/// The lock is held only to copy or replace the pointer.
type Latest = Arc<Mutex<Arc<Measured>>>;

/// Serves until it is dropped.
pub struct Routes {
    latest: Latest,
    _socket: Socket,
    _server: Server,
}

impl Routes {
    pub fn start(socket: Socket, remote: Remote) -> Result<Self> {
        let listener = socket.listener();
        let listener = listener.map_err(|error| Error::Machine(format!("--control: {error}")))?;
        let latest = Latest::default();
        let shared = latest.clone();
        let answer = move |request| answer(request, remote.clone(), shared.clone());
        Ok(Self {
            latest,
            _socket: socket,
            _server: Server::start("control", Listener::Unix(listener), answer)?,
        })
    }

    pub fn publish(&self, second: &Second, totals: &[Totals]) {
        let measured = Arc::new(Measured {
            totals: totals.first().map(|it| it.counters).unwrap_or_default(),
            last_second: Some(second.clone()),
        });
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = measured;
    }
}

async fn answer(request: Request, remote: Remote, latest: Latest) -> Response {
    let route = ALL.into_iter().find(|it| it.1 == request.uri().path());
    let outcome = match route {
        None => {
            let routes = ALL.map(|(method, path)| format!("{method} {path}"));
            let problem = format!("no such route: there are {}", routes.join(", "));
            Err((StatusCode::NOT_FOUND, problem))
        }
        Some((method, path)) if request.method() != method => Err((
            StatusCode::METHOD_NOT_ALLOWED,
            format!("{path} takes only {method}"),
        )),
        Some(LOAD) => change(request, &remote).await,
        Some(STOP) => {
            remote.stop();
            Ok(json!({ "stopping": true }))
        }
        Some(_) => {
            let measured = (latest.lock().unwrap_or_else(PoisonError::into_inner)).clone();
            Ok(json!(Status {
                standing: remote.standing(),
                measured: &measured,
            }))
        }
    };
    let (status, body) = match outcome {
        Ok(body) => (StatusCode::OK, body),
        Err((status, cause)) => (status, json!({ "error": cause })),
    };
    let allow = route.map(|it| it.0);
    http::response(status, "application/json", allow, format!("{body}\n"))
}

/// A refusal is a status and its cause.
async fn change(
    request: Request,
    remote: &Remote,
) -> std::result::Result<Value, (StatusCode, String)> {
    let body = Limited::new(request.into_body(), LONGEST_BODY).collect();
    let body = body.await.map_err(|error| match error {
        _ if error.is::<LengthLimitError>() => (
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is over {LONGEST_BODY} bytes"),
        ),
        _ => (StatusCode::BAD_REQUEST, "the body is not whole".into()),
    })?;
    let level = Level::from_json(&body.to_bytes())
        .map_err(|it| (StatusCode::BAD_REQUEST, it.to_string()))?;
    let change = remote.order(Order::Set(level)).await;
    (change.map(|it| json!(it))).map_err(|it| (StatusCode::CONFLICT, it.to_string()))
}
