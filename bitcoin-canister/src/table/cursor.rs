use std::ops::Range;

use super::bytes::compare;
use super::entries::{Entry, MARKER};
use super::key::{Key, OwnedKey};
use super::level::{Level, Place};
use super::page::Fence;
use super::search::{Target, last_where};
use crate::storage::Pages;

/// A position in one level that is not empty. It searches stable memory in place and holds one chunk at a time.
pub struct Cursor<'a> {
    pages: &'a Pages,
    level: &'a Level,
    /// Has no chunks before the first seek.
    fence: Fence,
    next_page: Option<(Place, OwnedKey)>,
    /// Where each chunk of the page starts, and where the last ends.
    chunk_offsets: Vec<u8>,
    chunk_index: usize,
    chunk: Vec<u8>,
    group: Range<usize>,
    /// Empty at the end of the level.
    body: Range<usize>,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(pages: &'a Pages, level: &'a Level) -> Self {
        let (fence, next_page, chunk_offsets, chunk_index, chunk, group, body) = Default::default();
        Self { pages, level, fence, next_page, chunk_offsets, chunk_index, chunk, group, body }
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<Entry<'_>> {
        let entry = || Entry { group: &self.chunk[self.group.clone()], body: &self.chunk[self.body.clone()] };
        (!self.body.is_empty()).then(entry)
    }

    /// Moves to the first entry at or after `key`.
    pub fn seek(&mut self, key: Key) {
        let target = Target::new(key);
        let on_this_page = self.fence.chunks > 0
            && self.next_page.as_ref().is_none_or(|(_, first)| key < first.key())
            && self.fence.first.key() <= key;
        if !on_this_page {
            self.open_page(self.level.locate(self.pages, &target));
        }
        let chunk = last_where(self.fence.chunks.into(), |index| {
            target.reaches_chunk(self.pages, self.fence.page, self.chunk_range(index))
        });
        self.open_chunk(chunk);
        if !self.skip_within_chunk(key) {
            self.open_next_chunk();
        }
    }

    /// Moves forward to the first entry at or after `key`. Cheaper than a seek if that is near.
    pub fn skip_to(&mut self, key: Key) {
        if !self.body.is_empty() && !self.skip_within_chunk(key) {
            self.seek(key);
        }
    }

    /// Moves to the next entry, and returns whether it is under the same marker.
    #[inline(always)]
    pub fn advance(&mut self) -> bool {
        if self.body.end < self.chunk.len() {
            return self.read_entry(self.body.end);
        }
        self.open_next_chunk();
        false
    }

    /// Returns false if the chunk has no entry at or after `key`.
    fn skip_within_chunk(&mut self, key: Key) -> bool {
        let chunk = &self.chunk[..];
        let (mut group, mut rest) = (self.group.clone(), &chunk[self.body.start..]);
        let mut order = compare(&chunk[group.clone()], key.group);
        while let [first, second, after @ ..] = rest {
            if *first >= MARKER {
                let (name, after) = rest[1..].split_at((first & !MARKER).into());
                let end = chunk.len() - after.len();
                (group, order, rest) = (end - name.len()..end, compare(name, key.group), after);
                continue;
            }
            let len = usize::from(*first) + usize::from(*second);
            if order.is_gt() || (order.is_eq() && compare(&after[..(*first).into()], key.member).is_ge()) {
                let start = chunk.len() - rest.len();
                (self.group, self.body) = (group, start..start + 2 + len);
                return true;
            }
            rest = &after[len..];
        }
        false
    }

    fn open_next_chunk(&mut self) {
        if self.chunk_index + 1 < usize::from(self.fence.chunks) {
            self.open_chunk(self.chunk_index + 1);
        } else if let Some((place, _)) = self.next_page {
            self.open_page(place);
            self.open_chunk(0);
        } else {
            self.body = self.chunk.len()..self.chunk.len();
        }
    }

    fn open_page(&mut self, place: Place) {
        self.fence = self.level.fence(self.pages, place);
        self.next_page = self.level.after(self.pages, place);
        let (page, entry_bytes) = (self.fence.page, usize::from(self.fence.entry_bytes));
        self.chunk_offsets.clear();
        self.pages.append_to(&mut self.chunk_offsets, page, entry_bytes, self.fence.page_bytes() - entry_bytes);
        self.chunk_offsets.extend(self.fence.entry_bytes.to_le_bytes());
    }

    #[inline(always)]
    fn chunk_range(&self, index: usize) -> Range<usize> {
        let offset = |index: usize| u16::from_le_bytes(self.chunk_offsets.as_chunks().0[index]).into();
        offset(index)..offset(index + 1)
    }

    fn open_chunk(&mut self, index: usize) {
        let chunk = self.chunk_range(index);
        self.chunk_index = index;
        self.chunk.clear();
        self.pages.append_to(&mut self.chunk, self.fence.page, chunk.start, chunk.len());
        self.read_entry(0);
    }

    #[inline(always)]
    fn read_entry(&mut self, mut at: usize) -> bool {
        let first = self.chunk[at];
        if first >= MARKER {
            self.group = at + 1..at + 1 + usize::from(first & !MARKER);
            at = self.group.end;
        }
        self.body = at..at + 2 + usize::from(self.chunk[at]) + usize::from(self.chunk[at + 1]);
        first < MARKER
    }
}
