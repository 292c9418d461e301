//! Which of a device's workers owns a connection.
//!
//! A client picks only tuples that it owns. Where the device can be predicted, those are the ones
//! whose replies reach its queue. Wherever a frame lands, it is handed to its owner, so a device
//! that does not keep its word costs speed and never correctness.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use freshet_wire::{Address, Key, Tuple};

/// How a device spreads received frames over its queues.
#[derive(Debug, Clone)]
pub enum Steering {
    /// What is sent on a queue is answered on it.
    QueueToQueue,
    /// By Toeplitz hash.
    Rss(Arc<Rss>),
    /// In no way that can be relied on.
    Software,
}

impl Steering {
    /// What the result calls it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::QueueToQueue => "queue_to_queue",
            Self::Rss(rss) if !rss.is_refuted() => "rss",
            Self::Rss(_) | Self::Software => "software",
        }
    }
}

/// The longest input: two IPv6 addresses and two ports.
const INPUT_LEN: usize = 36;

/// The queue that a device should give each frame to, by its key and redirection table.
#[derive(Debug)]
pub struct Rss {
    /// What each value of each input byte adds to the hash.
    terms: [[u32; 256]; INPUT_LEN],
    table: Vec<u16>,
    refuted: AtomicBool,
}

impl Rss {
    /// `None` unless the key is long enough and the table names exactly these workers.
    pub fn new(key: &[u8], table: &[u16], workers: usize) -> Option<Self> {
        let names = |worker| table.iter().any(|&queue| usize::from(queue) == worker);
        let in_range = table.iter().all(|&queue| usize::from(queue) < workers);
        if key.len() < INPUT_LEN + 4 || !in_range || !(0..workers).all(names) {
            return None;
        }
        let terms = std::array::from_fn(|at| {
            let window = key[at..at + 5].iter();
            let bits = window.fold(0, |bits, &byte| bits << 8 | u64::from(byte));
            std::array::from_fn(|value| {
                let set = (0..8).filter(|bit| value >> bit & 1 != 0);
                set.fold(0, |hash, bit| hash ^ (bits >> (bit + 1)) as u32)
            })
        });
        // A table that repeats itself does what its first part does, with fewer classes.
        let repeats = |&len: &usize| table.chunks(len).all(|part| *part == table[..len]);
        let period = (1..=table.len()).find(repeats)?;
        Some(Self {
            terms,
            table: table[..period].to_vec(),
            refuted: AtomicBool::new(false),
        })
    }

    /// A segment has arrived on another queue than this predicts.
    pub fn is_refuted(&self) -> bool {
        self.refuted.load(Relaxed)
    }

    /// What `bytes` add to the hash, from place `at` of its input.
    #[inline(always)]
    fn part<const N: usize>(&self, at: usize, bytes: [u8; N]) -> u32 {
        let input = bytes.into_iter().zip(&self.terms[at..at + N]);
        input.fold(0, |hash, (byte, terms)| hash ^ terms[usize::from(byte)])
    }

    /// The hash of a frame with these ends, for comparing with a device's own.
    pub fn hash_between(&self, source: SocketAddr, destination: SocketAddr) -> u32 {
        let [from, to] = [source, destination].map(|it| Address::from(it.ip()));
        let tuple = Tuple {
            local: to.low(),
            remote: from.low(),
            local_port: destination.port(),
            remote_port: source.port(),
        };
        self.hash(&Key::new(tuple, to, from))
    }

    /// The hash of a frame that arrives for `key`.
    fn hash(&self, key: &Key) -> u32 {
        let ((local, remote), (addresses, ports)) = (key.addresses(), key.tuple.words());
        if local.is_v4() {
            return self.part(0, addresses.to_be_bytes()) ^ self.part(8, ports.to_be_bytes());
        }
        self.part(0, remote.0.to_be_bytes())
            ^ self.part(16, local.0.to_be_bytes())
            ^ self.part(32, ports.to_be_bytes())
    }

    #[inline(never)]
    fn entry_of(&self, key: &Key) -> usize {
        (self.hash(key) % self.table.len() as u32) as usize
    }

    fn queue_of(&self, key: &Key) -> usize {
        self.table[self.entry_of(key)].into()
    }
}

#[derive(Debug, Clone)]
pub(super) struct Owners {
    workers: usize,
    steering: Steering,
}

impl Owners {
    pub fn new(steering: &Steering, workers: usize) -> Self {
        let steering = steering.clone();
        Self { workers, steering }
    }

    pub fn workers(&self) -> usize {
        self.workers
    }

    #[inline]
    pub fn of_client(&self, key: &Key) -> usize {
        match self.workers {
            1 => 0,
            _ => self.of_class(self.class_of(key)),
        }
    }

    /// A client's tuples fall into this many classes, and each class has one owner.
    pub fn classes(&self) -> usize {
        match &self.steering {
            Steering::Rss(rss) => rss.table.len(),
            _ => self.workers,
        }
    }

    /// A tuple's entry in the RSS table, or else the remainder of the sum of its fields.
    #[inline]
    pub fn class_of(&self, key: &Key) -> usize {
        match &self.steering {
            Steering::Rss(rss) => rss.entry_of(key),
            _ => (sum_of(&key.tuple) % self.workers as u64) as usize,
        }
    }

    #[inline]
    pub fn of_class(&self, class: usize) -> usize {
        match &self.steering {
            Steering::Rss(rss) => rss.table[class].into(),
            _ => class,
        }
    }

    /// Whether one change of some bits moves every tuple's class alike, as [`Owners::shift`] says.
    /// A Toeplitz hash is linear over XOR, and so is its remainder by a power of two.
    pub fn is_linear(&self) -> bool {
        !matches!(self.steering, Steering::Rss(_)) || self.classes().is_power_of_two()
    }

    /// Where a change takes a tuple of `class`, if it takes another tuple's class `from` to `to`.
    pub fn shift(&self, class: usize, from: usize, to: usize) -> usize {
        match &self.steering {
            Steering::Rss(_) => class ^ from ^ to,
            _ => (class + self.workers - from + to) % self.workers,
        }
    }

    /// `None` if a connection belongs to the worker that its SYN reached.
    #[inline]
    pub fn of_server(&self, key: &Key) -> Option<usize> {
        match &self.steering {
            Steering::QueueToQueue => None,
            Steering::Rss(rss) => Some(rss.queue_of(key)),
            Steering::Software => {
                // Mixed, because some clients use only even ports.
                let mixed = (sum_of(&key.tuple) as u32).wrapping_mul(0x9e37_79b9);
                Some(((u64::from(mixed) * self.workers as u64) >> 32) as usize)
            }
        }
    }

    /// The device has given a segment to a worker that does not own it.
    #[inline]
    pub fn note_misplaced(&self) {
        // Read first, so that the workers can go on sharing its cache line.
        if let Steering::Rss(rss) = &self.steering
            && !rss.is_refuted()
        {
            rss.refuted.store(true, Relaxed);
        }
    }
}

#[inline]
fn sum_of(tuple: &Tuple) -> u64 {
    let ports = u64::from(tuple.local_port) + u64::from(tuple.remote_port);
    u64::from(tuple.local) + u64::from(tuple.remote) + ports
}

#[cfg(test)]
mod tests;
