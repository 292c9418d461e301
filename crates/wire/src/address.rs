//! Link and network addresses.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use super::checksum;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// A locally administered address that ends with the last 32 bits of `host`. IPv6 prefixes that are
    /// near each other begin it differently.
    #[inline]
    pub fn of_host(host: Address) -> Self {
        /// The largest prime that fits in the 14 bits which are free.
        const SPREAD: u16 = 16381;
        let start = match host.is_v4() {
            true => 4,
            false => checksum::of(&host.prefix().0.to_be_bytes()) as u16 % SPREAD,
        };
        let ([high, low], [a, b, c, d]) = (start.to_be_bytes(), host.low().to_be_bytes());
        Self([high << 2 | 2, low, a, b, c, d])
    }

    /// True of broadcast too.
    pub fn is_multicast(self) -> bool {
        self.0[0] & 1 != 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// An IP address of either family as one number. IPv4 is held IPv4-mapped (RFC 4291 2.5.5.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u128);

impl Address {
    const V4_PREFIX: u128 = 0xffff << 32;

    #[inline]
    pub fn v4(bits: u32) -> Self {
        Self(Self::V4_PREFIX | u128::from(bits))
    }

    #[inline]
    pub fn is_v4(self) -> bool {
        self.prefix().0 == Self::V4_PREFIX
    }

    /// The last 32 bits: all of an IPv4 address.
    #[inline]
    pub fn low(self) -> u32 {
        self.0 as u32
    }

    /// This address with its last 32 bits cleared.
    #[inline]
    pub fn prefix(self) -> Self {
        Self(self.0 >> 32 << 32)
    }

    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from_bits(self.0).to_canonical()
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::v4(ip.to_bits()),
            IpAddr::V6(ip) => Self(ip.to_bits()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ip().fmt(out)
    }
}
