//! Stable memory: sparse, with a journal of what the current message touched and overwrote.

use super::PAGE;
use crate::{reject::Reject, subnet::GIB};
use pocket_ic::ErrorCode;

const MAX_PAGES: u64 = 500 * GIB / PAGE as u64;
/// The unit in which accesses are limited and old contents saved.
const BLOCK: usize = 4096;

#[derive(Default)]
pub struct StableMemory {
    /// Pages that were never touched are `None`.
    pages: Vec<Option<Box<Page>>>,
    committed_pages: usize,
    /// Offsets and old contents of overwritten blocks, oldest first.
    undo: Vec<(usize, Vec<u8>)>,
    touched: Vec<usize>,
    touches: u64,
    accessed_bytes: u64,
    access_limit: u64,
}

#[derive(Default)]
struct Page {
    /// Empty until the first write.
    bytes: Vec<u8>,
    /// One bit for each block.
    accessed: u16,
    written: u16,
}

/// What a message changed, kept apart from the memory.
pub struct StableChanges {
    pages: usize,
    blocks: Vec<(usize, Vec<u8>)>,
}

impl StableMemory {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let page = |chunk: &[u8]| {
            let mut bytes = chunk.to_vec();
            bytes.resize(PAGE, 0);
            Some(Box::new(Page { bytes, ..Page::default() }))
        };
        let pages: Vec<_> = bytes.chunks(PAGE).map(page).collect();
        Self { committed_pages: pages.len(), pages, ..Self::default() }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len() as usize];
        for (chunk, page) in bytes.chunks_mut(PAGE).zip(&self.pages) {
            let stored = page.as_ref().map_or(&[][..], |page| &page.bytes);
            chunk[..stored.len()].copy_from_slice(stored);
        }
        bytes
    }

    pub fn pages(&self) -> u64 {
        self.pages.len() as u64
    }

    pub fn len(&self) -> u64 {
        self.pages() * PAGE as u64
    }

    /// First reads plus first writes of pages since [`Self::reset_tracking`].
    pub fn touches(&self) -> u64 {
        self.touches
    }

    /// Returns the old size in pages, or `None` if the new one would pass `max_pages` or the IC's limit.
    pub fn grow(&mut self, pages: u64, max_pages: u64) -> Option<u64> {
        let old = self.pages();
        let new = old.checked_add(pages).filter(|&new| new <= max_pages.min(MAX_PAGES))?;
        self.pages.resize_with(new as usize, || None);
        Some(old)
    }

    pub fn read(&mut self, offset: u64, mut into: &mut [u8]) -> Result<(), Reject> {
        let mut at = self.check_bounds(offset, into.len())?;
        while !into.is_empty() {
            let (piece, rest) = into.split_at_mut(into.len().min(BLOCK - at % BLOCK));
            match self.touch(at, false).bytes.get(at % PAGE..at % PAGE + piece.len()) {
                Some(stored) => piece.copy_from_slice(stored),
                None => piece.copy_from_slice(&[0; BLOCK][..piece.len()]),
            }
            self.check_access_limit()?;
            (at, into) = (at + piece.len(), rest);
        }
        Ok(())
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) -> Result<(), Reject> {
        let mut at = self.check_bounds(offset, bytes.len())?;
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(bytes.len().min(BLOCK - at % BLOCK));
            self.touch(at, true).bytes[at % PAGE..][..piece.len()].copy_from_slice(piece);
            self.check_access_limit()?;
            (at, bytes) = (at + piece.len(), rest);
        }
        Ok(())
    }

    fn check_bounds(&self, offset: u64, len: usize) -> Result<usize, Reject> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.len() => Ok(offset as usize),
            _ => Err(Reject::trapped("stable memory out of bounds")),
        }
    }

    fn check_access_limit(&self) -> Result<(), Reject> {
        if self.accessed_bytes <= self.access_limit {
            return Ok(());
        }
        let message = format!(
            "Canister exceeded memory access limits: Exceeded the limit for the number of accessed pages in the \
             stable memory in a single message execution: limit {} KB",
            self.access_limit / 1024
        );
        Err(Reject::new(ErrorCode::CanisterMemoryAccessLimitExceeded, message))
    }

    /// Records an access to the block that holds `at`.
    fn touch(&mut self, at: usize, write: bool) -> &mut Page {
        let page = self.pages[at / PAGE].get_or_insert_default();
        let block = 1 << (at % PAGE / BLOCK);
        if page.accessed & block == 0 {
            if page.accessed == 0 {
                self.touched.push(at / PAGE);
                self.touches += 1;
            }
            page.accessed |= block;
            self.accessed_bytes += BLOCK as u64;
        }
        if write && page.written & block == 0 {
            self.touches += u64::from(page.written == 0);
            page.written |= block;
            if page.bytes.is_empty() {
                page.bytes = vec![0; PAGE];
            }
            let start = at - at % BLOCK;
            self.undo.push((start, page.bytes[start % PAGE..][..BLOCK].to_vec()));
        }
        page
    }

    fn block(&mut self, start: usize) -> &mut [u8] {
        let page = self.pages[start / PAGE].as_mut().expect("a saved block has a page");
        &mut page.bytes[start % PAGE..][..BLOCK]
    }

    /// Makes every page untouched again, and allows `access_limit` bytes. Changes can still be rolled back.
    pub fn reset_tracking(&mut self, access_limit: u64) {
        for index in self.touched.drain(..) {
            if let Some(Some(page)) = self.pages.get_mut(index) {
                (page.accessed, page.written) = (0, 0);
            }
        }
        (self.touches, self.accessed_bytes, self.access_limit) = (0, 0, access_limit);
    }

    pub fn commit(&mut self) {
        self.reset_tracking(0);
        self.undo.clear();
        self.committed_pages = self.pages.len();
    }

    pub fn roll_back(&mut self) {
        while let Some((start, old)) = self.undo.pop() {
            self.block(start).copy_from_slice(&old);
        }
        self.pages.truncate(self.committed_pages);
        self.commit();
    }

    /// Copies out the changes since the last commit.
    pub fn changes(&mut self) -> StableChanges {
        let starts: Vec<_> = self.undo.iter().map(|(start, _)| *start).collect();
        let blocks = starts.into_iter().map(|start| (start, self.block(start).to_vec())).collect();
        StableChanges { pages: self.pages.len(), blocks }
    }

    pub fn apply(&mut self, changes: &StableChanges) {
        self.pages.resize_with(changes.pages, || None);
        for (start, bytes) in &changes.blocks {
            self.touch(*start, true);
            self.block(*start).copy_from_slice(bytes);
        }
    }
}
