use std::ops::Range;

use super::entries::{Entry, MARKER};
use super::key::{Key, MAX_GROUP_BYTES, MAX_MEMBER_BYTES, OwnedKey};
use super::level::{Level, Place, last_where};
use super::page::Fence;
use crate::storage::Pages;

/// A marker and the lengths and member after it.
const MAX_HEAD_BYTES: usize = 3 + MAX_GROUP_BYTES + MAX_MEMBER_BYTES;

/// A position in one level that is not empty. It searches stable memory in place and holds one chunk at a time.
pub struct Cursor<'a> {
    pages: &'a Pages,
    level: &'a Level,
    /// Has no chunks before the first seek.
    fence: Fence,
    next_page: Option<(Place, OwnedKey)>,
    chunk_index: usize,
    chunk: Vec<u8>,
    group: Range<usize>,
    /// Empty at the end of the level.
    body: Range<usize>,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(pages: &'a Pages, level: &'a Level) -> Self {
        let (fence, next_page, chunk_index, chunk, group, body) = Default::default();
        Self { pages, level, fence, next_page, chunk_index, chunk, group, body }
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<Entry<'_>> {
        let entry = || Entry { group: &self.chunk[self.group.clone()], body: &self.chunk[self.body.clone()] };
        (!self.body.is_empty()).then(entry)
    }

    /// Moves to the first entry at or after `key`.
    pub fn seek(&mut self, key: Key) {
        let on_this_page = self.fence.chunks > 0
            && self.fence.first.key() <= key
            && self.next_page.as_ref().is_none_or(|(_, first)| key < first.key());
        if !on_this_page {
            self.open_page(self.level.locate(self.pages, key));
        }
        let mut head = [0; MAX_HEAD_BYTES];
        let chunk = last_where(self.fence.chunks.into(), |index| {
            let chunk = self.fence.chunk(self.pages, index);
            self.pages.read(self.fence.page, chunk.start, &mut head[..chunk.len().min(MAX_HEAD_BYTES)]);
            let (group, body) = head[1..].split_at((head[0] & !MARKER).into());
            Entry { group, body }.key() <= key
        });
        self.open_chunk(chunk);
        while self.entry().is_some_and(|entry| entry.key() < key) {
            self.advance();
        }
    }

    /// Moves forward to the first entry at or after `key`. Cheaper than a seek if that is near.
    pub fn skip_to(&mut self, key: Key) {
        while self.entry().is_some_and(|entry| entry.key() < key) {
            if self.body.end == self.chunk.len() {
                return self.seek(key);
            }
            self.read_entry(self.body.end);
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

    fn open_next_chunk(&mut self) {
        if self.chunk_index + 1 < usize::from(self.fence.chunks) {
            self.open_chunk(self.chunk_index + 1);
        } else if let Some((place, _)) = self.next_page {
            self.open_page(place);
            self.open_chunk(0);
        } else {
            self.body.start = self.body.end;
        }
    }

    fn open_page(&mut self, place: Place) {
        self.fence = self.level.fence(self.pages, place);
        self.next_page = self.level.after(self.pages, place);
    }

    fn open_chunk(&mut self, index: usize) {
        let chunk = self.fence.chunk(self.pages, index);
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
