//! A result that is read can be shown in every form, merged and compared. What is made from it can
//! be read again, adds up, and carries no markup, formula or control character from the file.
//!
//! An input is one result, or two with a zero byte between them.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
#[path = "../entry.rs"]
mod entry;
#[cfg_attr(not(fuzzing), allow(dead_code))]
mod mutate;

use freshet_report::compare::Comparison;
use freshet_report::files::Files;
use freshet_report::merge::merge;
use freshet_report::read::parse;
use freshet_report::{Report, Saved};

target!(check);

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], len: usize, most: usize, seed: u32| {
    let changed = (seed % 4 != 0).then(|| mutate::mutate(&data[..len], seed));
    match changed.flatten().filter(|it| it.len() <= most) {
        Some(changed) => {
            data[..changed.len()].copy_from_slice(&changed);
            changed.len()
        }
        None => libfuzzer_sys::fuzzer_mutate(data, len, most),
    }
});

fn check(input: &[u8]) {
    let parts = input.split(|&byte| byte == 0).take(2);
    let Ok(results) = parts.map(parse).collect::<Result<Vec<_>, _>>() else {
        return;
    };
    let (first, last) = (&results[0], &results[results.len() - 1]);
    // One of the three for each input, since drawing the charts is slow.
    match (input.len() % 3, first, last) {
        (0, ..) => {
            let named = |it: &Saved| ("file".to_string(), it.clone());
            if let Ok(both) = Comparison::new(named(first), named(last)) {
                assert!(first != last || both.differences.is_empty());
                show(&Saved::Comparison(both.into()));
            }
        }
        (1, Saved::Run(first), Saved::Run(last)) => check_merge(first, last),
        _ => assert_eq!(parse(&show(first)).as_ref(), Ok(first)),
    }
}

fn check_merge(first: &Report, last: &Report) {
    let mut runs = [first, last].map(|it| ("file".to_string(), it.clone()));
    if first == last {
        runs[1].1.seconds += 1.0;
        runs[1].1.origin.shard = None;
    }
    let Ok(merged) = merge(runs.into(), "22.11.0") else {
        return;
    };
    let sent = |it: &Report| -> u64 {
        let totals = it.sides().map(|side| serde_json::to_value(&side.totals));
        (totals.map(|it| it.unwrap()["packets_sent"].as_u64().unwrap())).sum()
    };
    assert_eq!(sent(&merged), sent(first) + sent(last));
    parse(&show(&Saved::Run(merged.into()))).unwrap();
}

/// Checks every form of `result`, and returns its JSON.
fn show(result: &Saved) -> Vec<u8> {
    let is_harmless = |text: &str| !text.contains(|c: char| c.is_control() && c != '\n');
    assert!(is_harmless(&result.summary()));

    let folder = tempfile::tempdir().unwrap();
    let paths = ["json", "html", "csv"].map(|name| folder.path().join(name));
    let files = Files::open(|name| paths.iter().find(|it| it.ends_with(name)), &[]);
    files.unwrap().write(result).unwrap();
    let [json, html, csv] = paths.map(|path| std::fs::read_to_string(path).unwrap());
    assert!(html.len() + csv.len() < (1 << 20) + 100 * json.len());
    assert!(!html.contains("<script") && !html.contains('\u{1b}'));
    let mut table = csv::ReaderBuilder::new();
    for row in (table.has_headers(false).from_reader(csv.as_bytes())).records() {
        for cell in &row.unwrap() {
            let is_formula = cell.starts_with(['=', '+', '-', '@']) && cell.parse::<f64>().is_err();
            assert!(is_harmless(cell) && !is_formula, "{cell:?}");
        }
    }
    json.into_bytes()
}
