//! Keeps DPDK's log off the terminal, and finds the line in it that explains a failure.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::sync::Mutex;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::stdio::{dup2_stderr, dup2_stdout, stderr, stdout};

/// Words that mark a line as a complaint.
const COMPLAINTS: [&str; 12] = [
    "cannot",
    "can't",
    "could not",
    "couldn't",
    "error",
    "fail",
    "invalid",
    "no free",
    "not ",
    "unable",
    "unknown",
    "unrecognized",
];

#[derive(Debug, Clone, Copy)]
pub struct Log {
    /// The user asked to see all of it.
    pub shown: bool,
}

impl Log {
    /// Runs a step of setting up. The error is DPDK's own explanation.
    pub fn attempt<T>(self, step: impl FnOnce() -> io::Result<T>) -> Result<T, String> {
        let (result, text) = self.hold_back(step);
        result.map_err(|error| match telling_line(&text) {
            Some(line) => format!("DPDK says \"{line}\""),
            None => error.to_string(),
        })
    }

    /// Runs `step`, and returns with its result all that the process printed meanwhile.
    pub fn hold_back<T>(self, step: impl FnOnce() -> T) -> (T, String) {
        show(true);
        let capture = (!self.shown).then(Capture::begin).and_then(Result::ok);
        let result = step();
        show(self.shown);
        (result, capture.map(Capture::end).unwrap_or_default())
    }
}

fn show(shown: bool) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    // SAFETY: one thread at a time makes the call, and both of its streams stay open for good.
    unsafe { dpdk_sys::fr_log_show(shown) }
}

/// The first complaint is the cause; the rest are its callers giving up.
fn telling_line(log: &str) -> Option<&str> {
    let complains = |line: &&str| {
        let line = line.to_lowercase();
        COMPLAINTS.iter().any(|word| line.contains(word))
    };
    let mut lines = log.lines().map(str::trim).filter(|line| !line.is_empty());
    lines.clone().find(complains).or_else(|| lines.next_back())
}

/// Standard output and error, led into a file in memory. The EAL's usage text and the libraries
/// under some drivers bypass DPDK's log stream.
struct Capture {
    file: File,
    stdout: OwnedFd,
    stderr: OwnedFd,
}

impl Capture {
    fn begin() -> io::Result<Self> {
        io::stdout().flush()?;
        let capture = Self {
            file: memfd_create("dpdk-log", MemfdFlags::CLOEXEC)?.into(),
            stdout: stdout().try_clone_to_owned()?,
            stderr: stderr().try_clone_to_owned()?,
        };
        dup2_stdout(&capture.file)?;
        dup2_stderr(&capture.file)?;
        Ok(capture)
    }

    fn end(mut self) -> String {
        let mut bytes = Vec::new();
        // Without the log, an error falls back on its errno.
        let _ = (self.file.rewind()).and_then(|()| self.file.read_to_end(&mut bytes));
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let _ = dup2_stdout(&self.stdout);
        let _ = dup2_stderr(&self.stderr);
    }
}

#[cfg(test)]
mod tests;
