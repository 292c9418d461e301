//! Numbers with units. The arithmetic is exact, and what could mean two things is refused.

use std::time::Duration;

use super::{Parsed, quote, suggest};

/// `digits` times ten to the power of `exponent`.
#[derive(Debug, Clone, Copy)]
struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    /// The product, if it is a whole number that fits.
    fn times(self, scale: u64, text: &str, unit: &str) -> Parsed<u64> {
        let too_large = || format!("{} is too large", quote(text));
        let product = self.digits.checked_mul(scale.into());
        let product = product.ok_or_else(too_large)?;
        let power = 10u128.checked_pow(self.exponent.unsigned_abs());
        let whole = match power {
            _ if product == 0 => Some(0),
            _ if self.exponent >= 0 => power.and_then(|power| product.checked_mul(power)),
            Some(power) if product % power == 0 => Some(product / power),
            _ => return Err(format!("{} is not a whole number{unit}", quote(text))),
        };
        (whole.and_then(|whole| whole.try_into().ok())).ok_or_else(too_large)
    }

    /// The nearest `f64` to this number times ten to the power of `shift`.
    fn shifted(self, shift: i32) -> f64 {
        let text = format!("{}e{}", self.digits, self.exponent + shift);
        text.parse().unwrap_or(f64::INFINITY)
    }
}

/// Splits `text` into the number that it starts with and what follows.
fn number<'a>(text: &'a str, example: &str) -> Parsed<(Decimal, &'a str)> {
    let not_a_number = || format!("{} is not {example}", quote(text));
    if text.contains(',') && text.starts_with(|c: char| c.is_ascii_digit()) {
        let cure = "a comma may mark thousands or a fraction; write 1000, 1_000 or 1.5";
        return Err(ambiguous(text, cure));
    }
    if text.starts_with(['-', '\u{2212}']) {
        return Err(format!("{} must not be negative", quote(text)));
    }
    let mut digits = String::new();
    let mut rest = take_digits(text.strip_prefix('+').unwrap_or(text), &mut digits);
    let mut exponent = 0;
    if let Some(fraction) = rest.strip_prefix('.') {
        let before = digits.len();
        rest = take_digits(fraction, &mut digits);
        exponent = -((digits.len() - before) as i32);
    }
    if let Some((power, after)) = take_exponent(rest) {
        exponent += power;
        rest = after;
    }
    if digits.is_empty() {
        return Err(not_a_number());
    }
    let too_long = |_| format!("{} has too many digits", quote(text));
    let digits = digits.parse().map_err(too_long)?;
    Ok((Decimal { digits, exponent }, rest.trim_start()))
}

/// Digits may be grouped by underscores, or in threes by spaces.
fn take_digits<'a>(mut text: &'a str, digits: &mut String) -> &'a str {
    loop {
        let run = leading_digits(text);
        digits.push_str(&text[..run]);
        text = &text[run..];
        let grouped = (text.strip_prefix('_')).filter(|rest| leading_digits(rest) > 0);
        let spaced = (text.strip_prefix(char::is_whitespace)).filter(|r| leading_digits(r) == 3);
        match grouped.or(spaced) {
            Some(rest) if run > 0 => text = rest,
            _ => return text,
        }
    }
}

fn take_exponent(text: &str) -> Option<(i32, &str)> {
    let text = text.strip_prefix(['e', 'E'])?;
    let sign = usize::from(text.starts_with(['+', '-']));
    let (power, rest) = text.split_at(sign + leading_digits(&text[sign..]));
    Some((power.parse::<i16>().ok()?.into(), rest))
}

fn leading_digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

fn ambiguous(text: &str, cure: &str) -> String {
    format!("{} is ambiguous: {cure}", quote(text))
}

fn unknown_unit(text: &str, unit: &str, units: &[&str]) -> String {
    let hint = suggest(unit, units);
    format!("{} has an unknown unit: {hint}", quote(text))
}

/// The power of 1000 that a unit's first letter stands for, and the rest of the unit.
fn prefix(unit: &str) -> (u32, &str) {
    let letter = unit.chars().next().map(|c| c.to_ascii_lowercase());
    match letter.and_then(|letter| "kmgt".find(letter)) {
        Some(index) => (index as u32 + 1, &unit[1..]),
        None => (0, unit),
    }
}

/// Refuses the two spellings that no number with a multiplier may have.
fn require_plain(text: &str, unit: &str) -> Parsed<()> {
    if unit == "m" {
        let cure = "m may mean milli, million or minutes; write M for a million";
        return Err(ambiguous(text, cure));
    }
    match text.split_once('.') {
        Some((whole, fraction))
            if (1..=3).contains(&whole.len())
                && !whole.starts_with('0')
                && fraction.len() == 3
                && leading_digits(fraction) == 3 =>
        {
            let cure = format!(
                "the point may mark thousands; write {whole}{fraction}, or {text}0 for a fraction"
            );
            Err(ambiguous(text, &cure))
        }
        _ => Ok(()),
    }
}

