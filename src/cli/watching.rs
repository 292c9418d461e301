//! The flags that show or control a run while it lasts.

use std::net::{SocketAddr, TcpListener};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, value_parser};
use freshet_base::error::{Error, Result};
use freshet_base::figures::exact;
use freshet_monitor::capture::{CaptureSettings, Filter, TraceSettings};
use freshet_report::output::Output;
use freshet_scenario::args::is_simulated;
use freshet_scenario::{Role, Scenario, units};

use crate::control::Socket;
use crate::watch::Request;

/// The most events in a run's traces, which are kept in memory.
const MOST_EVENTS: u64 = 5_000_000;
const WHOLE_FRAME: u64 = 65535;

pub fn args() -> Vec<Arg> {
    let flag = |name: &'static str, value: &'static str, help: &'static str| {
        Arg::new(name).long(name).value_name(value).help(help)
    };
    let file = |name, help| flag(name, "FILE", help).value_parser(value_parser!(PathBuf));
    let filter = |name| {
        let help = "Only connections with an end at ADDRS, ADDRS:PORTS or :PORTS. It may repeat";
        let arg = flag(name, "END", help).action(ArgAction::Append);
        arg.value_parser(Filter::parse)
    };
    let size =
        |name, help, range| flag(name, "SIZE", help).value_parser(within(units::bytes, range));
    let count = |name, help, range| flag(name, "N", help).value_parser(within(units::count, range));
    let general = [
        (Arg::new("plain").long("plain").action(ArgAction::SetTrue))
            .help("Print a line per second in a terminal too, in place of the live view"),
        file(
            "json-lines",
            "Write a JSON record per second; - is standard output",
        ),
        flag(
            "metrics",
            "ADDR:PORT",
            "Serve Prometheus metrics on this address",
        )
        .value_parser(socket),
        flag(
            "control",
            "SOCKET",
            "Accept `freshet control` commands on this Unix socket",
        )
        .value_parser(value_parser!(PathBuf)),
        file("pcap", "Write a capture that Wireshark opens"),
    ];
    let capture = [
        size(
            "pcap-limit",
            "The capture's largest size [default: 100M]",
            1000..=u64::MAX,
        ),
        size(
            "pcap-snaplen",
            "Keep only this much of each frame",
            14..=WHOLE_FRAME,
        ),
        filter("pcap-filter"),
        flag(
            "pcap-side",
            "SIDE",
            "Which side's frames to capture [default: the client's, if there is one]",
        )
        .value_parser(["client", "server"]),
    ];
    let trace = [
        count(
            "trace-connections",
            "Trace N connections of each population [default: 4]",
            1..=MOST_EVENTS,
        ),
        count(
            "trace-every",
            "Trace one in N new connections [default: 1]",
            1..=u64::MAX,
        ),
        count(
            "trace-events",
            "Keep up to N events per connection [default: 5k]",
            16..=MOST_EVENTS,
        ),
        filter("trace-filter"),
    ];
    (general.into_iter())
        .chain(capture.map(|arg| arg.requires("pcap")))
        .chain([file(
            "trace",
            "Write sampled connections' segments and TCP state",
        )])
        .chain(trace.map(|arg| arg.requires("trace")))
        .map(|arg| arg.help_heading("Watching"))
        .collect()
}

/// A search takes the others too, unlisted, to say why it refuses them.
pub fn search_args() -> impl Iterator<Item = Arg> {
    args().into_iter().map(|arg| {
        let is_offered = matches!(arg.get_id().as_str(), "json-lines" | "metrics");
        arg.hide(!is_offered)
    })
}

fn within(
    parse: fn(&str) -> std::result::Result<u64, String>,
    range: RangeInclusive<u64>,
) -> impl Fn(&str) -> std::result::Result<u64, String> + Clone {
    move |text| match parse(text)? {
        value if value < *range.start() => Err(format!("the least is {}", exact(*range.start()))),
        value if value > *range.end() => Err(format!("the most is {}", exact(*range.end()))),
        value => Ok(value),
    }
}

fn socket(text: &str) -> std::result::Result<SocketAddr, &'static str> {
    let hint = "give an IP address and a port, as in 127.0.0.1:9464 or [::1]:9464";
    text.parse().map_err(|_| hint)
}

