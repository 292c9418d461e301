//! Which of a device's workers owns a connection.
//!
//! A client picks only tuples that it owns. Where the device can be predicted, those are the ones
//! whose replies reach its queue. Wherever a frame lands, it is handed to its owner, so a device
//! that does not keep its word costs speed and never correctness.

use super::flows::Key;
use crate::wire::Tuple;

/// How a device spreads received frames over its queues.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Steering {
    /// What is sent on a queue is answered on it.
    QueueToQueue,
    /// By Toeplitz hash, with the key and redirection table read back from the device.
    Rss { key: Vec<u8>, table: Vec<u16> },
    /// In no way that can be relied on.
    Software,
}

/// The longest input: two IPv6 addresses and two ports.
const INPUT_LEN: usize = 36;

#[derive(Debug)]
struct Toeplitz {
    /// What each value of each input byte adds to the hash.
    terms: Vec<[u32; 256]>,
    table: Vec<u16>,
}

impl Toeplitz {
    /// `None` unless the key is long enough and the table names exactly these workers.
    fn new(key: &[u8], table: &[u16], workers: usize) -> Option<Self> {
        let names = |worker| table.iter().any(|&queue| usize::from(queue) == worker);
        let in_range = table.iter().all(|&queue| usize::from(queue) < workers);
        if key.len() < INPUT_LEN + 4 || !in_range || !(0..workers).all(names) {
            return None;
        }
        let terms = key.windows(5).take(INPUT_LEN).map(|window| {
            let bits = window
                .iter()
                .fold(0, |bits, &byte| bits << 8 | u64::from(byte));
            std::array::from_fn(|value| {
                let set = (0..8).filter(|bit| value >> bit & 1 != 0);
                set.fold(0, |hash, bit| hash ^ (bits >> (bit + 1)) as u32)
            })
        });
        Some(Self {
            terms: terms.collect(),
            table: table.to_vec(),
        })
    }

    /// The hash of a frame that arrives for `key`.
    fn hash(&self, key: &Key) -> u32 {
        let (local, remote) = key.addresses();
        let skip = if local.is_v4() { 12 } else { 0 };
        let addresses = [remote, local]
            .into_iter()
            .flat_map(|it| it.0.to_be_bytes().into_iter().skip(skip));
        let ports = [key.tuple.remote_port, key.tuple.local_port]
            .into_iter()
            .flat_map(u16::to_be_bytes);
        let input = addresses.chain(ports).zip(&self.terms);
        input.fold(0, |hash, (byte, terms)| hash ^ terms[usize::from(byte)])
    }
}

#[derive(Debug)]
pub(super) struct Owners {
    workers: usize,
    toeplitz: Option<Toeplitz>,
    /// The device gives all of a connection's frames to one queue.
    is_consistent: bool,
}

impl Owners {
    pub fn new(steering: &Steering, workers: usize) -> Self {
        let toeplitz = match steering {
            Steering::Rss { key, table } => Toeplitz::new(key, table, workers),
            _ => None,
        };
        Self {
            workers,
            is_consistent: toeplitz.is_some() || *steering == Steering::QueueToQueue,
            toeplitz,
        }
    }

    #[inline]
    pub fn of_client(&self, key: &Key) -> usize {
        match &self.toeplitz {
            _ if self.workers == 1 => 0,
            Some(rss) => rss.table[rss.hash(key) as usize % rss.table.len()].into(),
            None => (sum_of(&key.tuple) % self.workers as u32) as usize,
        }
    }

    /// `None` if a connection belongs to the worker that its SYN reached.
    #[inline]
    pub fn of_server(&self, key: &Key) -> Option<usize> {
        // Mixed, because some clients use only even ports.
        let mixed = sum_of(&key.tuple).wrapping_mul(0x9e37_79b9);
        (!self.is_consistent).then(|| ((u64::from(mixed) * self.workers as u64) >> 32) as usize)
    }
}

#[inline]
fn sum_of(tuple: &Tuple) -> u32 {
    let ports = u32::from(tuple.local_port) + u32::from(tuple.remote_port);
    tuple.local.wrapping_add(tuple.remote).wrapping_add(ports)
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;
    use crate::wire::Address;

    /// The key and results are those of Microsoft's RSS verification suite.
    #[test]
    fn toeplitz_gives_the_published_hashes() {
        let key =
            "6d5a56da255b0ec24167253d43a38fb0d0ca2bcbae7b30b477cb2da38030f20c6a42b73bbeac01fa";
        let byte = |at: usize| u8::from_str_radix(&key[2 * at..][..2], 16).unwrap();
        let toeplitz = Toeplitz::new(&(0..40).map(byte).collect::<Vec<_>>(), &[0], 1).unwrap();
        for (source, destination, hash) in [
            ("66.9.149.187:2794", "161.142.100.80:1766", 0x51cc_c178),
            (
                "[3ffe:2501:200:1fff::7]:2794",
                "[3ffe:2501:200:3::1]:1766",
                0x4020_7d3d,
            ),
        ] {
            let [remote, local] = [source, destination].map(|it| it.parse::<SocketAddr>().unwrap());
            let [from, to] = [remote, local].map(|it| Address::from(it.ip()));
            let tuple = Tuple {
                local: to.low(),
                remote: from.low(),
                local_port: local.port(),
                remote_port: remote.port(),
            };
            assert_eq!(toeplitz.hash(&Key::new(tuple, to, from)), hash);
        }
    }

    #[test]
    fn a_table_that_leaves_a_worker_out_is_not_trusted() {
        let steering = Steering::Rss {
            key: vec![7; 40],
            table: vec![0; 128],
        };
        assert!(
            Owners::new(&steering, 2)
                .of_server(&Key::default())
                .is_some()
        );
    }
}