pub fn count(text: &str) -> Parsed<u64> {
    let (number, unit) = number(text, "a count, such as 500 or 10k")?;
    require_plain(text, unit)?;
    match prefix(unit) {
        (power, "") => number.times(1000u64.pow(power), text, ""),
        _ => Err(unknown_unit(text, unit, &["k", "M", "G"])),
    }
}

/// Events a second, which may be a fraction.
pub fn rate(text: &str) -> Parsed<f64> {
    let (number, unit) = number(text, "a rate, such as 500 or 10k")?;
    let per_second = ["/s", "/sec", "cps", "CPS"].iter();
    let bare = per_second.filter_map(|end| unit.strip_suffix(end)).next();
    let unit = bare.unwrap_or(unit).trim_end();
    require_plain(text, unit)?;
    match prefix(unit) {
        (power, "") => Ok(number.shifted(3 * power as i32)),
        _ => Err(unknown_unit(text, unit, &["k", "M", "G"])),
    }
}

pub fn bytes(text: &str) -> Parsed<u64> {
    let (number, unit) = number(text, "a size, such as 1500, 64k or 1MiB")?;
    require_plain(text, unit)?;
    let (power, rest) = prefix(unit);
    let base: u64 = match rest.to_ascii_lowercase().as_str() {
        "b" | "bit" | "bits" if rest != "B" => {
            let cure = "b may mean bits or bytes; a size is in bytes, written B, kB or KiB";
            return Err(ambiguous(text, cure));
        }
        "" | "b" | "byte" | "bytes" => 1000,
        "i" | "ib" if power > 0 => 1024,
        _ => {
            let units = ["B", "k", "M", "G", "KiB", "MiB", "GiB"];
            return Err(unknown_unit(text, unit, &units));
        }
    };
    number.times(base.pow(power), text, " of bytes")
}

pub fn bits_per_second(text: &str) -> Parsed<u64> {
    let (number, unit) = number(text, "a bit rate, such as 100M or 1.5 Gbps")?;
    require_plain(text, unit)?;
    let (power, rest) = prefix(unit);
    match rest.to_ascii_lowercase().as_str() {
        "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" => {}
        _ if rest.contains('B') || rest.starts_with("byte") => {
            let cure = "B may mean bytes; a rate is in bits per second, written 100M or 1.5 Gbps";
            return Err(ambiguous(text, cure));
        }
        "" | "b" | "bps" | "b/s" => {}
        _ => {
            let units = ["k", "M", "G", "bps", "kbps", "Mbps", "Gbps"];
            return Err(unknown_unit(text, unit, &units));
        }
    }
    number.times(1000u64.pow(power), text, " of bits per second")
}

/// One number with a unit, or several, as in `1m30s`. Zero needs no unit.
pub fn time(text: &str) -> Parsed<Duration> {
    let mut total = Duration::ZERO;
    let mut rest = text;
    loop {
        let (number, after) = number(rest, "a time, such as 200ms or 10s")?;
        let end = after.find(|c: char| c.is_ascii_digit());
        let (unit, next) = after.split_at(end.unwrap_or(after.len()));
        if number.digits != 0 || !after.is_empty() {
            let scale = nanoseconds_in(unit.trim_end(), text)?;
            total += Duration::from_nanos(number.times(scale, text, " of nanoseconds")?);
        }
        if next.is_empty() {
            return Ok(total);
        }
        rest = next;
    }
}

fn nanoseconds_in(unit: &str, text: &str) -> Parsed<u64> {
    const SECOND: u64 = 1_000_000_000;
    Ok(match unit.to_lowercase().as_str() {
        "" => {
            let cure = format!("a time needs a unit, as in {text:.20}s or {text:.20}ms");
            return Err(ambiguous(text, &cure));
        }
        "m" if unit == "M" => {
            return Err(ambiguous(text, "write m for minutes, or ms"));
        }
        "ns" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" => 1000,
        "ms" | "msec" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hour" | "hours" => 3600 * SECOND,
        "d" | "day" | "days" => 86400 * SECOND,
        _ => return Err(unknown_unit(text, unit, &["us", "ms", "s", "m", "h"])),
    })
}

/// A percentage, as a number from 0 to 1. Zero needs no sign.
pub fn share(text: &str) -> Parsed<f64> {
    let (number, unit) = number(text, "a percentage, such as 0.5%")?;
    match (unit, number.shifted(-2)) {
        ("%", share @ ..=1.0) => Ok(share),
        ("%", _) => Err(format!("{} is more than 100%", quote(text))),
        ("", _) if number.digits == 0 => Ok(0.0),
        ("", _) => {
            let cure = "it may be a fraction or a percentage; write a percentage with %";
            Err(ambiguous(text, cure))
        }
        _ => Err(unknown_unit(text, unit, &["%"])),
    }
}

#[cfg(test)]
mod tests;
