//! What a connection is lent for the length of one call.

use std::time::Duration;

use freshet_base::error::Result;
use freshet_base::pool::{ListPool, Slab};
use freshet_base::stats::{Counters, Distribution, Drops};
use freshet_base::timer::{Now, Tick};
use freshet_wire::mss;

use super::Config;
use super::config::Estimator;
use super::connection::Status;
use super::extra::{Extra, Loan};
use super::reassembly::Piece;
use super::recovery::Run;
use super::rto::LONGEST_SAMPLE;

pub struct Context<'a> {
    pub now: &'a Now,
    pub profile: &'a Profile,
    pub pools: &'a mut Pools,
    pub counters: &'a mut Counters,
    /// Round-trip times, in microseconds.
    pub rtt: &'a mut Distribution,
    pub drops: &'a mut Drops,
}

/// A [`Config`] on one link, in the units that a packet needs. Times are in microseconds.
#[derive(Debug, Clone)]
pub struct Profile {
    pub config: Config,
    pub(super) v6: bool,
    /// What a SYN announces.
    pub(super) mss: u16,
    pub(super) window_shift: u8,
    pub(super) offer: Status,
    /// Without window scaling, and with it.
    pub(super) windows: [Window; 2],
    pub(super) initial_rto: u32,
    pub(super) min_rto: u32,
    pub(super) max_rto: u32,
    /// No RTO is shorter, whatever has been measured.
    pub(super) least_rto: u32,
    pub(super) clock: u32,
    /// The least that the RTO allows for variance.
    pub(super) least_variance: u32,
    /// Round trips below this are used as RFC 6298 or Jacobson has it, on a clock of one tick.
    pub(super) usual_samples: u32,
    /// It sends tail loss probes, where SACK is agreed.
    pub(super) probes_tail: bool,
    pub(super) delayed_ack: u32,
    pub(super) keepalive: Option<u64>,
    pub(super) keepalive_interval: u64,
    pub(super) fin_wait: u64,
    pub(super) time_wait: u64,
    timestamp_offset: u32,
}

/// The receive window.
#[derive(Debug, Clone, Copy)]
pub(super) struct Window {
    pub bytes: u32,
    pub field: u16,
}

impl Window {
    fn new(wanted: u32, shift: u8) -> Self {
        let field = (wanted >> shift).min(0xffff);
        Self {
            // The SYN offered up to 65535, and an offer is never taken back.
            bytes: (field << shift).max(wanted.min(0xffff)),
            field: field as u16,
        }
    }
}

impl Profile {
    /// `timestamp_offset` hides the clock's start (RFC 7323 7.1).
    pub fn new(config: &Config, mtu: u16, v6: bool, timestamp_offset: u32) -> Self {
        let micros = |span: Duration| span.min(Config::LONGEST_RTO).as_micros() as u32;
        let long = |span: Duration| span.min(Tick::MAX_DELAY).as_micros() as u64;
        let rtos = [config.initial_rto, config.min_rto, config.max_rto].map(|it| micros(it).max(1));
        let clock = micros(config.clock).max(1);
        let mut offer = Status::empty();
        offer.set(Status::SACK, config.sack);
        offer.set(Status::TIMESTAMPS, config.timestamps);
        offer.set(Status::SCALING, config.window_scaling);
        offer.set(Status::ECN, config.ecn);
        let window_shift = 16u32.saturating_sub(config.receive_window.leading_zeros()) as u8;
        Self {
            config: config.clone(),
            v6,
            mss: mss(v6, mtu).min(config.mss.unwrap_or(u16::MAX)),
            window_shift,
            offer,
            windows: [0, window_shift].map(|shift| Window::new(config.receive_window, shift)),
            initial_rto: rtos[0],
            min_rto: rtos[1],
            max_rto: rtos[2],
            least_rto: rtos[0].min(rtos[1]).min(rtos[2]),
            clock,
            // RFC 6298 section 4: the variance term is never less than G.
            least_variance: clock * u32::from(config.estimator == Estimator::Rfc6298),
            usual_samples: match config.estimator == Estimator::Rfc793 || clock > Tick::MICROS {
                true => 0,
                false => LONGEST_SAMPLE,
            },
            probes_tail: config.rack && config.congestion.controller().uses_sack(),
            delayed_ack: micros(config.delayed_ack),
            keepalive: config.keepalive.map(long),
            keepalive_interval: long(config.keepalive_interval),
            fin_wait: long(config.fin_wait),
            time_wait: long(config.time_wait),
            timestamp_offset,
        }
    }

    /// The timestamp clock, which counts milliseconds (RFC 7323 5.4).
    #[inline]
    pub(super) fn timestamp(&self, now: &Now) -> u32 {
        now.millis().wrapping_add(self.timestamp_offset)
    }
}

/// One worker's pools.
#[derive(Debug)]
pub struct Pools {
    /// As large as the flow table, so it is never empty.
    pub(super) extras: Slab<Extra>,
    pub(super) runs: ListPool<Run>,
    pub(super) pieces: ListPool<Piece>,
    /// Received bytes that cannot be read yet.
    pub bytes: ListPool<u8>,
}

impl Pools {
    /// The most bytes in one list.
    pub const LONGEST_BYTES: usize = 1 << 15;

    pub fn new(connections: usize) -> Result<Self> {
        let (ranges, bytes) = Self::room_for(connections);
        Self::with_room(connections, ranges, bytes)
    }

    fn room_for(connections: usize) -> (usize, usize) {
        let ranges = (16 * connections).clamp(1 << 18, 1 << 23);
        (ranges, 16 * ranges.max(1 << 21))
    }

    /// Their bytes when all are full.
    pub fn most_memory(connections: usize) -> usize {
        let (ranges, bytes) = Self::room_for(connections);
        Slab::<Extra>::most_memory(connections)
            + ListPool::<Run>::most_memory(ranges)
            + ListPool::<Piece>::most_memory(ranges)
            + ListPool::<u8>::most_memory(bytes)
    }

    /// With room for `ranges` on scoreboards, as many out of order, and `bytes` to keep.
    pub fn with_room(connections: usize, ranges: usize, bytes: usize) -> Result<Self> {
        Loan::check_room(connections)?;
        Ok(Self {
            extras: Slab::new(connections)?,
            runs: ListPool::new(ranges, 1 << 13)?,
            pieces: ListPool::new(ranges, 1 << 13)?,
            bytes: ListPool::new(bytes, Self::LONGEST_BYTES)?,
        })
    }

    /// How many things are on loan, from all the pools together.
    pub fn lent(&self) -> usize {
        self.extras.lent() + self.runs.lent() + self.pieces.lent() + self.bytes.lent()
    }
}
