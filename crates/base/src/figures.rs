//! Numbers as a person reads them.

/// `1234567` as `1,234,567`.
pub fn exact(count: u64) -> String {
    let digits = count.to_string();
    let mut text = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// Three significant digits, in the largest of `units` that leaves at least 1.
fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= step - 0.5 && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let decimals = match value {
        _ if value.fract() == 0.0 => 0,
        ..0.9995 => (2.0 - value.log10().floor()).min(9.0) as usize,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    let number = format!("{value:.decimals$}");
    let number = match number.contains('.') {
        true => number.trim_end_matches('0').trim_end_matches('.'),
        false => &number,
    };
    format!("{number}{}", units[unit])
}

pub fn rounded(value: f64) -> String {
    scaled(value, 1000.0, &["", "k", "M", "G", "T"])
}

pub fn bit_rate(bits: f64) -> String {
    let units = [" bit/s", " kbit/s", " Mbit/s", " Gbit/s", " Tbit/s"];
    scaled(bits, 1000.0, &units)
}

pub fn bytes(count: u64) -> String {
    scaled(count as f64, 1000.0, &[" B", " kB", " MB", " GB", " TB"])
}

pub fn memory(count: u64) -> String {
    let units = [" B", " KiB", " MiB", " GiB", " TiB"];
    scaled(count as f64, 1024.0, &units)
}

pub fn micros(time: f64) -> String {
    scaled(time, 1000.0, &[" us", " ms", " s"])
}

pub fn time(span: std::time::Duration) -> String {
    seconds(span.as_secs_f64())
}

pub fn seconds(time: f64) -> String {
    micros(time * 1e6)
}

/// A time that may run to hours.
pub fn long_time(time: f64) -> String {
    match time {
        ..120.0 => seconds(time),
        _ => scaled(time / 60.0, 60.0, &[" min", " h"]),
    }
}

pub fn percent(share: f64) -> String {
    scaled(share * 100.0, f64::INFINITY, &["%"])
}

/// `1 worker`, `2 workers`.
pub fn counted(count: u64, noun: &str) -> String {
    let ending = match noun {
        _ if count == 1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", exact(count))
}

/// Zero where there is no whole.
pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// The least and the greatest, if there is any.
pub fn bounds(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let each = values.map(|value| (value, value));
    each.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// The counts that are not zero, with their names.
pub fn list(counts: impl IntoIterator<Item = (impl std::fmt::Display, u64)>) -> String {
    let counts = counts.into_iter().filter(|&(_, count)| count > 0);
    let items = counts.map(|(name, count)| format!("{name}: {}", exact(count)));
    items.collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests;
