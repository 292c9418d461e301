//! Runs one script. Nothing here starts a shell or touches a socket.

mod calls;
mod cursor;
pub mod erratic;
mod expression;
mod frames;
mod host;
mod packet;
mod play;
mod script;
mod settings;
mod variables;

use std::fmt;

use play::Player;
use script::Script;
use settings::{Pass, Settings};

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Failed(String),
    /// Nothing contradicted the script, but some of it was not run.
    Unsupported(String),
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => write!(out, "passed"),
            Self::Failed(why) => write!(out, "failed: {why}"),
            Self::Unsupported(what) => write!(out, "unsupported: {what}"),
        }
    }
}

/// Why a script cannot go on.
#[derive(Debug, Clone)]
enum Stop {
    Failed(String),
    Unsupported(String),
}

impl Stop {
    fn at(self, line: usize) -> Self {
        let place = |text: String| match text.starts_with("line ") {
            true => text,
            false => format!("line {line}: {text}"),
        };
        match self {
            Self::Failed(why) => Self::Failed(place(why)),
            Self::Unsupported(what) => Self::Unsupported(place(what)),
        }
    }
}

type Result<T> = std::result::Result<T, Stop>;

fn failed<T>(why: impl Into<String>) -> Result<T> {
    Err(Stop::Failed(why.into()))
}

fn unsupported<T>(what: impl Into<String>) -> Result<T> {
    Err(Stop::Unsupported(what.into()))
}

/// Runs `text` once for each [`Pass`]. `options` come before the script's own.
pub fn run(text: &str, options: &str) -> Outcome {
    let mut skipped = Vec::new();
    let result = run_passes(text, options, &mut skipped);
    let skipped = (!skipped.is_empty()).then(|| format!("skipped {}", skipped.join(", ")));
    let note = skipped.as_ref().map_or(String::new(), |s| format!("; {s}"));
    match (result, skipped) {
        (Ok(()), None) => Outcome::Passed,
        (Ok(()), Some(skipped)) => Outcome::Unsupported(format!("{skipped}; the rest matched")),
        (Err(Stop::Unsupported(what)), _) => Outcome::Unsupported(what + &note),
        (Err(Stop::Failed(why)), _) => Outcome::Failed(why + &note),
    }
}

fn run_passes(text: &str, options: &str, skipped: &mut Vec<String>) -> Result<()> {
    let script = Script::parse(text)?;
    let own = script.options.iter().map(String::as_str);
    let settings = Settings::parse(options.split_whitespace().chain(own))?;
    for pass in Pass::all(&settings) {
        skipped.clear();
        let result = Player::new(&settings, pass, skipped).play(&script.events);
        if let (Err(Stop::Failed(why)), Some(label)) = (&result, pass.label) {
            return failed(format!("{why} (only {label})"));
        }
        result?;
    }
    Ok(())
}
