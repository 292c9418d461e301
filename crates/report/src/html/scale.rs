//! An axis: the values that it spans, and where its ticks are.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

use crate::figures::bounds;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Spacing {
    /// From zero to a round number.
    FromZero,
    /// From the least value to the greatest.
    Tight,
    /// Whole powers of ten, from 1 up.
    Logarithmic,
}

#[derive(Debug, Clone)]
pub struct Scale {
    range: Range<f64>,
    ticks: Vec<f64>,
    is_logarithmic: bool,
}

impl Scale {
    /// It spans something whatever the `values` are.
    pub fn new(spacing: Spacing, values: impl Iterator<Item = f64>) -> Self {
        let (least, most) = bounds(values.filter(|it| it.abs() < 1e30)).unwrap_or_default();
        match spacing {
            Spacing::FromZero => {
                let most = if most > 1e-9 { most * 1.02 } else { 1.0 };
                let step = step(most, 5.0);
                Self::linear(0.0..(most / step).ceil() * step, step)
            }
            Spacing::Tight => {
                let span = (most - least).max(most.abs() * 1e-9).max(1e-6);
                Self::linear(least..least + span, step(span, 8.0))
            }
            Spacing::Logarithmic => {
                let first = least.max(1.0).log10().floor() as i32;
                let last = (most.max(1.0).log10().ceil() as i32).max(first + 1);
                Self {
                    range: 10f64.powi(first)..10f64.powi(last),
                    ticks: (first..=last).map(|power| 10f64.powi(power)).collect(),
                    is_logarithmic: true,
                }
            }
        }
    }

    fn linear(range: Range<f64>, step: f64) -> Self {
        let first = (range.start / step).ceil();
        // Adding zero turns -0 into 0.
        let ticks = (0..12).map(|index| (first + f64::from(index)) * step + 0.0);
        Self {
            ticks: ticks.filter(|it| *it <= range.end + step / 1e3).collect(),
            range,
            is_logarithmic: false,
        }
    }

    /// Where `value` is, from 0 at the start to 1 at the end.
    pub fn share(&self, value: f64) -> f64 {
        let Range { start, end } = self.range;
        let value = value.max(start).min(end);
        match self.is_logarithmic {
            true => (value / start).ln() / (end / start).ln(),
            false => (value - start) / (end - start),
        }
    }

    /// The distance between the first two ticks.
    pub fn interval(&self) -> f64 {
        match self.ticks[..] {
            [first, second, ..] => second - first,
            _ => self.range.end - self.range.start,
        }
    }
}

/// 1, 2 or 5 times a power of ten: the least that cuts `span` into at most `parts`.
fn step(span: f64, parts: f64) -> f64 {
    let power = 10f64.powf((span / parts).log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * power);
    let fitting = steps.into_iter().find(|step| span / step <= parts);
    fitting.unwrap_or(10.0 * power)
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        start + (f64::from(end - start) * self.share(*value)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match hint.weight().allow_light_points() {
            true => Vec::new(),
            false => self.ticks.clone(),
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

#[cfg(test)]
mod tests;
