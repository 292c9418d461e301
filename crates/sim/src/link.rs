//! One direction of a modelled link: frames go in at one time, and come out later or never.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use freshet_base::stats::{DropReason, Drops};
use freshet_base::timer::Time;
use freshet_engine::device::Frame;
use freshet_scenario::Impairment;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::damage;

/// A frame of a 1500-byte packet, without its FCS.
const FULL_FRAME: usize = 1514;
const DEFAULT_QUEUE: std::ops::RangeInclusive<u64> = 64..=16384;
const LEAST_HOLD: Duration = Duration::from_micros(200);

/// The seed for one worker's link, so that no two draw the same numbers.
pub fn stream(seed: u64, device: usize, worker: usize) -> u64 {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    random.random::<u64>() ^ ((device as u64) << 32 | worker as u64)
}

/// One worker's part of a device's link: the rate and the queue are divided evenly.
pub fn share(whole: &Impairment, workers: usize) -> Impairment {
    Impairment {
        rate: whole.rate.map(|rate| rate.div_ceil(workers as u64)),
        queue: whole.queue.map(|frames| frames.div_ceil(workers as u32)),
        ..*whole
    }
}

/// Bits on the wire, with padding, FCS, preamble and the gap between frames.
pub(super) fn wire_bits(len: usize) -> u64 {
    8 * (len.max(60) as u64 + 24)
}

/// How many frames may wait for the rate. The default is a round trip's worth.
pub(super) fn queue_limit(settings: &Impairment) -> usize {
    let Some(rate) = settings.rate else { return 0 };
    let round_trip = 2.0 * settings.delay.as_secs_f64() * rate as f64;
    let frames = round_trip as u64 / wire_bits(FULL_FRAME);
    let default = frames.clamp(*DEFAULT_QUEUE.start(), *DEFAULT_QUEUE.end());
    settings.queue.map_or(default, u64::from) as usize
}

/// The longest that `reorder` holds a frame back: enough for several later ones to pass it.
pub(super) fn longest_hold(settings: &Impairment) -> Duration {
    let several = |rate| Duration::from_nanos(8 * wire_bits(FULL_FRAME) * 1_000_000_000 / rate);
    let several = settings.rate.map_or(Duration::ZERO, several);
    settings.delay.max(several).max(LEAST_HOLD)
}

/// How long a run waits for its last frames once its time is up. They may cross the link, but a
/// queue that has backed up is not waited for.
pub fn last_crossing(settings: &Impairment) -> Duration {
    settings.delay + settings.jitter + Duration::from_millis(10)
}

/// A line of a fixed rate, and the frames that wait for it.
pub(super) struct Line {
    rate: u64,
    limit: usize,
    /// When each waiting frame's turn begins.
    turns: VecDeque<Time>,
    free_at: Time,
    /// The part of a nanosecond that `free_at` lacks, in units of 1 / `rate`.
    remainder: u64,
}

impl Line {
    pub fn new(rate: u64, limit: usize) -> Self {
        Self {
            rate,
            limit,
            turns: VecDeque::with_capacity(limit),
            free_at: Time(0),
            remainder: 0,
        }
    }

    /// Forgets the frames whose turn has come.
    pub fn advance(&mut self, now: Time) {
        while self.turns.front().is_some_and(|&turn| turn <= now) {
            self.turns.pop_front();
        }
    }

    pub fn waiting(&self) -> usize {
        self.turns.len()
    }

    pub fn next_turn(&self) -> Option<Time> {
        self.turns.front().copied()
    }

    /// When a frame's last bit leaves, or `None` if there is no room for it to wait.
    pub fn admit(&mut self, now: Time, len: usize) -> Option<Time> {
        self.advance(now);
        if self.turns.len() == self.limit {
            return None;
        }
        let turn = self.free_at.max(now);
        self.turns.push_back(turn);
        let work = wire_bits(len) * 1_000_000_000 + self.remainder;
        self.remainder = work % self.rate;
        self.free_at = Time(turn.0 + work / self.rate);
        Some(self.free_at)
    }
}

/// A delay that drifts in straight lines between random values. It falls at most half as fast as
/// time passes, so frames keep their order, and its mean does not depend on how many there are.
struct Drift {
    least: u64,
    most: u64,
    from: u64,
    to: u64,
    /// When the delay reaches `to`.
    until: Time,
}

impl Drift {
    fn new(settings: &Impairment) -> Self {
        let least = settings.delay.saturating_sub(settings.jitter).as_nanos() as u64;
        let middle = settings.delay.as_nanos() as u64;
        Self {
            least,
            most: (settings.delay + settings.jitter).as_nanos() as u64,
            from: middle,
            to: middle,
            until: Time(0),
        }
    }

