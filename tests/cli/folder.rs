//! A folder in which commands leave results for other commands.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::{Ended, freshet};

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/config");
        std::os::unix::fs::symlink(examples, folder.path("config")).unwrap();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    pub fn run(&self, args: &str, status: i32) -> Ended {
        let output = freshet(args).current_dir(&self.0).output();
        Ended::from(output.unwrap()).with_status(status)
    }

    /// Runs a command that passes, and keeps its result as `name`.
    #[track_caller]
    pub fn save(&self, name: &str, args: &str) -> Value {
        self.run(&format!("{args} --json {name}"), 0);
        self.json(name)
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: impl ToString) {
        fs::write(self.path(name), text.to_string()).unwrap();
    }

    /// The rows of a CSV file, each by its columns' names.
    pub fn table(&self, name: &str) -> Vec<std::collections::HashMap<String, String>> {
        let mut reader = csv::Reader::from_path(self.path(name)).unwrap();
        reader.deserialize().map(Result::unwrap).collect()
    }
}
