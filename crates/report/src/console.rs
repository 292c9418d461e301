//! Text for a person. A reader that has gone away is no error, and no name can steer a terminal.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Console {
    Stdout,
    Stderr,
}

impl Console {
    /// A handle of its own, which takes no lock and stays put while DPDK's log is held back.
    pub fn duplicate(self) -> io::Result<File> {
        let copy = match self {
            Self::Stdout => io::stdout().as_fd().try_clone_to_owned(),
            Self::Stderr => io::stderr().as_fd().try_clone_to_owned(),
        };
        copy.map(File::from)
    }

    pub fn line(self, text: impl AsRef<str>) {
        let text = harmless(text.as_ref()) + "\n";
        // The run and its result matter more than the commentary.
        let _ = match self {
            Self::Stdout => io::stdout().write_all(text.as_bytes()),
            Self::Stderr => io::stderr().write_all(text.as_bytes()),
        };
    }
}

/// Spells out control characters, other than the line feed, and those that reorder text.
pub fn harmless(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match reorders || (c.is_control() && c != '\n') {
            true => safe.extend(c.escape_default()),
            false => safe.push(c),
        }
    }
    safe
}

/// Lines of a label and a text, with the texts in one column that wraps.
#[derive(Default)]
pub struct Sheet(Vec<String>);

impl Sheet {
    const INDENT: usize = 16;
    const WIDTH: usize = 100;

    pub fn heading(&mut self, text: impl Into<String>) {
        if !self.0.is_empty() {
            self.0.push(String::new());
        }
        self.0.push(text.into());
    }

    /// Adds nothing if `text` is empty.
    pub fn row(&mut self, label: &str, text: impl AsRef<str>) {
        if text.as_ref().is_empty() {
            return;
        }
        let mut line = format!("  {label:width$}", width = Self::INDENT - 3);
        for word in text.as_ref().trim_end().split(' ') {
            if line.len() > Self::INDENT && line.len() + word.len() >= Self::WIDTH {
                let fresh = " ".repeat(Self::INDENT - 1);
                self.0.push(std::mem::replace(&mut line, fresh));
            }
            line = line + " " + word;
        }
        self.0.push(line);
    }

    pub fn finish(self) -> String {
        self.0.join("\n")
    }
}