    /// In nanoseconds. `now` never goes back.
    fn at(&mut self, now: Time, random: &mut impl Rng) -> u64 {
        let step = 2 * (self.most - self.least);
        if step == 0 {
            return self.least;
        }
        if now >= self.until {
            let steps = (now.0 - self.until.0) / step + 1;
            let mut draw = || random.random_range(self.least..=self.most);
            self.from = if steps == 1 { self.to } else { draw() };
            self.to = draw();
            self.until.0 += steps * step;
        }
        let left = u128::from((self.until.0 - now.0).min(step));
        let sum = u128::from(self.from) * left + u128::from(self.to) * (u128::from(step) - left);
        (sum / u128::from(step)) as u64
    }
}

/// A frame on its way. The greatest is the one due first.
struct InFlight<F> {
    due: Time,
    frame: F,
}

impl<F> Ord for InFlight<F> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.due.cmp(&self.due)
    }
}

impl<F> PartialOrd for InFlight<F> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<F> PartialEq for InFlight<F> {
    fn eq(&self, other: &Self) -> bool {
        self.due == other.due
    }
}

impl<F> Eq for InFlight<F> {}

pub(super) struct Link<F> {
    settings: Impairment,
    random: Xoshiro256PlusPlus,
    line: Option<Line>,
    drift: Drift,
    longest_hold: u64,
    in_order: VecDeque<InFlight<F>>,
    held_back: BinaryHeap<InFlight<F>>,
    drops: Drops,
}

impl<F: Frame> Link<F> {
    /// It allocates nothing more while it holds at most `room` frames.
    pub fn new(settings: &Impairment, room: usize, seed: u64) -> Self {
        Self {
            settings: *settings,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            line: (settings.rate).map(|rate| Line::new(rate, queue_limit(settings))),
            drift: Drift::new(settings),
            longest_hold: longest_hold(settings).as_nanos() as u64,
            in_order: VecDeque::with_capacity(room),
            held_back: BinaryHeap::with_capacity(if settings.reorder > 0.0 { room } else { 0 }),
            drops: Drops::default(),
        }
    }

    pub fn frames(&self) -> usize {
        self.in_order.len() + self.held_back.len()
    }

    pub fn last_crossing(&self) -> Duration {
        last_crossing(&self.settings)
    }

    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    /// Takes a frame, and holds up to two more than before. `spare` gives a buffer for a duplicate.
    pub fn send(&mut self, now: Time, frame: F, spare: impl FnOnce() -> Option<F>) {
        if self.happens(self.settings.loss) {
            self.drops[DropReason::ImpairLoss] += 1;
            return;
        }
        let twin = self.happens(self.settings.duplicate).then(spare).flatten();
        let twin = twin.map(|mut twin| {
            twin.copy_from(&frame);
            twin
        });
        self.carry(now, frame);
        if let Some(twin) = twin {
            self.carry(now, twin);
        }
    }

    /// When the next frame arrives, or [`Time::NEVER`].
    pub fn next_due(&self) -> Time {
        let due = |next: Option<&InFlight<F>>| next.map_or(Time::NEVER, |next| next.due);
        due(self.in_order.front()).min(due(self.held_back.peek()))
    }

    /// The next frame that has arrived by `now`.
    pub fn take(&mut self, now: Time) -> Option<F> {
        let due = self.next_due();
        let next = match self.in_order.front() {
            _ if due > now => None,
            Some(first) if first.due == due => self.in_order.pop_front(),
            _ => self.held_back.pop(),
        };
        next.map(|next| next.frame)
    }

    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.random::<f64>() < chance
    }

    fn carry(&mut self, now: Time, mut frame: F) {
        let sent = match &mut self.line {
            Some(line) => line.admit(now, frame.bytes().len()),
            None => Some(now),
        };
        let Some(sent) = sent else {
            self.drops[DropReason::ImpairQueue] += 1;
            return;
        };
        if self.happens(self.settings.mark) {
            damage::mark(frame.bytes_mut());
        }
        if self.happens(self.settings.corrupt) {
            damage::corrupt(frame.bytes_mut(), &mut self.random);
        }
        let mut due = Time(sent.0 + self.drift.at(sent, &mut self.random));
        if self.happens(self.settings.reorder) {
            due.0 += (self.random).random_range(self.longest_hold / 4..=self.longest_hold);
            self.held_back.push(InFlight { due, frame });
        } else {
            self.in_order.push_back(InFlight { due, frame });
        }
    }
}
