//! What the reader of a merged result must know that its figures do not show.

use crate::figures::{bounds, seconds};
use crate::result::Part;

/// Runs that start within this many seconds of each other are lined up.
const TOGETHER: f64 = 1.0;

const INEXACT: &str = "Counters and histograms are merged exactly. The peak is the sum of the \
    runs' peaks, and a second's percentiles are the highest of theirs, so both are upper bounds.";
const APART: &str = "The clients and the servers ran apart, so each side's seconds count from \
    its own start.";

pub fn notes(parts: &[Part]) -> Vec<String> {
    let is_leading = |part: &&Part| Some(part.role) == parts.first().map(|it| it.role);
    let leading: Vec<&Part> = parts.iter().filter(is_leading).collect();
    let is_several = leading.len() > 1 || parts.len() > leading.len() + 1;
    let general = [
        is_several.then(|| INEXACT.into()),
        starts(&leading),
        spans(&leading),
        (leading.len() < parts.len()).then(|| APART.into()),
    ];
    let own = parts.iter().flat_map(own_notes);
    general.into_iter().flatten().chain(own).collect()
}

fn starts(parts: &[&Part]) -> Option<String> {
    let (first, last) = bounds(parts.iter().filter_map(|it| it.origin.start()))?;
    let (first_end, _) =
        bounds((parts.iter()).filter_map(|it| Some(it.origin.start()? + it.seconds)))?;
    let gap = seconds(last - first);
    if last > first_end {
        return Some(format!(
            "By their clocks the runs started {gap} apart and were never all running, so the \
             rates are sums that never held at once. To set two runs side by side, use --compare."
        ));
    }
    (last - first > TOGETHER).then(|| {
        format!(
            "By their clocks the runs started {gap} apart, and they are added as if they had \
             started together. --start-at lines them up."
        )
    })
}

fn spans(parts: &[&Part]) -> Option<String> {
    let (least, most) = bounds(parts.iter().map(|it| it.sustain_seconds))?;
    (least < most * 0.99).then(|| {
        let (least, most) = (seconds(least), seconds(most));
        format!("The sustain phases lasted from {least} to {most}. Rates are over the longest.")
    })
}

/// A run's trouble may vanish in the sum.
fn own_notes(part: &Part) -> impl Iterator<Item = String> {
    let short = (part.verdict.reached == Some(false)).then_some(part.verdict.text.as_str());
    let failed = (!part.passed).then_some("By itself, this run failed.");
    let notes = part.notes.iter().map(String::as_str);
    (short.into_iter().chain(failed).chain(notes)).map(|note| format!("{:.200}: {note}", part.file))
}
