//! Sequence numbers, compared on a circle (RFC 9293 3.4).

use std::cmp::Ordering;
use std::ops::{Add, AddAssign, Sub};

/// The order holds only among numbers that lie within 2^31 of each other.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Seq(pub u32);

impl Seq {
    #[inline]
    fn signed_distance(self, from: Self) -> i32 {
        (self - from) as i32
    }

    #[inline]
    pub fn min(self, other: Self) -> Self {
        if other < self { other } else { self }
    }

    #[inline]
    pub fn max(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    /// How far this is past `other`, or zero if it is not.
    #[inline]
    pub fn beyond(self, other: Self) -> u32 {
        self.signed_distance(other).max(0) as u32
    }

    /// Whether `start <= self < end`, going forward from `start`. Sound for any three numbers.
    #[inline]
    pub fn is_within(self, start: Self, end: Self) -> bool {
        self - start < end - start
    }
}

impl PartialOrd for Seq {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.signed_distance(*other).cmp(&0))
    }
}

impl Add<u32> for Seq {
    type Output = Self;

    #[inline]
    fn add(self, bytes: u32) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

impl AddAssign<u32> for Seq {
    #[inline]
    fn add_assign(&mut self, bytes: u32) {
        *self = *self + bytes;
    }
}

impl Sub<u32> for Seq {
    type Output = Self;

    #[inline]
    fn sub(self, bytes: u32) -> Self {
        Self(self.0.wrapping_sub(bytes))
    }
}

impl Sub for Seq {
    type Output = u32;

    /// The distance forward from `earlier`.
    #[inline]
    fn sub(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}
