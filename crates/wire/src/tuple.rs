//! What names a connection.

use super::{Address, u32_at, u64_at};

/// A connection's ports, and the last 32 bits of its addresses. [`Prefixes`] are the rest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Tuple {
    pub local: u32,
    pub remote: u32,
    pub local_port: u16,
    pub remote_port: u16,
}

impl Tuple {
    /// The addresses and the ports, as an arriving frame has them. It is also their layout here, so
    /// each is one load.
    #[inline(always)]
    pub fn words(&self) -> (u64, u32) {
        let addresses = u64::from(self.remote) << 32 | u64::from(self.local);
        (
            addresses,
            u32::from(self.remote_port) << 16 | u32::from(self.local_port),
        )
    }

    #[inline(always)]
    pub fn from_words((addresses, ports): (u64, u32)) -> Self {
        Self {
            local: addresses as u32,
            remote: (addresses >> 32) as u32,
            local_port: ports as u16,
            remote_port: (ports >> 16) as u16,
        }
    }
}

/// The first 96 bits of a connection's two IPv6 addresses.
#[derive(Debug, Clone, Copy, Default, Eq)]
pub struct Prefixes {
    /// The first 64 bits of the local address, those of the remote, and the next 32 of both.
    pub words: [u64; 3],
}

/// Word by word. Arrays are compared in memory, by vectors that wait for the stores of their words.
impl PartialEq for Prefixes {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let ([a, b, c], [x, y, z]) = (self.words, other.words);
        (a ^ x) | (b ^ y) | (c ^ z) == 0
    }
}

impl std::hash::Hash for Prefixes {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.words.hash(state);
    }
}

impl Prefixes {
    /// `None` for IPv4.
    #[inline]
    pub fn new(local: Address, remote: Address) -> Option<Self> {
        let high = |address: Address| (address.0 >> 64) as u64;
        let middle = |address: Address| address.0 as u64 >> 32;
        let words = [
            high(local),
            high(remote),
            middle(local) << 32 | middle(remote),
        ];
        (!local.is_v4()).then_some(Self { words })
    }

    /// Of the source and the destination in a received header.
    #[inline(always)]
    pub(super) fn arriving(both: &[u8; 32]) -> Self {
        let middles = u64::from(u32_at(both, 24)) << 32 | u64::from(u32_at(both, 8));
        let words = [u64_at(both, 16), u64_at(both, 0), middles];
        Self { words }
    }

    /// Their part of the pseudo-header's sum.
    #[inline(always)]
    pub(super) fn sum(&self) -> u64 {
        let [a, b, c] = self.words.map(u128::from);
        let sum = a + b + c;
        (sum >> 32) as u64 + u64::from(sum as u32)
    }
}

/// All that names a connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Key {
    pub tuple: Tuple,
    /// `None` for IPv4.
    pub prefixes: Option<Prefixes>,
}

impl Key {
    #[inline]
    pub fn new(tuple: Tuple, local: Address, remote: Address) -> Self {
        let prefixes = Prefixes::new(local, remote);
        Self { tuple, prefixes }
    }

    /// The local and the remote address.
    #[inline(always)]
    pub fn addresses(&self) -> (Address, Address) {
        let Tuple { local, remote, .. } = self.tuple;
        let Some(Prefixes { words }) = self.prefixes else {
            return (Address::v4(local), Address::v4(remote));
        };
        let join = |high: u64, middle: u64, low: u32| {
            Address(u128::from(high) << 64 | u128::from(middle << 32 | u64::from(low)))
        };
        (
            join(words[0], words[2] >> 32, local),
            join(words[1], words[2], remote),
        )
    }
}
