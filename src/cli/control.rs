//! `control`: one request to a run's control socket.

use std::io::{self, ErrorKind, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Arg, ArgMatches, Command, value_parser};
use freshet_base::error::{Error, Result};
use freshet_report::console::harmless;
use freshet_scenario::Level;
use serde_json::{Value, json};

use crate::control::{LOAD, STATUS, STOP, Socket};
use crate::http;

const PATIENCE: Duration = Duration::from_secs(5);

const AFTER_HELP: &str = "\
Exit status: 0 it was done; 2 the request was bad, or the run refused it; 3 no run answered.

Example:
  freshet control run.sock set rate=2k";

pub fn command() -> Command {
    let socket = Arg::new("socket").value_name("SOCKET").required(true);
    let action = Arg::new("action").value_name("ACTION").required(true);
    let load = Arg::new("load").value_name("KEY=VALUE").num_args(1..);
    Command::new("control")
        .about("Read a run's status, change its load or stop it")
        .args([
            (socket.value_parser(value_parser!(PathBuf))).help("The run's --control socket"),
            (action.value_parser(["status", "set", "stop"])).help("What to do"),
            (load.value_parser(pair).required_if_eq("action", "set"))
                .help("With set: any of rate, connections, request_rate and bandwidth"),
        ])
        .after_help(AFTER_HELP)
}

fn pair(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (key, value) = (text.split_once('=')).ok_or("give KEY=VALUE, as in rate=2k")?;
    Ok((key.into(), value.into()))
}

pub fn control(matches: &ArgMatches) -> Result<bool> {
    let socket = matches
        .get_one::<PathBuf>("socket")
        .expect("it is required");
    let action = matches.get_one::<String>("action").expect("it is required");
    let pairs = matches.get_many::<(String, String)>("load");
    let pairs: Vec<_> = pairs.into_iter().flatten().cloned().collect();
    let (route, body) = match action.as_str() {
        "set" => (LOAD, json!(Level::parse(&pairs)?).to_string()),
        _ if !pairs.is_empty() => {
            let problem = format!("{action} takes no KEY=VALUE: `set` changes the load");
            return Err(Error::Usage(problem));
        }
        "stop" => (STOP, String::new()),
        _ => (STATUS, String::new()),
    };
    let text = format!("{:#}\n", ask(socket, route, body)?);
    // A pipe gets JSON that is still JSON.
    let text = match io::stdout().is_terminal() {
        true => harmless(&text),
        false => text,
    };
    super::print("the answer", text.as_bytes())
}

fn ask(socket: &Path, route: (&str, &str), body: String) -> Result<Value> {
    let about = |problem: String| format!("{}: {problem}", socket.display());
    Socket::check_length(socket).map_err(|error| Error::Usage(about(error.to_string())))?;
    let answer = http::fetch(socket, route, body, PATIENCE);
    let (status, body) = answer.map_err(|error| Error::Machine(about(silence(&error))))?;
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    match answer["error"].as_str() {
        Some(cause) if status.is_client_error() => Err(Error::Usage(cause.into())),
        None if status.is_success() && answer.is_object() => Ok(answer),
        _ => Err(Error::Machine(about(format!(
            "what answered, with {status}, is not a run of freshet"
        )))),
    }
}

/// Why there was no answer.
fn silence(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => {
            "there is no such socket: the run has ended, or was not given --control".into()
        }
        ErrorKind::ConnectionRefused => "no run listens there".into(),
        ErrorKind::PermissionDenied => "only the user who started the run may control it".into(),
        ErrorKind::WouldBlock => "the run takes no requests: its process may be stopped".into(),
        ErrorKind::TimedOut => format!(
            "no answer in {} s: the process may be stopped, and may still act on the request",
            PATIENCE.as_secs()
        ),
        _ => format!("no run answered: {error}"),
    }
}
