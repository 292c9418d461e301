//! Numbers as a person reads them, and the figures that are worked out from counters.

use crate::scenario::{Percentile, Variable};
use crate::stats::{Distribution, Sustain};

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
    micros(span.as_secs_f64() * 1e6)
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

/// An amount of load, with its unit.
pub fn load(variable: Variable, value: f64) -> String {
    match variable {
        Variable::Rate if value < 100.0 => format!("{} connections/s", rounded(value)),
        Variable::Rate => format!("{} connections/s", exact(value.round() as u64)),
        Variable::Connections => counted(value as u64, "connection"),
        Variable::Bandwidth => bit_rate(value),
    }
}

/// Zero where there is no whole.
pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

pub fn percentile(distribution: &Distribution, percentile: Percentile) -> u64 {
    (distribution.histogram()).value_at_quantile(percentile.quantile())
}

/// The least value and the percentiles, by name. All are zero if there is no sample.
pub fn spread(distribution: &Distribution) -> impl Iterator<Item = (&'static str, u64)> {
    let percentiles = Percentile::ALL.map(|p| (p.name(), percentile(distribution, p)));
    std::iter::once(("min", distribution.histogram().min())).chain(percentiles)
}

/// The rates of the sustain phase.
pub struct Rates {
    pub opened: f64,
    pub completed: f64,
    pub transactions: f64,
    pub goodput: f64,
    pub packets_sent: f64,
    pub packets_received: f64,
}

impl Rates {
    pub fn of(sustain: &Sustain) -> Self {
        let per_second = |count: u64| ratio(count as f64, sustain.span.as_secs_f64());
        let counters = &sustain.counters;
        Self {
            opened: per_second(counters.connections_opened),
            completed: per_second(counters.connections_completed),
            transactions: per_second(counters.transactions),
            goodput: per_second(counters.goodput_bytes()) * 8.0,
            packets_sent: per_second(counters.packets_sent),
            packets_received: per_second(counters.packets_received),
        }
    }
}
