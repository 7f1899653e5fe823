//! A data page: encoded entries, then the offsets of some markers, from which a search can start reading.

use std::ops::Range;

use super::bytes::{compare, copy};
use super::entries::{Entry, MARKER, Reader};
use super::key::OwnedKey;
use crate::storage::{PageId, Pages};

/// A new group starts a chunk once the last one has this share of a page.
const CHUNKS_PER_PAGE: usize = 128;
/// A long group is cut, at the price of repeating it, once its chunk is this many times the usual size.
const LONGEST_CHUNK: usize = 4;
const OFFSET_BYTES: usize = 2;

/// What a directory knows of a data page.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fence {
    pub first: OwnedKey,
    pub page: PageId,
    pub entry_bytes: u16,
    pub chunks: u16,
    /// If much of the page is unsettled, the moment from which none of it is. Otherwise `u32::MAX`.
    pub due: u32,
}

impl Fence {
    pub const BYTES: usize = OwnedKey::BYTES + 12;

    pub fn page_bytes(&self) -> usize {
        usize::from(self.entry_bytes) + OFFSET_BYTES * usize::from(self.chunks)
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let (first, rest) = bytes.split_at_mut(OwnedKey::BYTES);
        first.copy_from_slice(&self.first.0);
        rest[..4].copy_from_slice(&self.page.0.to_le_bytes());
        rest[4..6].copy_from_slice(&self.entry_bytes.to_le_bytes());
        rest[6..8].copy_from_slice(&self.chunks.to_le_bytes());
        rest[8..].copy_from_slice(&self.due.to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let [first @ .., p0, p1, p2, p3, e0, e1, c0, c1, d0, d1, d2, d3] = *bytes;
        Self {
            first: OwnedKey(first),
            page: PageId(u32::from_le_bytes([p0, p1, p2, p3])),
            entry_bytes: u16::from_le_bytes([e0, e1]),
            chunks: u16::from_le_bytes([c0, c1]),
            due: u32::from_le_bytes([d0, d1, d2, d3]),
        }
    }
}

/// Packs ascending entries into full pages.
pub struct PageWriter<'a> {
    pub pages: &'a mut Pages,
    /// The pages finished so far.
    pub fences: Vec<Fence>,
    buffer: &'a mut [u8],
    len: usize,
    chunk_offsets: Vec<[u8; OFFSET_BYTES]>,
    /// From here on, a new group starts a new chunk.
    chunk_full_at: usize,
    /// No entry of this chunk may end after here.
    chunk_limit: usize,
    /// The last marker's group in `buffer`.
    group: Range<usize>,
    needs_marker: bool,
    unsettled_bytes: usize,
    settles_at: u32,
}

impl<'a> PageWriter<'a> {
    /// `buffer` must be as long as a page.
    pub fn new(pages: &'a mut Pages, buffer: &'a mut [u8]) -> Self {
        Self {
            pages,
            fences: Vec::new(),
            buffer,
            len: 0,
            chunk_offsets: Vec::new(),
            chunk_full_at: 0,
            chunk_limit: 0,
            group: 0..0,
            needs_marker: true,
            unsettled_bytes: 0,
            settles_at: 0,
        }
    }

    /// Whether a page is begun and has room for all of another.
    pub fn can_absorb(&self, other: &Fence) -> bool {
        self.len > 0 && self.len + other.page_bytes() <= self.room_for_entries()
    }

    /// Must precede an entry whose group may differ from the last one's.
    #[inline(always)]
    pub fn enter_group(&mut self, group: &[u8]) {
        self.needs_marker = compare(&self.buffer[self.group.clone()], group).is_ne();
    }

    #[inline(always)]
    pub fn push(&mut self, Entry { group, body }: Entry) {
        // Everything here is at most a page long, and this runs for every entry of every merge.
        let end = self.len.wrapping_add(group.len()).wrapping_add(body.len()).wrapping_add(1);
        if end > self.chunk_limit || (self.needs_marker && self.len >= self.chunk_full_at) {
            self.start_chunk(end);
        }
        let mut at = self.len;
        if self.needs_marker {
            let start = at.wrapping_add(1);
            self.buffer[at] = MARKER | group.len() as u8;
            copy(&mut self.buffer[start..], group);
            at = start.wrapping_add(group.len());
            (self.group, self.needs_marker) = (start..at, false);
        }
        copy(&mut self.buffer[at..], body);
        self.len = at.wrapping_add(body.len());
    }

    /// Notes that the entry just pushed may turn to garbage, and that this is known at `moment`.
    #[inline(always)]
    pub fn note_unsettled(&mut self, entry: Entry, moment: u32) {
        self.unsettled_bytes += entry.group.len() + entry.body.len();
        self.settles_at = self.settles_at.max(moment);
    }

    /// Writes out the page that is begun, if any.
    pub fn finish_page(&mut self) {
        let Some(first) = Reader::new(&self.buffer[..self.len]).entry() else { return };
        let fence = Fence {
            first: first.key().into(),
            page: self.pages.allocate(),
            entry_bytes: self.len as u16,
            chunks: self.chunk_offsets.len() as u16,
            due: if 2 * self.unsettled_bytes >= self.len { self.settles_at } else { u32::MAX },
        };
        self.buffer[self.len..fence.page_bytes()].copy_from_slice(self.chunk_offsets.as_flattened());
        self.pages.write(fence.page, 0, &self.buffer[..fence.page_bytes()]);
        self.fences.push(fence);
        self.chunk_offsets.clear();
        (self.len, self.chunk_limit, self.unsettled_bytes, self.settles_at) = (0, 0, 0, 0);
    }

    /// Starts a chunk for an entry that would end at `end`, on a new page if need be.
    #[inline(never)]
    fn start_chunk(&mut self, end: usize) {
        if end + OFFSET_BYTES > self.room_for_entries() {
            self.finish_page();
        }
        self.chunk_offsets.push((self.len as u16).to_le_bytes());
        let usual = self.buffer.len() / CHUNKS_PER_PAGE;
        self.chunk_full_at = self.len + usual;
        self.chunk_limit = self.room_for_entries().min(self.len + LONGEST_CHUNK * usual);
        self.needs_marker = true;
    }

    fn room_for_entries(&self) -> usize {
        self.buffer.len() - OFFSET_BYTES * self.chunk_offsets.len()
    }
}
