//! The load that is asked at each time. Workers, the series and the result all read this one curve.

use std::time::Duration;

use freshet_base::error::{Error, Result};
use freshet_stats::Asked;
use serde::Serialize;
use serde_json::{Map, Value};

use super::syntax::{quote, suggest};
use super::{Load, Scenario, Variable, kinds};

/// An amount of each kind of load that a run has. Any may be zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Level {
    /// To keep open, or with `rate` a cap.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connections: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_rate: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<f64>,
}

impl Level {
    pub fn of(load: &Load) -> Self {
        Self::from_fn(|kind| kind.get(load))
    }

    pub fn from_fn(mut amount: impl FnMut(Variable) -> Option<f64>) -> Self {
        Self {
            connections: amount(Variable::Connections),
            rate: amount(Variable::Rate),
            request_rate: amount(Variable::RequestRate),
            bandwidth: amount(Variable::Bandwidth),
        }
    }

    /// From keys of `load`, each with its value as a scenario would write it.
    pub fn parse(pairs: &[(String, String)]) -> Result<Self> {
        let (mut level, names) = (Self::default(), Variable::ALL.map(Variable::name));
        for (key, text) in pairs {
            let Some(kind) = Variable::ALL.into_iter().find(|it| it.name() == key) else {
                let (key, hint) = (quote(key), suggest(key, &names));
                return Err(Error::Usage(format!("{key} is not a kind of load: {hint}")));
            };
            if level.get(kind).is_some() {
                return Err(Error::Usage(format!("{key} is given twice")));
            }
            let amount = kinds::amount(kind, text.trim());
            level.set(
                kind,
                amount.map_err(|problem| Error::Usage(format!("{key}: {problem}")))?,
            );
        }
        match pairs {
            [] => Err(Error::Usage(format!("give any of {}", names.join(", ")))),
            _ => Ok(level),
        }
    }

    /// The same from a JSON object.
    pub fn from_json(body: &[u8]) -> Result<Self> {
        let object: Map<_, _> = serde_json::from_slice(body).map_err(|error| {
            Error::Usage(format!(
                r#"the body must be a JSON object, as in {{"rate": "2k"}}: {error}"#
            ))
        })?;
        let pair = |(key, value): (String, Value)| {
            // Unlike JSON, a float's own text has no exponent.
            let text = match value.as_f64() {
                Some(number) => number.to_string(),
                None => value.as_str().map_or(value.to_string(), String::from),
            };
            (key, text)
        };
        Self::parse(&Vec::from_iter(object.into_iter().map(pair)))
    }

    pub fn get(&self, kind: Variable) -> Option<f64> {
        match kind {
            Variable::Connections => self.connections,
            Variable::Rate => self.rate,
            Variable::RequestRate => self.request_rate,
            Variable::Bandwidth => self.bandwidth,
        }
    }

    pub fn set(&mut self, kind: Variable, amount: f64) {
        *self = Self::from_fn(|it| (it == kind).then_some(amount).or(self.get(it)));
    }

    /// This, with the kinds that it lacks from `earlier`.
    pub fn or(&self, earlier: &Self) -> Self {
        Self::from_fn(|kind| self.get(kind).or(earlier.get(kind)))
    }

    /// Without `connections` where that is only a cap.
    pub fn without_cap(self) -> Self {
        Self {
            connections: self.connections.filter(|_| self.rate.is_none()),
            ..self
        }
    }

    /// Whether so many client populations can keep it. If not, the kind to blame, and why.
    pub fn check(&self, clients: u64) -> std::result::Result<(), (Variable, String)> {
        let needs_some = self.rate > Some(0.0) || self.request_rate > Some(0.0);
        let is_too_few = |count: f64| count < clients as f64 && (count > 0.0 || needs_some);
        if self.connections.is_some_and(is_too_few) {
            let problem = match clients {
                1 => "a rate needs at least one connection".into(),
                _ => format!("{clients} client populations need at least {clients} connections"),
            };
            return Err((Variable::Connections, problem));
        }
        match self.request_rate.and(self.bandwidth) {
            Some(_) => Err((
                Variable::Bandwidth,
                "a bandwidth and a request rate would both set the pace: keep one of them".into(),
            )),
            None => Ok(()),
        }
    }

    /// Where a ramp to this begins, at time zero.
    fn at_rest(&self) -> Self {
        Self::from_fn(|kind| self.without_cap().get(kind).map(|_| 0.0)).or(self)
    }
}

impl From<Level> for Asked {
    fn from(level: Level) -> Self {
        Self {
            connections: level.connections,
            rate: level.rate,
            request_rate: level.request_rate,
            bandwidth: level.bandwidth,
        }
    }
}

impl From<Asked> for Level {
    fn from(asked: Asked) -> Self {
        Self {
            connections: asked.connections,
            rate: asked.rate,
            request_rate: asked.request_rate,
            bandwidth: asked.bandwidth,
        }
    }
}

/// One of a sequence of loads.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Step {
    /// The time to get here from the step before.
    pub ramp: Duration,
    /// Above zero.
    pub duration: Duration,
    /// Every step has the same kinds.
    pub level: Level,
}

impl Step {
    pub const MAX: usize = 100;
}