/// Checks the paths, none of which may be one of the `inputs`, and binds the sockets.
pub fn request(
    command: &str,
    matches: &ArgMatches,
    scenario: &Scenario,
    inputs: &[&Path],
) -> Result<Request> {
    if command == "check" {
        return Ok(Request::default());
    }
    if command == "search" {
        refuse_for_search(matches)?;
    }
    let control = matches.get_one::<PathBuf>("control");
    if control.is_some() && is_simulated(command, matches) {
        return Err(Error::Usage(
            "--control acts in real time, and this run is in virtual time: \
             write its changes of load as [[load.step]]"
                .into(),
        ));
    }
    let output = |name: &str| {
        let path = matches.get_one::<PathBuf>(name);
        (path.map(|path| Output::open(&format!("--{name}"), path, inputs))).transpose()
    };
    let (capture, trace) = (capture(matches, scenario)?, trace(matches, scenario)?);
    let pcap = output("pcap")?;
    if pcap.as_ref().is_some_and(Output::is_terminal) {
        let cure = "name a file, or pipe it to a reader such as `tshark -r -`";
        return Err(Error::Usage(format!(
            "--pcap is not for a terminal: {cure}"
        )));
    }
    Ok(Request {
        json_lines: output("json-lines")?,
        capture: pcap.map(|output| (output, capture)),
        trace: output("trace")?.map(|output| (output, trace)),
        metrics: matches.get_one("metrics").map(bind).transpose()?,
        control: control.map(|path| Socket::bind(path)).transpose()?,
        plain: matches.get_flag("plain"),
    })
}

fn refuse_for_search(matches: &ArgMatches) -> Result<()> {
    if matches.get_flag("plain") {
        let problem = "--plain has no effect: a search always prints a line for each trial";
        return Err(Error::Usage(problem.into()));
    }
    if matches.contains_id("control") {
        let problem = "--control changes a run's load, and a search sets each trial's itself: \
                       follow it with --metrics or --json-lines";
        return Err(Error::Usage(problem.into()));
    }
    match ["pcap", "trace"].iter().find(|id| matches.contains_id(id)) {
        None => Ok(()),
        Some(flag) => Err(Error::Usage(format!(
            "--{flag} records one run, and a search makes many: give it to `freshet run`, \
             with the load of the trial that you want to see"
        ))),
    }
}

fn capture(matches: &ArgMatches, scenario: &Scenario) -> Result<CaptureSettings> {
    let side = match matches.get_one::<String>("pcap-side").map(String::as_str) {
        None => scenario.leading_role(),
        Some("client") => Role::Client,
        Some(_) => Role::Server,
    };
    if scenario.devices.iter().all(|device| device.role != side) {
        let side = side.name();
        let problem = format!("--pcap-side {side}: this run has no {side}. Leave the flag out");
        return Err(Error::Usage(problem));
    }
    Ok(CaptureSettings {
        side,
        filters: filters(matches, "pcap-filter"),
        limit: number(matches, "pcap-limit", 100_000_000),
        snap_length: number(matches, "pcap-snaplen", WHOLE_FRAME) as u32,
    })
}

fn trace(matches: &ArgMatches, scenario: &Scenario) -> Result<TraceSettings> {
    let connections = number(matches, "trace-connections", 4);
    let events = number(matches, "trace-events", 5000);
    let all = connections * events * scenario.populations.len() as u64;
    if all > MOST_EVENTS && matches.contains_id("trace") {
        return Err(Error::Usage(format!(
            "--trace could keep {} events in all, and the most is {}: \
             lower --trace-connections or --trace-events",
            exact(all),
            exact(MOST_EVENTS)
        )));
    }
    Ok(TraceSettings {
        filters: filters(matches, "trace-filter"),
        connections,
        every: number(matches, "trace-every", 1),
        events: events as usize,
    })
}

fn number(matches: &ArgMatches, id: &str, default: u64) -> u64 {
    matches.get_one(id).copied().unwrap_or(default)
}

fn filters(matches: &ArgMatches, id: &str) -> Vec<Filter> {
    matches
        .get_many(id)
        .into_iter()
        .flatten()
        .cloned()
        .collect()
}

fn bind(address: &SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        Error::Usage(format!(
            "--metrics {address}: cannot listen there: {error}. \
             Give a free port on one of this machine's own addresses"
        ))
    })
}
