//! Any data file is refused or has whole rows, and a table that the `csv` crate writes is read back as it was.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;

use freshet_scenario::{Rows, parse_csv};

target!(check);

fn check(input: &[u8]) {
    if let Ok(rows) = parse_csv("rows.csv".as_ref(), input) {
        assert!(!table(&rows).is_empty());
    }
    // Line ends and marks of the encoding are not kept, and a row with nothing in it is passed over.
    let text = String::from_utf8_lossy(input).replace(['\r', '\u{fffd}', '\u{1a}', '\0'], "");
    let cells = Vec::from_iter(text.split('|'));
    let rows = cells
        .as_chunks::<2>()
        .0
        .iter()
        .filter(|it| !it.concat().trim_ascii().is_empty());
    let expected = Vec::from_iter(rows.map(|it| it.to_vec()));
    let separator = b",;\t"[input.len() % 3];
    let mut writer = csv::WriterBuilder::new()
        .delimiter(separator)
        .from_writer(Vec::new());
    for row in [vec!["first", "second"]].iter().chain(&expected) {
        writer.write_record(row).unwrap();
    }
    let read = parse_csv("rows.csv".as_ref(), &writer.into_inner().unwrap());
    assert_eq!(read.as_ref().map(table).unwrap_or_default(), expected);
}

fn table(rows: &Rows) -> Vec<Vec<&str>> {
    let row =
        |row| (0..rows.columns.len()).map(move |it| str::from_utf8(rows.get(row, it)).unwrap());
    (0..rows.count()).map(|it| row(it).collect()).collect()
}
