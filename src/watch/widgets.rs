//! The live view's small parts.

use ratatui_core::buffer::Buffer;
use ratatui_core::style::Stylize;
use ratatui_core::symbols::{bar, line};
use ratatui_core::text::{Line, Span};

/// The width of the column that names each row.
pub const LABEL: usize = 14;

pub fn label(text: &str) -> Span<'static> {
    format!("{text:LABEL$}").into()
}

/// The filled part is heavier, so that it shows without colour.
pub fn gauge(share: f64, width: usize) -> [Span<'static>; 2] {
    let filled = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
    [
        line::THICK_HORIZONTAL.repeat(filled).cyan().bold(),
        line::HORIZONTAL.repeat(width - filled).dim(),
    ]
}

/// A column for each value, from zero to `top`. Only zero is blank.
pub fn columns(values: &[f64], top: f64) -> String {
    const LEVELS: [&str; 9] = [
        " ",
        bar::ONE_EIGHTH,
        bar::ONE_QUARTER,
        bar::THREE_EIGHTHS,
        bar::HALF,
        bar::FIVE_EIGHTHS,
        bar::THREE_QUARTERS,
        bar::SEVEN_EIGHTHS,
        bar::FULL,
    ];
    let level = |&value: &f64| match value > 0.0 {
        true => LEVELS[((value / top * 8.0).round() as usize).clamp(1, 8)],
        false => LEVELS[0],
    };
    values.iter().map(level).collect()
}

/// `items` after a label, on at most `most` lines. Those that do not fit are counted.
pub fn list(
    name: &str,
    items: Vec<Span<'static>>,
    between: &'static str,
    width: usize,
    most: usize,
) -> Vec<Line<'static>> {
    const MORE: usize = "+99 more".len();
    let (mut lines, mut line) = (Vec::new(), Line::from(label(name)));
    let count = items.len();
    for (index, item) in items.into_iter().enumerate() {
        let is_full = |line: &Line, spare| {
            line.spans.len() > 1 && line.width() + item.width() + spare > width
        };
        if lines.len() + 1 < most && is_full(&line, 0) {
            lines.push(std::mem::replace(&mut line, label("").into()));
        }
        if lines.len() + 1 == most
            && is_full(
                &line,
                if index + 1 < count {
                    MORE + between.len()
                } else {
                    0
                },
            )
        {
            line.push_span(format!("+{} more", count - index).dim());
            break;
        }
        line.spans.extend([item, between.into()]);
    }
    lines.push(line);
    lines
}

/// How much a row matters, least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Gap,
    Detail,
    Figure,
    Vital,
}

/// Rows from the top of the screen. Where there are too many, the least of them give way.
#[derive(Default)]
pub struct Rows(Vec<(Rank, Line<'static>)>);

impl Rows {
    pub fn push(&mut self, rank: Rank, line: impl Into<Line<'static>>) {
        self.0.push((rank, line.into()));
    }

    pub fn gap(&mut self) {
        if self.0.last().is_some_and(|row| row.0 != Rank::Gap) {
            self.push(Rank::Gap, "");
        }
    }

    /// The lines after the first are details.
    pub fn extend(&mut self, rank: Rank, lines: Vec<Line<'static>>) {
        let ranks = std::iter::once(rank).chain(std::iter::repeat(Rank::Detail));
        self.0.extend(ranks.zip(lines));
    }

    pub fn render(mut self, buffer: &mut Buffer) {
        let area = buffer.area;
        while self.0.len() > area.height.into() {
            let least = (0..self.0.len()).rev().min_by_key(|&row| self.0[row].0);
            self.0.remove(least.unwrap_or(0));
        }
        for (y, (_, line)) in (0..).zip(&self.0) {
            buffer.set_line(0, y, line, area.width);
        }
    }
}
