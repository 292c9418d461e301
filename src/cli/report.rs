//! `report`: shows, merges and compares saved results.

use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use freshet_base::error::{Error, Result};
use freshet_report::Saved;
use freshet_report::compare::Comparison;
use freshet_report::files::Files;
use freshet_report::merge::merge;
use freshet_report::output::share_out;
use freshet_report::read::read;
use freshet_report::text::plain;
use freshet_scenario::units;

const EXAMPLES: &str = "\
Examples:
  freshet report run.json --html run.html
  freshet report shard-*.json --json all.json
  freshet report --compare before.json after.json
  freshet report --compare before.json after.json --max-regression 5%";

const MAX_REGRESSION: &str = "max-regression";

pub fn command() -> Command {
    let results = (Arg::new("results").value_name("RESULT.json").required(true))
        .num_args(1..)
        .action(ArgAction::Append)
        .value_parser(value_parser!(PathBuf))
        .help("Files that --json wrote; - is standard input. Several are merged");
    let compare = (Arg::new("compare").long("compare"))
        .action(ArgAction::SetTrue)
        .help("Compare two results instead of merging them");
    let max_regression = (Arg::new(MAX_REGRESSION).long(MAX_REGRESSION))
        .value_name("SHARE")
        .allow_hyphen_values(true)
        .help(
            "With --compare, exit with 1 if a rate, a latency or a share of failures is worse in \
             the second result by more than this, as in 5%. Each population and name is judged too",
        );
    Command::new("report")
        .about("Show a saved result, merge several, or compare two")
        .args([results, compare, max_regression])
        .args(files())
        .after_help(EXAMPLES)
}

/// The flags of every command that has a result.
pub fn files() -> [Arg; 3] {
    let file = |name, help| {
        (Arg::new(name).long(name).value_name("FILE"))
            .value_parser(value_parser!(PathBuf))
            .help(help)
            .help_heading("Result")
    };
    [
        file("json", "Write the result as JSON; - is standard output"),
        file("html", "Write a report with charts, as one offline page"),
        file("csv", "Write the figures as a table, for spreadsheets"),
    ]
}

/// Returns whether the result passed. A comparison does, unless it finds a regression.
pub fn report(matches: &ArgMatches) -> Result<bool> {
    let max_regression = max_regression(matches)?;
    let paths = matches.get_many::<PathBuf>("results").into_iter().flatten();
    let paths: Vec<&Path> = paths.map(PathBuf::as_path).collect();
    let files = Files::open(|id| matches.get_one(id), &paths)?;
    let console = share_out(files.outputs())?;
    let named = |path: &&Path| Ok((path.display().to_string(), read(path)?));
    let results = paths.iter().map(named).collect::<Result<_>>()?;
    let result = match matches.get_flag("compare") {
        true => compare(results, max_regression)?,
        false => combine(results)?,
    };
    let written = files.write(&result);
    console.line(result.summary());
    written.map(|()| result.passed())
}

fn max_regression(matches: &ArgMatches) -> Result<Option<f64>> {
    let Some(text) = matches.get_one::<String>(MAX_REGRESSION) else {
        return Ok(None);
    };
    if !matches.get_flag("compare") {
        let cure = "give it with --compare and two results";
        let problem = format!("--{MAX_REGRESSION} judges a comparison: {cure}");
        return Err(Error::Usage(problem));
    }
    let refusal = |problem| Error::Usage(plain(&format!("--{MAX_REGRESSION}: {problem}")));
    units::share(text).map(Some).map_err(refusal)
}

fn compare(results: Vec<(String, Saved)>, max_regression: Option<f64>) -> Result<Saved> {
    let [before, after] = results.try_into().map_err(|all: Vec<_>| {
        let cure = "merge the shards of each run first";
        Error::Usage(format!(
            "--compare takes two results, not {}: {cure}",
            all.len()
        ))
    })?;
    let comparison = Comparison::judged(before, after, max_regression)?;
    Ok(Saved::Comparison(comparison.into()))
}

fn combine(results: Vec<(String, Saved)>) -> Result<Saved> {
    let is_alone = results.len() == 1;
    let mut runs = Vec::new();
    for (file, result) in results {
        match result {
            Saved::Run(run) => runs.push((file, *run)),
            other if is_alone => return Ok(other),
            Saved::Rfc9411(_) => {
                let problem = format!("{file} is a report of RFC 9411, and those cannot be merged");
                return Err(Error::Usage(format!("{problem}: give it alone")));
            }
            _ => {
                let cure = "give it alone, or with another search and --compare";
                let problem = format!("{file} is a search, and those cannot be merged: {cure}");
                return Err(Error::Usage(problem));
            }
        }
    }
    Ok(Saved::Run(merge(runs, freshet_dpdk::VERSION)?.into()))
}
