//! The command line's grammar, and the experiment that it asks for.

use std::path::PathBuf;
use std::time::SystemTime;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::flags::{self, Mode};
use super::{group, report, watching};
use crate::error::{Error, Result};
use crate::scenario::{Experiment, Node, Options};

const VERSION: &str = concat!(
    env!("CARGO_PKG_VERSION"),
    " (DPDK ",
    env!("FRESHET_DPDK_VERSION"),
    ")"
);

const UNITS: &str = "\
Counts and bit rates take k, M and G (powers of 1000). Sizes also take KiB, MiB and GiB.
Times take us, ms, s, m and h.";

const OVERVIEW: &str = "\
Try it with no NIC, root or hugepages:
  freshet loopback
  freshet sim --workload http --rate 10k --requests 1 --impair loss=1%,delay=5ms

Exit status: 0 the run met its thresholds; 1 it did not, or a client established no connection;
2 bad flags or scenario; 3 the device or the machine is not usable.";

pub fn command() -> Command {
    Command::new("freshet")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(VERSION)
        .after_help(OVERVIEW)
        .max_term_width(100)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .args_override_self(true)
        .subcommands([
            from_flags("loopback", Mode::Pair, "--connections 1k --duration 5s")
                .about("Run a client and a server in one process, over DPDK rings"),
            from_flags(
                "client",
                Mode::Client,
                "--dev af_packet:eth1 --local 198.18.0.2 --to 198.18.0.1:5001",
            )
            .about("Open connections and drive the load"),
            from_flags(
                "server",
                Mode::Server,
                "--dev af_packet:eth1 --listen 198.18.0.1:80 --workload http",
            )
            .about("Answer any client, until Ctrl-C or --duration"),
            from_flags("sim", Mode::Pair, "--impair loss=1%,delay=10ms --seed 1")
                .about("Run a client and a server in virtual time, over a modelled link")
                .mut_arg("eal", |arg| arg.hide(true))
                .mut_arg("start-at", |arg| arg.hide(true)),
            from_file("run")
                .about("Run a scenario: devices, populations, phases and thresholds")
                .arg(sim())
                .args(report::files())
                .args(watching::args()),
            from_file("check").about("Validate a scenario and print its plan, touching no device"),
            from_file("search")
                .about("Find the highest load that still meets a scenario's thresholds")
                .mut_arg("shard", |arg| arg.hide(true))
                .mut_arg("start-at", |arg| arg.hide(true))
                .arg(sim())
                .args(report::files())
                .args(watching::search_args()),
            report::command(),
        ])
        .subcommand(super::doctor::command())
        .subcommands(super::manuals::commands())
}

fn from_flags(name: &'static str, mode: Mode, example: &str) -> Command {
    Command::new(name)
        .args(flags::args(mode))
        .args(common())
        .args(report::files())
        .args(watching::args())
        .after_help(format!("{UNITS}\n\nExample:\n  freshet {name} {example}"))
}

fn from_file(name: &'static str) -> Command {
    let file = Arg::new("scenario").value_name("FILE.toml").required(true);
    Command::new(name)
        .arg(
            file.value_parser(value_parser!(PathBuf))
                .help("The scenario, or a result whose scenario is to be used again"),
        )
        .args(flags::file_args())
        .args(common())
        .after_help(UNITS)
}

fn common() -> [Arg; 5] {
    [
        (Arg::new("set").long("set").value_name("KEY=VALUE"))
            .action(ArgAction::Append)
            .help(
                "Override any scenario key, as in tcp.min_rto=200ms, load.rate=5k or \
                 device.NAME.mtu=9000. An empty value unsets it",
            ),
        (Arg::new("seed").long("seed").value_name("N")).help("Make every random choice repeatable"),
        (Arg::new("allow-public").long("allow-public"))
            .action(ArgAction::SetTrue)
            .help("Allow globally routable addresses"),
        (Arg::new("shard").long("shard").value_name("I/N"))
            .help("Run the Ith of N disjoint shares of the addresses and the load; I is from 1"),
        (Arg::new("start-at").long("start-at").value_name("TIME")).help(
            "Get ready, and start the load at this time: 2031-05-17T09:30:00Z, or Unix seconds",
        ),
    ]
}

fn sim() -> Arg {
    (Arg::new("sim").long("sim").action(ArgAction::SetTrue))
        .help("Rehearse in virtual time, with the modelled link in place of the two devices")
}

/// Whether the command runs in virtual time.
pub fn is_simulated(name: &str, matches: &ArgMatches) -> bool {
    name == "sim" || matches!(matches.try_get_one("sim"), Ok(Some(true)))
}

/// What the subcommand `name` and its `matches` ask for.
pub fn experiment(name: &str, matches: &ArgMatches) -> Result<Experiment> {
    let is_pair = matches!(name, "loopback" | "sim");
    let mut document = match matches.try_get_one::<PathBuf>("scenario") {
        Ok(Some(path)) => flags::file(path, matches)?,
        _ if is_pair => flags::document(Mode::Pair, matches)?,
        _ if name == "server" => flags::document(Mode::Server, matches)?,
        _ => flags::document(Mode::Client, matches)?,
    };
    for flag in ["seed", "shard", "start-at"] {
        if let Some(value) = matches.get_one::<String>(flag) {
            let node = Node::flag(&format!("--{flag}"), value);
            document.set(&node.under(&flag.replace('-', "_")))?;
        }
    }
    for assignment in matches.get_many::<String>("set").into_iter().flatten() {
        if assignment.trim().starts_with("search.") && !matches!(name, "search" | "check") {
            let problem = "has no effect: only `freshet search` searches";
            return Err(Error::Usage(format!("--set {assignment} {problem}")));
        }
        document.set(&Node::assignment("--set", assignment)?)?;
    }
    if is_pair {
        document.address_pair();
    }
    let mut experiment = document.resolve(Options {
        allow_public: matches.get_flag("allow-public"),
        simulate: is_simulated(name, matches),
    })?;
    group::admit(name, &mut experiment, SystemTime::now())?;
    Ok(experiment)
}
