//! Comparing and copying short byte strings by the word.
//!
//! In a canister `memcmp` is a loop over bytes, and `memcpy` costs 100 instructions before the first byte.

use std::cmp::Ordering;

/// The same as `a.cmp(b)`.
#[inline(always)]
pub fn compare(a: &[u8], b: &[u8]) -> Ordering {
    match (a.first_chunk(), b.first_chunk()) {
        (Some(x), Some(y)) if x != y => compare_unequal_words(x, y),
        _ => compare_in_full(a, b),
    }
}

#[inline(always)]
fn compare_unequal_words(x: &[u8; 8], y: &[u8; 8]) -> Ordering {
    let (x, y) = (u64::from_le_bytes(*x), u64::from_le_bytes(*y));
    // Wasm cannot swap bytes, so pick out the first byte that differs.
    let byte = 0xff << ((x ^ y).trailing_zeros() & 56);
    if x & byte < y & byte { Ordering::Less } else { Ordering::Greater }
}

#[inline(never)]
fn compare_in_full(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let (Some((x, a_rest)), Some((y, b_rest))) = (a.split_first_chunk(), b.split_first_chunk()) {
        if x != y {
            return compare_unequal_words(x, y);
        }
        (a, b) = (a_rest, b_rest);
    }
    for (x, y) in a.iter().zip(b) {
        if x != y {
            return x.cmp(y);
        }
    }
    a.len().cmp(&b.len())
}

/// Copies `from` to the start of `to`.
#[inline(always)]
pub fn copy(to: &mut [u8], from: &[u8]) {
    #[inline(always)]
    fn both_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        let tail = from.len() - N;
        to[..N].copy_from_slice(&from[..N]);
        to[tail..][..N].copy_from_slice(&from[tail..][..N]);
    }
    let (len, to) = (from.len(), &mut to[..from.len()]);
    if len >= 32 {
        if len <= 64 { both_ends::<32>(to, from) } else { to.copy_from_slice(from) }
    } else if len >= 16 {
        both_ends::<16>(to, from);
    } else if len >= 8 {
        both_ends::<8>(to, from);
    } else if len >= 4 {
        both_ends::<4>(to, from);
    } else if len >= 2 {
        both_ends::<2>(to, from);
    } else if len == 1 {
        to[0] = from[0];
    }
}

/// A number as little-endian bytes without the high zeros.
#[derive(Clone, Copy)]
pub struct Trimmed([u8; 8]);

impl Trimmed {
    #[inline]
    pub fn new(number: u64) -> Self {
        Self(number.to_le_bytes())
    }

    /// Moves the sign to the lowest bit, so that small negative numbers are short too.
    #[inline]
    pub fn signed(number: i64) -> Self {
        Self::new(((number << 1) ^ (number >> 63)) as u64)
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..8 - u64::from_le_bytes(self.0).leading_zeros() as usize / 8]
    }

    #[inline]
    pub fn read(bytes: &[u8]) -> u64 {
        bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    #[inline]
    pub fn read_signed(bytes: &[u8]) -> i64 {
        let number = Self::read(bytes);
        (number >> 1) as i64 ^ -((number & 1) as i64)
    }
}
