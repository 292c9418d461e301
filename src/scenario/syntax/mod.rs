//! How files and values are written. Nothing here knows which keys exist.

pub mod devices;
mod encoding;
pub mod file;
pub mod group;
pub mod http;
pub mod json;
pub mod network;
mod node;
pub mod saved;
pub mod units;

pub use node::{Node, Shape, Source};

/// A value, or why the text is not one. The caller adds where the text came from.
pub type Parsed<T> = Result<T, String>;

/// Names the choice that is nearest to `word`, and lists them all.
pub fn suggest(word: &str, choices: &[&str]) -> String {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let likeness = |choice: &&&str| {
        let score = strsim::jaro_winkler(&word, choice)
            + strsim::normalized_damerau_levenshtein(&word, choice);
        (score * 1e6) as u64
    };
    match (choices, choices.iter().rev().max_by_key(likeness)) {
        ([only], _) => format!("the only choice is `{only}`"),
        (_, Some(nearest)) if likeness(&nearest) > 0 => format!(
            "did you mean `{nearest}`? The choices are {}",
            choices.join(", ")
        ),
        (_, Some(_)) => format!("the choices are {}", choices.join(", ")),
        (_, None) => "there is nothing to choose from".into(),
    }
}

/// `text` in backquotes, cut short if it is long.
pub fn quote(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars().take(80) {
        match c.is_control() {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    let more = text.chars().nth(80).map_or("", |_| "...");
    format!("`{shown}{more}`")
}
