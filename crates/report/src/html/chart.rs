//! A chart, as SVG with its title and legend in HTML. No text from a result goes into the SVG.

use std::collections::HashSet;

use maud::{Markup, PreEscaped, html};
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::scale::{Scale, Spacing};
use crate::text::plain;

/// Twice the size on the page, because the library draws on whole pixels.
const SIZE: (u32, u32) = (1100, 440);

/// From Okabe and Ito's palette, which the colour-blind can tell apart.
pub const BLUE: RGBColor = RGBColor(0x00, 0x72, 0xb2);
pub const GREEN: RGBColor = RGBColor(0x00, 0x9e, 0x73);
pub const AMBER: RGBColor = RGBColor(0xe6, 0x9f, 0x00);
pub const RED: RGBColor = RGBColor(0xd5, 0x5e, 0x00);
pub const PINK: RGBColor = RGBColor(0xcc, 0x79, 0xa7);
pub const INK: RGBColor = RGBColor(0x33, 0x41, 0x55);
pub const COLOURS: [RGBColor; 5] = [BLUE, GREEN, AMBER, PINK, RED];
pub const FAINT: RGBColor = RGBColor(0x64, 0x74, 0x8b);

pub type Point = (f64, f64);
pub type Show = fn(f64) -> String;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mark {
    Line,
    Area,
    Dashed,
    /// Each value holds until the next.
    Steps,
    Dots,
    /// Larger dots, for what must not be missed.
    Spots,
    /// Those, with a line through them.
    Joined,
    /// A line across the chart at each point's time.
    Rules,
}

struct Plot {
    label: String,
    mark: Mark,
    colour: RGBColor,
    points: Vec<Point>,
}

/// A stretch of the time axis.
#[derive(Debug, Clone)]
pub struct Band {
    /// freshet's own, and never a result's text.
    pub name: String,
    pub from: f64,
    pub until: f64,
    pub is_shaded: bool,
}

pub struct Chart {
    title: String,
    /// Without a way to show them, the values are seconds.
    x: (Spacing, Option<Show>),
    y: (Spacing, Show),
    bands: Vec<Band>,
    /// Points that the axes must reach, although nothing is drawn there.
    reach: Vec<Point>,
    plots: Vec<Plot>,
}

type Canvas<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Scale, Scale>>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

impl Chart {
    /// Of a figure over time.
    pub fn new(title: impl Into<String>, show: Show) -> Self {
        Self {
            title: title.into(),
            x: (Spacing::Tight, None),
            y: (Spacing::FromZero, show),
            bands: Vec::new(),
            reach: Vec::new(),
            plots: Vec::new(),
        }
    }

    pub fn against(mut self, spacing: Spacing, show: Show) -> Self {
        self.x = (spacing, Some(show));
        self
    }

    pub fn logarithmic(mut self) -> Self {
        self.y.0 = Spacing::Logarithmic;
        self
    }

    pub fn reaching(mut self, points: impl IntoIterator<Item = Point>) -> Self {
        self.reach.extend(points);
        self
    }

    pub fn bands(mut self, bands: Vec<Band>) -> Self {
        let edges = bands.iter().flat_map(|band| [band.from, band.until]);
        self = self.reaching(edges.map(|time| (time, f64::NAN)));
        self.bands = bands;
        self
    }

    /// Adds nothing if there are no points.
    pub fn plot(mut self, label: &str, mark: Mark, colour: RGBColor, points: Vec<Point>) -> Self {
        if !points.is_empty() {
            self.plots.push(Plot {
                label: plain(label),
                mark,
                colour,
                points,
            });
        }
        self
    }

    /// Adds nothing if every value is zero.
    pub fn plot_if_any(
        self,
        label: &str,
        mark: Mark,
        colour: RGBColor,
        points: Vec<Point>,
    ) -> Self {
        match points.iter().any(|point| point.1 > 0.0) {
            true => self.plot(label, mark, colour, points),
            false => self,
        }
    }

