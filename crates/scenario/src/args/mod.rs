//! The part of the command line that writes a scenario, and the experiment that it asks for.

mod flags;
mod group;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::SystemTime;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use freshet_base::error::{Error, Result};

pub use self::flags::Mode;
use crate::testbed::Testbed;
use crate::{Experiment, Node, Options, Scenario};

/// A subcommand whose scenario comes from flags.
pub fn from_flags(name: &'static str, mode: Mode) -> Command {
    Command::new(name).args(flags::args(mode)).args(common())
}

/// A subcommand whose scenario comes from a file.
pub fn from_file(name: &'static str) -> Command {
    let file = Arg::new("scenario").value_name("FILE.toml").required(true);
    Command::new(name)
        .arg(
            file.value_parser(value_parser!(PathBuf))
                .help("The scenario file, or a JSON result whose scenario to use again"),
        )
        .args(flags::file_args())
        .args(common())
}

/// A subcommand whose scenarios come from a test bed.
pub fn from_testbed(name: &'static str) -> Command {
    let file = Arg::new("testbed").value_name("FILE.toml").required(true);
    let file = file.value_parser(value_parser!(PathBuf));
    let [set, seed, allow_public, ..] = common();
    Command::new(name).args([
        file.help("The test bed: freshet's ports, their addresses, and the device between them"),
        set.help("Override any key of the file, as in target.rate=50k. An empty value unsets it"),
        seed,
        allow_public,
        sim(),
    ])
}

/// What the `matches` of [`from_testbed`] ask for.
pub fn testbed(matches: &ArgMatches) -> Result<Testbed> {
    let path = matches
        .get_one::<PathBuf>("testbed")
        .expect("it is required");
    let seed = matches.get_one::<String>("seed");
    let seed = seed.map(|it| Ok(Node::flag("--seed", it).under("seed")));
    let assignments = matches.get_many::<String>("set").into_iter().flatten();
    let overrides = (seed.into_iter()).chain(assignments.map(|it| Node::assignment("--set", it)));
    Testbed::read(
        path,
        overrides.collect::<Result<_>>()?,
        options("", matches),
    )
}

fn options(name: &str, matches: &ArgMatches) -> Options {
    Options {
        allow_public: matches.get_flag("allow-public"),
        simulate: is_simulated(name, matches),
    }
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
            .help("Run share I of N of the addresses and the load, counting from 1"),
        (Arg::new("start-at").long("start-at").value_name("TIME")).help(
            "Get ready, and start the load at this time: 2031-05-17T09:30:00Z, or Unix seconds",
        ),
    ]
}

pub fn sim() -> Arg {
    (Arg::new("sim").long("sim").action(ArgAction::SetTrue))
        .help("Run in the simulator, with a modelled link in place of the two devices")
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
    let mut experiment = document.resolve(options(name, matches))?;
    group::admit(name, &mut experiment, SystemTime::now())?;
    Ok(experiment)
}

/// The scenario that a command line stands for, such as `["sim", "--connections", "10"]`.
pub fn scenario_from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Scenario> {
    experiment_from_args(args).map(|experiment| experiment.scenario)
}

/// As [`scenario_from_args`], with the thresholds and the search.
pub fn experiment_from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Experiment> {
    let grammar = Command::new("freshet")
        .args_override_self(true)
        .subcommands([
            from_flags("loopback", Mode::Pair),
            from_flags("client", Mode::Client),
            from_flags("server", Mode::Server),
            from_flags("sim", Mode::Pair),
            from_file("run").arg(sim()),
            from_file("check"),
            from_file("search").arg(sim()),
        ]);
    let matches = (grammar.no_binary_name(true))
        .try_get_matches_from(args.into_iter().map(Into::<OsString>::into))
        .map_err(|error| Error::Usage(error.to_string()))?;
    match matches.subcommand() {
        Some((name, matches)) => experiment(name, matches),
        None => Err(Error::Usage("name a command".into())),
    }
}
