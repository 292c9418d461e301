//! The machine and this process, as /sys, /proc and /dev show them.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::thread::CapabilitySet;

/// What cannot be read is absent: a container shows only part of all this.
pub struct Host {
    root: PathBuf,
}

impl Host {
    /// The machine whose `/` is at `root`.
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub(super) fn path(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).exists()
    }

    pub(super) fn may_open(&self, path: &str) -> bool {
        access(self.path(path), Access::READ_OK | Access::WRITE_OK).is_ok()
    }

    pub(super) fn text(&self, path: &str) -> String {
        let bytes = fs::read(self.path(path)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).trim().into()
    }

    pub(super) fn number(&self, path: &str) -> Option<u64> {
        self.text(path).parse().ok()
    }

    /// The first word after `key`, on the line that starts with it.
    pub(super) fn field(&self, path: &str, key: &str) -> Option<String> {
        let text = self.text(path);
        let rest = text.lines().find_map(|line| line.strip_prefix(key))?;
        Some(rest.split_whitespace().next()?.into())
    }

    /// What a folder holds, in order.
    pub(super) fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut names: Vec<String> = names.collect();
        names.sort();
        names
    }

    /// The last part of where a link points.
    pub(super) fn link_name(&self, link: &str) -> Option<String> {
        let target = fs::read_link(self.path(link)).ok()?;
        Some(target.file_name()?.to_str()?.into())
    }

    pub(super) fn grants(&self, capability: CapabilitySet) -> bool {
        let mask = self.field("/proc/self/status", "CapEff:");
        let mask = mask.and_then(|mask| u64::from_str_radix(&mask, 16).ok());
        CapabilitySet::from_bits_retain(mask.unwrap_or(0)).contains(capability)
    }

    /// This program's file, as a word for a shell.
    pub(super) fn program(&self) -> String {
        let path = fs::read_link(self.path("/proc/self/exe")).ok();
        let word = path.as_deref().and_then(Path::to_str).map(shlex::try_quote);
        word.and_then(Result::ok)
            .map_or("\"$(command -v freshet)\"".into(), String::from)
    }
}
