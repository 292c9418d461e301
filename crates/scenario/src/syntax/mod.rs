//! How files and values are written. Nothing here knows which keys exist.

pub mod csv;
pub mod devices;
mod encoding;
pub mod file;
pub mod group;
pub mod http;
pub mod json;
pub mod key;
pub mod network;
mod node;
pub mod saved;
pub mod speech;
pub mod tls;
pub mod units;
pub mod url;

pub use node::{Node, Shape, Source};

/// A value, or why the text is not one. The caller adds where the text came from.
pub type Parsed<T> = Result<T, String>;

pub const NO_MEMORY: &str = "there is not enough memory for it";

/// Lists the choices, after the one that `word` is a slip for, if any is that close.
pub fn suggest(word: &str, choices: &[&str]) -> String {
    let word = stem(word);
    let near = choices
        .iter()
        .filter_map(|it| Some((slips(&word, &stem(it))?, it)));
    match (choices, near.min_by_key(|it| it.0)) {
        ([], _) => "there is nothing to choose from".into(),
        ([only], _) => format!("the only choice is `{only}`"),
        (_, Some((_, nearest))) => format!(
            "did you mean `{nearest}`? The choices are {}",
            choices.join(", ")
        ),
        (_, None) => format!("the choices are {}", choices.join(", ")),
    }
}

/// The part of a word that is compared: of `af_packet:IFACE`, what comes before the colon.
fn stem(word: &str) -> String {
    let stem = word.chars().take(64).take_while(|&c| c != ':');
    stem.flat_map(char::to_lowercase).collect()
}

/// The edits between two words, if they are at most one in three letters, or if one word is the
/// other cut short.
fn slips(word: &str, choice: &str) -> Option<usize> {
    let edits = strsim::damerau_levenshtein(word, choice);
    let (short, long) = match word.len() < choice.len() {
        true => (word, choice),
        false => (choice, word),
    };
    let is_cut_short = short.len() >= 3 && long.starts_with(short);
    (3 * edits <= long.chars().count() || is_cut_short).then_some(edits)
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
