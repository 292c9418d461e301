//! Where the trials are saved: a folder for each run, with a whole result for each trial.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use freshet_base::error::{Error, Result};
use freshet_report::files::Files;
use freshet_report::output::Output;
use freshet_report::read::{read, require_bearable, weight_of};
use freshet_report::rfc9411::{Test, Trial};
use freshet_report::{Report, Saved, json};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const FLAG: &str = "--trials";
const REFERENCE: &str = "reference.json";
const SETTINGS: &str = "settings.json";
/// A run has this file until it is over. It lists the tests that have been asked of it.
const UNFINISHED: &str = "unfinished";

/// It is this process's alone until it is dropped.
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

pub struct Run {
    path: PathBuf,
    /// What the devices used in the last trial.
    pub devices: Vec<Value>,
}

/// A trial's file is a result with one more key.
#[derive(Serialize)]
struct Written<'a> {
    #[serde(flatten)]
    result: &'a Report,
    rfc9411: &'a Trial,
}

#[derive(Deserialize)]
struct Kept {
    rfc9411: Trial,
    devices: Vec<Value>,
}

fn unusable(path: &Path, error: io::Error) -> Error {
    Error::Usage(format!(
        "cannot save the trials in {}: {error}. Give {FLAG} another folder",
        path.display()
    ))
}

/// What is in `folder` with a name that begins with `prefix` and a number, in the order of those.
fn numbered(folder: &Path, prefix: &str) -> Result<Vec<(u64, PathBuf)>> {
    let entries = fs::read_dir(folder).map_err(|it| unusable(folder, it))?;
    let each = entries.flatten().filter_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        let number = name.strip_prefix(prefix)?.split('-').next()?.parse::<u32>();
        Some((number.ok()?.into(), entry.path()))
    });
    let mut all = Vec::from_iter(each);
    all.sort();
    Ok(all)
}

fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    Output::open(FLAG, path, &[])?.write(&json::text(value))
}

impl Folder {
    /// By default it is named after the `testbed`'s file, and is in the working folder.
    pub fn open(given: Option<&PathBuf>, testbed: &Path) -> Result<Self> {
        let named = || Path::new(testbed.file_name().unwrap_or_default()).with_extension("trials");
        let path = given.cloned().unwrap_or_else(named);
        let lock = fs::create_dir_all(&path).and_then(|()| File::open(&path));
        let lock = lock.map_err(|it| unusable(&path, it))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                Err(unusable(&path, io::Error::other("another run is using it")))
            }
            // Not every file system has locks.
            _ => Ok(Self { path, _lock: lock }),
        }
    }

    /// The last run with these `settings` and its trials, if it is unfinished. Or else a new one.
    pub fn run(&self, settings: &Value, restart: bool) -> Result<(Run, Vec<Trial>)> {
        let (all, text) = (numbered(&self.path, "run-")?, json::text(settings));
        let is_alike =
            |it: &&(u64, PathBuf)| fs::read(it.1.join(SETTINGS)).is_ok_and(|it| it == text);
        let last = all.iter().rfind(is_alike);
        if let Some((_, path)) = last.filter(|it| !restart && it.1.join(UNFINISHED).exists()) {
            return Run::resume(path);
        }
        let number = all.last().map_or(0, |it| it.0) + 1;
        let path = self.path.join(format!("run-{number}"));
        let made = fs::create_dir(&path).and_then(|()| File::create(path.join(UNFINISHED)));
        made.map_err(|it| unusable(&path, it))?;
        write(&path.join(SETTINGS), settings)?;
        let devices = Vec::new();
        Ok((Run { path, devices }, Vec::new()))
    }

    pub fn save_reference(&self, result: Report) -> Result<()> {
        write(&self.path.join(REFERENCE), &result)
    }

    pub fn reference(&self) -> Result<Option<Report>> {
        let path = self.path.join(REFERENCE);
        Ok(match path.exists().then(|| read(&path)).transpose()? {
            Some(Saved::Run(result)) => Some(*result),
            _ => None,
        })
    }
}

impl Run {
    fn resume(path: &Path) -> Result<(Self, Vec<Trial>)> {
        let (mut trials, mut devices) = (Vec::new(), Vec::new());
        let files = numbered(path, "")?.into_iter().map(|it| it.1);
        for file in files.filter(|it| it.extension().is_some_and(|it| it == "json")) {
            let kept = Self::read(&file).map_err(|problem| {
                let cure = "Remove it and the trials after it, or give --restart";
                Error::Usage(format!(
                    "{}: cannot go on from this: {problem:.200}. {cure}",
                    file.display()
                ))
            })?;
            trials.push(kept.rfc9411);
            devices = kept.devices;
        }
        let path = path.into();
        Ok((Self { path, devices }, trials))
    }

    fn read(file: &Path) -> std::result::Result<Kept, String> {
        let bytes = fs::read(file).map_err(|it| it.to_string())?;
        let kept: Kept = serde_json::from_slice(&bytes).map_err(|it| it.to_string())?;
        require_bearable(weight_of(&kept.rfc9411)).map(|()| kept)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn save(&mut self, trial: &Trial, result: &Report) -> Result<()> {
        self.devices.clone_from(&result.devices);
        let name = format!("{:04}-{}.json", trial.number, trial.case);
        let rfc9411 = trial;
        write(&self.path.join(name), &Written { result, rfc9411 })
    }

    pub fn write(&self, report: &Saved) -> Result<()> {
        Files::in_folder(FLAG, &self.path)?.write(report)
    }

    /// Adds to the tests that have been asked of it, and returns them all.
    pub fn ask(&self, tests: impl Iterator<Item = Test>) -> Result<BTreeSet<Test>> {
        let path = self.path.join(UNFINISHED);
        let known = fs::read_to_string(&path).unwrap_or_default();
        let known = known.lines().filter_map(|it| Test::parse(it).ok());
        let all = BTreeSet::from_iter(known.chain(tests));
        let text = String::from_iter(all.iter().map(|it| it.section() + "\n"));
        Output::open(FLAG, &path, &[])?.write(text.as_bytes())?;
        Ok(all)
    }

    /// The next command begins another run.
    pub fn finish(&self) -> Result<()> {
        fs::remove_file(self.path.join(UNFINISHED)).map_err(|it| unusable(&self.path, it))
    }
}
