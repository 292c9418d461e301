//! The command line's grammar.

use clap::Command;
use freshet_scenario::args;
use freshet_scenario::args::{Mode, sim};

use super::{report, watching};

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
                .about("Run a client and a server in one process, over DPDK rings")
                .mut_arg("gather", |arg| arg.hide(true)),
            from_flags(
                "client",
                Mode::Client,
                "--dev af_packet:eth1 --local 198.18.0.2 --to 198.18.0.1:5001",
            )
            .about("Open connections to a server, and generate the load"),
            from_flags(
                "server",
                Mode::Server,
                "--dev af_packet:eth1 --listen 198.18.0.1:80 --workload http",
            )
            .about("Answer any client, until Ctrl-C or --duration"),
            from_flags("sim", Mode::Pair, "--impair loss=1%,delay=10ms --seed 1")
                .about("Simulate a client and a server on a modelled link, in virtual time")
                .mut_arg("control", |arg| arg.hide(true))
                .mut_arg("eal", |arg| arg.hide(true))
                .mut_arg("start-at", |arg| arg.hide(true)),
            from_file("run")
                .about("Run a scenario file")
                .arg(sim())
                .args(report::files())
                .args(watching::args()),
            from_file("check")
                .about("Validate a scenario file and print its plan, without opening a device"),
            from_file("search")
                .about("Find the highest load that still meets a scenario's thresholds")
                .mut_arg("shard", |arg| arg.hide(true))
                .mut_arg("start-at", |arg| arg.hide(true))
                .arg(sim())
                .args(report::files())
                .args(watching::search_args()),
            super::rfc9411::command(),
            super::control::command(),
            report::command(),
            super::import::command(),
        ])
        .subcommand(super::doctor::command())
        .subcommands(super::manuals::commands())
}

fn from_flags(name: &'static str, mode: Mode, example: &str) -> Command {
    args::from_flags(name, mode)
        .args(report::files())
        .args(watching::args())
        .after_help(format!("{UNITS}\n\nExample:\n  freshet {name} {example}"))
}

fn from_file(name: &'static str) -> Command {
    args::from_file(name).after_help(UNITS)
}
