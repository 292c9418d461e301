//! Protocol tests: scripts in packetdrill's syntax, run against one connection in virtual time.
//! docs/conformance.md describes the syntax, and how to run scripts from elsewhere.

mod runner;
mod runner_tests;

use std::path::{Path, PathBuf};
use std::{env, fs};

use libtest_mimic::{Arguments, Completion, Trial};
use runner::Outcome;

/// The project's own scripts allow a timer little more than its rounding, and never early.
const OWN_OPTIONS: &str = "--strict --tolerance_usecs=100";

fn main() {
    let trials = match env::var_os("FRESHET_SCRIPTS") {
        Some(folder) => outside_trials(Path::new(&folder)),
        None => own_trials(),
    };
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}

fn own_trials() -> Vec<Trial> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/protocol/scripts");
    let scripts = scripts_in(&folder).into_iter().map(|(name, path)| {
        Trial::test(name, move || {
            match runner::run(&fs::read_to_string(&path)?, OWN_OPTIONS) {
                Outcome::Passed => Ok(()),
                other => Err(format!("{}: {other}", path.display()).into()),
            }
        })
    });
    let others = runner_tests::trials().chain(runner::erratic::trials());
    let mut trials: Vec<_> = scripts.chain(others).collect();
    trials.push(manual_trial(&trials));
    trials
}

/// In the manual's tables, code with a slash in it is the name of a test.
fn manual_trial(trials: &[Trial]) -> Trial {
    let names: Vec<_> = trials.iter().map(|trial| trial.name().to_owned()).collect();
    Trial::test("manual/names-only-tests-that-exist", move || {
        let rows = include_str!("../../../../docs/conformance.md")
            .lines()
            .filter(|line| line.starts_with('|'));
        let code = rows.flat_map(|row| row.split('`').skip(1).step_by(2));
        let (found, missing): (Vec<_>, Vec<_>) = code
            .filter(|code| code.contains('/'))
            .partition(|code| names.iter().any(|name| name == code));
        assert!(
            !found.is_empty() && missing.is_empty(),
            "no such tests: {missing:?}"
        );
        Ok(())
    })
}

/// A script that needs what the runner lacks is listed as ignored, with the reason.
fn outside_trials(folder: &Path) -> Vec<Trial> {
    let options = env::var("FRESHET_SCRIPT_OPTIONS").unwrap_or_default();
    let trials = scripts_in(folder).into_iter().map(|(name, path)| {
        let options = options.clone();
        Trial::ignorable_test(name, move || {
            match runner::run(&fs::read_to_string(&path)?, &options) {
                Outcome::Passed => Ok(Completion::Completed),
                outcome @ Outcome::Unsupported(_) => Ok(Completion::ignored_with(outcome)),
                outcome => Err(format!("{}: {outcome}", path.display()).into()),
            }
        })
    });
    trials.collect()
}

/// Each `.pkt` file at any depth, named by its path from `folder`.
fn scripts_in(folder: &Path) -> Vec<(String, PathBuf)> {
    let mut scripts = Vec::new();
    let mut folders = vec![folder.to_owned()];
    while let Some(next) = folders.pop() {
        let entries = fs::read_dir(&next)
            .unwrap_or_else(|error| panic!("cannot read the folder {}: {error}", next.display()));
        for path in entries.map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "pkt") {
                let name = path.strip_prefix(folder).unwrap().with_extension("");
                scripts.push((name.display().to_string(), path));
            }
        }
    }
    assert!(!scripts.is_empty(), "{} has no .pkt file", folder.display());
    scripts.sort();
    scripts
}