/// A time in which the load stays as it is, or changes evenly.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Segment {
    pub start: Duration,
    /// The last segment's is [`Duration::MAX`].
    pub end: Duration,
    pub from: Level,
    pub to: Level,
    /// It begins another step or a change, so what is long overdue from before is given up.
    pub starts_afresh: bool,
}

impl Segment {
    /// Its start and its end, as a [`Curve`](super::Curve) has them.
    pub fn nanos(&self) -> (u64, u64) {
        let nanos = |it: Duration| it.as_nanos().try_into().unwrap_or(u64::MAX);
        (nanos(self.start), nanos(self.end))
    }

    fn at(&self, time: Duration) -> Level {
        let share = (time.saturating_sub(self.start)).div_duration_f64(self.end - self.start);
        Level::from_fn(|kind| {
            let (from, to) = (self.from.get(kind)?, self.to.get(kind)?);
            Some(from + (to - from) * share)
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct LoadCurve {
    /// They follow each other from time zero. The last may be the ramp-down's, which is still paced.
    segments: Vec<Segment>,
    /// Of the sustain phase.
    end: Duration,
    changes: usize,
}

impl LoadCurve {
    pub fn of(scenario: &Scenario) -> Self {
        let only = [Step {
            ramp: scenario.phases.ramp_up,
            duration: scenario.phases.sustain.unwrap_or(Duration::MAX),
            level: Level::of(&scenario.load),
        }];
        Self::of_steps(match &scenario.steps[..] {
            [] => &only,
            steps => steps,
        })
    }

    /// There is at least one.
    pub fn of_steps(steps: &[Step]) -> Self {
        let (mut segments, mut clock) = (Vec::new(), Duration::ZERO);
        let mut add = |span: Duration, from, to, starts_afresh| {
            let start = clock;
            clock = clock.saturating_add(span);
            segments.extend((clock > start).then_some(Segment {
                start,
                end: clock,
                from,
                to,
                starts_afresh,
            }));
            clock
        };
        let (mut from, mut closing) = (steps[0].level.at_rest(), steps[0].level);
        let mut end = Duration::ZERO;
        for (index, step) in steps.iter().enumerate() {
            let level = step.level;
            add(step.ramp, from, level, index > 0);
            let is_jump = index > 0 && step.ramp.is_zero();
            end = add(step.duration, level, level, is_jump);
            (from, closing) = (level, while_closing(&level).or(&closing));
        }
        add(Duration::MAX, closing, closing, false);
        Self {
            segments,
            end,
            changes: 0,
        }
    }

    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// When the sustain phase is to end.
    pub fn end(&self) -> Duration {
        self.end
    }

    pub fn changes(&self) -> usize {
        self.changes
    }

    fn index_at(&self, time: Duration) -> usize {
        self.segments.partition_point(|it| it.start <= time) - 1
    }

    pub fn at(&self, elapsed: Duration) -> Level {
        self.segments[self.index_at(elapsed)].at(elapsed)
    }

    /// What is asked between two times: the connections just before the second, and of the other kinds
    /// the mean. After the sustain phase nothing is asked.
    pub fn between(&self, from: Duration, until: Duration) -> Level {
        let end = until.min(self.end);
        let segments = self.segments[self.index_at(from)..].iter();
        let segments = segments.take_while(|it| it.start < end && from < end);
        let last = &self.segments[self.index_at(end.saturating_sub(Duration::from_nanos(1)))];
        Level::from_fn(|kind| {
            let at_end = last.at(end).get(kind)?;
            let parts = segments.clone().filter_map(|it| {
                let (start, end) = (it.start.max(from), it.end.min(end));
                let mean = (it.at(start).get(kind)? + it.at(end).get(kind)?) / 2.0;
                Some(mean * (end - start).div_duration_f64(until - from))
            });
            Some(match kind {
                Variable::Connections => at_end.ceil(),
                _ => parts.fold(0.0, |sum, part| sum + part),
            })
        })
    }

    /// The most of one kind that is asked between two times.
    pub fn peak(&self, kind: Variable, from: Duration, until: Duration) -> Option<f64> {
        let segments = self.segments[self.index_at(from)..].iter();
        let ends = (segments.take_while(|it| it.start < until))
            .flat_map(|it| [it.at(it.start.max(from)), it.at(it.end.min(until))]);
        ends.filter_map(|it| it.get(kind)).reduce(f64::max)
    }

    /// Sets the kinds in `level` from `at` on. Returns the segments from then.
    pub fn change(&mut self, at: Duration, level: &Level) -> Vec<Segment> {
        let index = self.index_at(at);
        let mut rest = self.segments.split_off(index);
        let (cut, between) = (rest[0], rest[0].at(at));
        self.segments.extend((cut.start < at).then_some(Segment {
            end: at,
            to: between,
            ..cut
        }));
        (rest[0].start, rest[0].from, rest[0].starts_afresh) = (at, between, true);
        for segment in &mut rest {
            let level = match segment.start < self.end {
                true => *level,
                false => while_closing(level),
            };
            (segment.from, segment.to) = (level.or(&segment.from), level.or(&segment.to));
        }
        self.segments.extend(&rest);
        self.changes += 1;
        rest
    }
}

/// Transfers could not finish with no bandwidth, so the ramp-down has the last that there was.
fn while_closing(level: &Level) -> Level {
    Level {
        bandwidth: level.bandwidth.filter(|&bits| bits > 0.0),
        ..*level
    }
}

#[cfg(test)]
mod tests;
