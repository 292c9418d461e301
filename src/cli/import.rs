//! `import`: prints a capture's conversations as a scenario.

use std::path::{Path, PathBuf, absolute};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use freshet_base::error::{Error, Result};
use freshet_report::console::Console;
use freshet_report::output::Output;

pub fn command() -> Command {
    let path = |id| Arg::new(id).value_parser(value_parser!(PathBuf));
    Command::new("import")
        .about("Print a capture's conversations as a scenario that can be edited")
        .args([
            (path("capture").value_name("FILE").required(true))
                .help("A pcap or pcapng file, which may be gzipped"),
            (Arg::new("pauses").long("pauses").action(ArgAction::SetTrue))
                .help("Keep the capture's pauses, as waits"),
            (path("payloads").long("payloads").value_name("FOLDER"))
                .help("Put each message of over 1 KiB in a file there"),
        ])
        .after_help("Example:\n  freshet import mail.pcap > mail.toml")
}

pub fn import(matches: &ArgMatches) -> Result<bool> {
    let path = matches
        .get_one::<PathBuf>("capture")
        .expect("it is required");
    let folder = matches.get_one::<PathBuf>("payloads");
    let fail = |error| Error::Usage(format!("--payloads: cannot use that folder: {error}"));
    // The scenario may be saved anywhere.
    let folder = folder.map(absolute).transpose().map_err(fail)?;
    let it = freshet_scenario::import(path, matches.get_flag("pauses"), folder.as_deref())?;
    folder
        .map_or(Ok(()), std::fs::create_dir_all)
        .map_err(fail)?;
    for (file, bytes) in &it.payloads {
        Output::open("--payloads", file, &[Path::new(path)])?.write(bytes)?;
    }
    (it.notes.iter()).for_each(|note| Console::Stderr.line(format!("note: {note}")));
    super::print("the scenario", it.scenario.as_bytes())
}
