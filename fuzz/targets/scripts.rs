//! A file of workload keys is refused, or else a client and a server can run it against each other.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod simulate;

use freshet_base::error::Error;
use freshet_scenario::scenario_from_args;
use freshet_sim::Options;

target!(check);

const FLAGS: [&str; 4] = ["", "--verify", "--udp", "--request-rate 1k"];

fn check(input: &[u8]) {
    let Some(text) = str::from_utf8(input).ok().filter(|it| !may_name_a_file(it)) else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name).display().to_string();
    let data = if text.contains("${data") {
        "data = 'rows.csv'\n"
    } else {
        ""
    };
    std::fs::write(path("rows.csv"), "name,page\nann,/a\n,/b c\n").unwrap();
    std::fs::write(path("script.toml"), format!("{data}{text}")).unwrap();
    let line = format!(
        "sim --seed 1 --connections 2 --duration 5ms --ramp-down 5ms {} --script",
        FLAGS[input.len() % FLAGS.len()]
    );
    let words = line
        .split_whitespace()
        .map(String::from)
        .chain([path("script.toml")]);
    match scenario_from_args(words) {
        Ok(scenario) => {
            let options = Options {
                line_rate: 50_000_000,
                ring: 16,
                ..Options::default()
            };
            simulate::simulate(&scenario, &options, &mut ());
        }
        Err(Error::Usage(message)) => assert!(!message.is_empty()),
        Err(other) => panic!("{other:?}"),
    }
}

/// An escape could spell such a key too.
fn may_name_a_file(text: &str) -> bool {
    let text = text.replace("${data", "");
    ["file", "replay", "data", "\0", "\\u", "\\U", "\\x"]
        .iter()
        .any(|it| text.contains(it))
}
