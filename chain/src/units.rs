//! Heights, work and times, each with a type of its own.

use bitcoin::{CompactTarget, Target};
use std::{fmt, iter::Sum, ops};

/// The number of blocks between a block and the genesis block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Height(u32);

impl Height {
    /// The height of the genesis block.
    pub const GENESIS: Self = Self(0);

    /// The height with this number.
    pub const fn new(height: u32) -> Self {
        Self(height)
    }

    /// The height as a number.
    pub const fn to_u32(self) -> u32 {
        self.0
    }

    /// The height of a child block.
    pub const fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// How many blocks this lies above `other`; zero if it does not.
    pub const fn above(self, other: Self) -> u32 {
        self.0.saturating_sub(other.0)
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The expected number of hashes behind a block or a run of blocks.
///
/// All of Bitcoin's history is below 2¹⁰⁰, so 128 bits are enough. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Work(u128);

impl Work {
    /// No work.
    pub const ZERO: Self = Self(0);

    /// This many hashes.
    pub const fn new(hashes: u128) -> Self {
        Self(hashes)
    }

    /// The work of a block with this target. As in Bitcoin Core, a lucky hash earns nothing extra.
    pub fn of_target(bits: CompactTarget) -> Self {
        let target = Target::from_compact(bits);
        if target == Target::ZERO {
            return Self::ZERO;
        }
        let bytes = target.to_work().to_be_bytes();
        match bytes.split_last_chunk() {
            Some((high, low)) if high.iter().all(|&byte| byte == 0) => Self(u128::from_be_bytes(*low)),
            _ => Self(u128::MAX),
        }
    }

    /// The number of hashes.
    pub const fn to_u128(self) -> u128 {
        self.0
    }
}

impl ops::Add for Work {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl ops::Sub for Work {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl ops::Mul<u32> for Work {
    type Output = Self;

    fn mul(self, blocks: u32) -> Self {
        Self(self.0.saturating_mul(blocks.into()))
    }
}

impl Sum for Work {
    fn sum<I: Iterator<Item = Self>>(works: I) -> Self {
        works.fold(Self::ZERO, ops::Add::add)
    }
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Whole seconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The time this many seconds after the epoch.
    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds)
    }

    /// The time in the IC's unit, rounded down.
    pub const fn from_nanos(nanoseconds: u64) -> Self {
        Self(nanoseconds / 1_000_000_000)
    }

    /// Seconds since the epoch.
    pub const fn to_secs(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