    /// Nothing if nothing was plotted.
    pub fn figure(&self) -> Markup {
        let mut svg = String::new();
        if self.plots.iter().all(|it| it.mark == Mark::Rules) || self.draw(&mut svg).is_err() {
            return html! {};
        }
        let title = plain(&self.title);
        html! {
            figure {
                figcaption {
                    h3 { (title) }
                    ul.legend {
                        @for plot in &self.plots {
                            @let RGBColor(r, g, b) = plot.colour;
                            li {
                                i class=(format!("{:?}", plot.mark).to_lowercase())
                                    style=(format!("color:rgb({r},{g},{b})")) {}
                                (plot.label)
                            }
                        }
                    }
                }
                div role="img" aria-label=(title) { (PreEscaped(svg)) }
            }
        }
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let points = || (self.plots.iter().flat_map(|it| &it.points)).chain(&self.reach);
        let x = Scale::new(self.x.0, points().map(|point| point.0));
        let y = Scale::new(self.y.0, points().map(|point| point.1));
        let step = x.interval();
        let show_x = |value: &f64| (self.x.1).map_or_else(|| clock(*value, step), |it| it(*value));

        let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        let mut canvas = ChartBuilder::on(&area)
            .margin_top(46)
            // Room for half of a last label as wide as 99.9999%.
            .margin_right(76)
            .x_label_area_size(44)
            .y_label_area_size(140)
            .build_cartesian_2d(x.clone(), y.clone())?;
        self.draw_bands(&mut canvas, &x, &y)?;
        (canvas.configure_mesh().disable_x_mesh())
            .bold_line_style(FAINT.mix(0.18).stroke_width(2))
            .axis_style(TRANSPARENT)
            .label_style(lettering())
            .x_label_formatter(&show_x)
            .y_label_formatter(&|value| (self.y.1)(*value))
            .draw()?;
        for plot in &self.plots {
            plot.draw(&mut canvas, &x, &y)?;
        }
        area.present()
    }

    fn draw_bands(&self, canvas: &mut Canvas<'_, '_>, x: &Scale, y: &Scale) -> Drawn {
        let (area, height) = (canvas.plotting_area(), y.range());
        for band in self.bands.iter().filter(|band| band.until > band.from) {
            if band.is_shaded {
                let corners = [(band.from, height.end), (band.until, height.start)];
                area.draw(&Rectangle::new(corners, FAINT.mix(0.09).filled()))?;
            }
            // A name needs room.
            if x.share(band.until) - x.share(band.from) > 0.013 * band.name.len() as f64 {
                let style = lettering().pos(Pos::new(HPos::Center, VPos::Bottom));
                let middle = EmptyElement::at(((band.from + band.until) / 2.0, height.end));
                area.draw(&(middle + Text::new(band.name.clone(), (0, -12), style)))?;
            }
        }
        Ok(())
    }
}

impl Plot {
    fn draw(&self, canvas: &mut Canvas<'_, '_>, x: &Scale, y: &Scale) -> Drawn {
        let (area, points) = (canvas.plotting_area(), &self.points[..]);
        let pen = self.colour.stroke_width(4);
        let dots = |radius: u32| {
            // Dots that would cover each other only make the file larger.
            let mut taken = HashSet::new();
            let cell = |it: &Point| {
                (
                    (x.share(it.0) * 300.0) as u32,
                    (y.share(it.1) * 120.0) as u32,
                )
            };
            let mut apart = points.iter().filter(|point| taken.insert(cell(point)));
            apart.try_for_each(|point| area.draw(&Circle::new(*point, radius, pen.filled())))
        };
        match (self.mark, points) {
            (Mark::Dots, _) => dots(3),
            (Mark::Rules, _) => {
                let (mut taken, height) = (HashSet::new(), y.range());
                let mut apart =
                    (points.iter()).filter(|it| taken.insert((x.share(it.0) * 300.0) as u32));
                apart.try_for_each(|&(time, _)| {
                    let ends = [(time, height.start), (time, height.end)];
                    area.draw(&PathElement::new(ends, self.colour.stroke_width(2)))
                })
            }
            (Mark::Joined, _) => area
                .draw(&PathElement::new(points, pen))
                .and_then(|()| dots(7)),
            (Mark::Spots, _) | (_, [_]) => dots(7),
            (Mark::Dashed, _) => {
                let thin = self.colour.stroke_width(3);
                area.draw(&DashedPathElement::new(points.to_vec(), 12, 9, thin))
            }
            (Mark::Steps, [.., last]) => {
                let corners = (points.windows(2)).flat_map(|two| [two[0], (two[1].0, two[0].1)]);
                let path: Vec<Point> = corners.chain([*last]).collect();
                area.draw(&PathElement::new(path, self.colour.stroke_width(3)))
            }
            (Mark::Area, [first, .., last]) => {
                let outline = [points, &[(last.0, 0.0), (first.0, 0.0)]].concat();
                area.draw(&Polygon::new(outline, self.colour.mix(0.13).filled()))?;
                area.draw(&PathElement::new(points, pen))
            }
            _ => area.draw(&PathElement::new(points, pen)),
        }
    }
}

fn lettering() -> TextStyle<'static> {
    ("sans-serif", 27).into_font().color(&FAINT)
}

/// Seconds, with as many decimals as tell ticks `step` apart.
fn clock(time: f64, step: f64) -> String {
    let decimals = (-step.log10() - 1e-6).ceil().clamp(0.0, 9.0) as usize;
    format!("{time:.decimals$} s")
}
