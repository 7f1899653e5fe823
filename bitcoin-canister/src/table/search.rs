//! Binary search over keys that lie in stable memory.

use std::ops::Range;

use super::bytes::compare;
use super::entries::{Entry, MARKER};
use super::key::{Key, MAX_GROUP_BYTES, MAX_MEMBER_BYTES, OwnedKey};
use crate::storage::{PageId, Pages};

/// A marker, and the lengths and member after it.
const MAX_HEAD_BYTES: usize = 3 + MAX_GROUP_BYTES + MAX_MEMBER_BYTES;
const START_BYTES: usize = 8;

/// A key that is searched for. Reading is paid by the byte, so it is first compared with the start of a stored group,
/// and with the whole key only if that leaves the order open.
pub struct Target<'a> {
    pub key: Key<'a>,
    start: Option<[u8; START_BYTES]>,
}

impl<'a> Target<'a> {
    #[inline(always)]
    pub fn new(key: Key<'a>) -> Self {
        Self { key, start: key.group.first_chunk().copied() }
    }

    /// Whether it is at or after the [`OwnedKey`] at `offset`.
    #[inline(always)]
    pub fn reaches_key(&self, pages: &Pages, page: PageId, offset: usize) -> bool {
        let [group_len, _, start @ ..] = pages.read::<{ 2 + START_BYTES }>(page, offset);
        self.reaches_start(group_len, &start).unwrap_or_else(|| OwnedKey(pages.read(page, offset)).key() <= self.key)
    }

    /// Whether it is at or after the first key of a chunk.
    #[inline(always)]
    pub fn reaches_chunk(&self, pages: &Pages, page: PageId, chunk: Range<usize>) -> bool {
        let by_start = || {
            let [marker, start @ ..] = pages.read::<{ 1 + START_BYTES }>(page, chunk.start);
            self.reaches_start(marker & !MARKER, &start)
        };
        (chunk.len() > START_BYTES).then(by_start).flatten().unwrap_or_else(|| {
            let mut head = [0; MAX_HEAD_BYTES];
            pages.read_into(page, chunk.start, &mut head[..chunk.len().min(MAX_HEAD_BYTES)]);
            let (group, body) = head[1..].split_at((head[0] & !MARKER).into());
            Entry { group, body }.key() <= self.key
        })
    }

    #[inline(always)]
    fn reaches_start(&self, group_len: u8, start: &[u8; START_BYTES]) -> Option<bool> {
        let own = self.start.as_ref().filter(|&own| usize::from(group_len) >= START_BYTES && own != start)?;
        Some(compare(start, own).is_lt())
    }
}

/// The last index below `len` at which a condition holds that is true up to some point, or else zero.
#[inline(always)]
pub fn last_where(len: usize, mut holds: impl FnMut(usize) -> bool) -> usize {
    let (mut low, mut high) = (0usize, len);
    loop {
        let middle = low.midpoint(high);
        if middle == low {
            return low;
        }
        if holds(middle) { low = middle } else { high = middle }
    }
}
