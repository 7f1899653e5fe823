//! One sorted sequence of data pages.
//!
//! A level is cut into segments. Each has a directory page, which holds the fences of its data pages. Only the list of
//! segments is on the heap.

use serde::{Deserialize, Serialize};

use super::entries::Reader;
use super::key::{Key, OwnedKey};
use super::merge::{Sieve, merge_page};
use super::page::{Fence, PageWriter};
use super::search::{Target, last_where};
use crate::storage::{PageId, Pages};

/// A merge reads and writes the whole directory, so it is kept well below a page.
const MAX_SEGMENT_PAGES: usize = 256;
const SEGMENTS_PER_SWEEP: usize = 4;
const MAX_PAGES_PER_SWEEP: usize = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Segment {
    first: OwnedKey,
    directory: PageId,
    pages: usize,
}

/// The position of a data page in a level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    segment: usize,
    page: usize,
}

/// The two pages' worth of heap that a merge needs, kept so that one message touches them only once.
#[derive(Default)]
pub struct Buffers {
    old: Vec<u8>,
    new: Vec<u8>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Level {
    segments: Vec<Segment>,
    pages: usize,
}

impl Level {
    pub fn pages(&self) -> usize {
        self.pages
    }

    /// The last page that starts at or before the target, or else the first. The level must not be empty.
    pub fn locate(&self, pages: &Pages, target: &Target) -> Place {
        let segment = self.segment_of(target.key);
        let Segment { directory, pages: count, .. } = self.segments[segment];
        Place { segment, page: last_where(count, |page| target.reaches_key(pages, directory, page * Fence::BYTES)) }
    }

    #[inline]
    pub fn fence(&self, pages: &Pages, place: Place) -> Fence {
        Fence::from_bytes(&pages.read(self.segments[place.segment].directory, place.page * Fence::BYTES))
    }

    /// The page after `place`, and its first key.
    pub fn after(&self, pages: &Pages, place: Place) -> Option<(Place, OwnedKey)> {
        if place.page + 1 < self.segments[place.segment].pages {
            let next = Place { page: place.page + 1, ..place };
            Some((next, self.fence(pages, next).first))
        } else {
            let segment = place.segment + 1;
            self.segments.get(segment).map(|next| (Place { segment, page: 0 }, next.first))
        }
    }

    /// About how many pages lie before `key`. `None` lies after all of them.
    pub fn pages_before(&self, pages: &Pages, key: Option<Key>) -> usize {
        let Some(key) = key.filter(|_| self.pages > 0) else { return self.pages };
        let place = self.locate(pages, &Target::new(key));
        self.segments[..place.segment].iter().map(|segment| segment.pages).sum::<usize>() + place.page
    }

    /// Merges encoded entries into the level. Pages that get none stay as they are.
    pub fn merge(&mut self, pages: &mut Pages, buffers: &mut Buffers, entries: &[u8], sieve: &impl Sieve) {
        let mut new = Reader::new(entries);
        while let Some(entry) = new.entry() {
            self.rewrite(pages, buffers, self.segment_of(entry.key()), &mut new, sieve);
        }
    }

    /// Looks through a few segments from number `from` on, and rewrites some due pages of the first that has any.
    /// Returns the segment at which to go on.
    pub fn sweep(&mut self, pages: &mut Pages, buffers: &mut Buffers, from: usize, sieve: &impl Sieve) -> usize {
        let count = self.segments.len();
        let is_due = |&segment: &usize| self.fences(pages, segment).iter().any(|fence| fence.due <= sieve.moment());
        let Some(due) = (from..from + count.min(SEGMENTS_PER_SWEEP)).map(|turn| turn % count).find(is_due) else {
            return (from + SEGMENTS_PER_SWEEP) % count.max(1);
        };
        self.rewrite(pages, buffers, due, &mut Reader::new(&[]), sieve);
        due
    }

    /// Removes the first page that starts at or after `from` (or else the level's first), and those after it in its
    /// segment for as long as `more` agrees. `more` is told the count so far and the range of keys that the next page
    /// would make. Returns their entries and the key at which to go on.
    pub fn take(
        &mut self,
        pages: &mut Pages,
        from: Key,
        mut more: impl FnMut(&Pages, usize, Key, Option<Key>) -> bool,
    ) -> (Vec<u8>, OwnedKey) {
        let mut start = self.locate(pages, &Target::new(from));
        if self.fence(pages, start).first.key() < from {
            start = self.after(pages, start).map(|(next, _)| next).unwrap_or_default();
        }
        let mut fences = self.fences(pages, start.segment);
        let first_of = |page: usize| {
            let next_segment = || self.segments.get(start.segment + 1).map(|segment| &segment.first);
            fences.get(page).map(|fence| &fence.first).or_else(next_segment).map(OwnedKey::key)
        };
        let mut end = start.page + 1;
        while end < fences.len() && more(pages, end - start.page, fences[start.page].first.key(), first_of(end + 1)) {
            end += 1;
        }
        let resume = first_of(end).unwrap_or_default().into();
        let mut entries = Vec::with_capacity((end - start.page) * pages.page_bytes());
        for fence in fences.drain(start.page..end) {
            pages.append_to(&mut entries, fence.page, 0, fence.entry_bytes.into());
            pages.free(fence.page);
        }
        self.replace(pages, start.segment, fences);
        (entries, resume)
    }

    fn rewrite(
        &mut self,
        pages: &mut Pages,
        buffers: &mut Buffers,
        segment: usize,
        new: &mut Reader,
        sieve: &impl Sieve,
    ) {
        let old = self.fences(pages, segment);
        let segment_limit = self.segments.get(segment + 1).map(|next| next.first.key());
        buffers.new.resize(pages.page_bytes(), 0);
        let mut writer = PageWriter::new(pages, &mut buffers.new);
        if old.is_empty() {
            merge_page(&[], new, None, sieve, &mut writer);
        }
        let mut sweeps_left = if new.entry().is_none() { MAX_PAGES_PER_SWEEP } else { 0 };
        for (index, fence) in old.iter().enumerate() {
            let limit = old.get(index + 1).map(|next| next.first.key()).or(segment_limit);
            let swept = sweeps_left > 0 && fence.due <= sieve.moment();
            sweeps_left -= usize::from(swept);
            // Absorbing keeps scattered writes from leaving a trail of nearly empty pages.
            if swept || new.is_below(limit) || writer.can_absorb(fence) {
                buffers.old.clear();
                writer.pages.append_to(&mut buffers.old, fence.page, 0, fence.entry_bytes.into());
                writer.pages.free(fence.page);
                merge_page(&buffers.old, new, limit, sieve, &mut writer);
            } else {
                writer.finish_page();
                writer.fences.push(*fence);
            }
        }
        writer.finish_page();
        let fences = writer.fences;
        self.replace(pages, segment, fences);
    }

    fn segment_of(&self, key: Key) -> usize {
        last_where(self.segments.len(), |segment| self.segments[segment].first.key() <= key)
    }

    /// Empty for a segment that does not exist.
    fn fences(&self, pages: &Pages, segment: usize) -> Vec<Fence> {
        let mut bytes = Vec::new();
        if let Some(segment) = self.segments.get(segment) {
            pages.append_to(&mut bytes, segment.directory, 0, segment.pages * Fence::BYTES);
        }
        bytes.as_chunks().0.iter().map(Fence::from_bytes).collect()
    }

    /// Gives a segment new fences. It is split if they are many, and joined to the next if both have few.
    fn replace(&mut self, pages: &mut Pages, segment: usize, mut fences: Vec<Fence>) {
        let most = MAX_SEGMENT_PAGES.min(pages.page_bytes() / Fence::BYTES);
        let mut end = self.segments.len().min(segment + 1);
        if self.segments.get(end).is_some_and(|next| fences.len() + next.pages <= most / 2) {
            fences.extend(self.fences(pages, end));
            end += 1;
        }
        for old in &self.segments[segment..end] {
            pages.free(old.directory);
            self.pages -= old.pages;
        }
        self.pages += fences.len();
        let share = fences.len().div_ceil(fences.len().div_ceil(most).max(1)).max(1);
        let segments = fences.chunks(share).map(|fences| {
            let (directory, bytes): (_, Vec<_>) = (pages.allocate(), fences.iter().map(|f| f.to_bytes()).collect());
            pages.write(directory, 0, bytes.as_flattened());
            Segment { first: fences[0].first, directory, pages: fences.len() }
        });
        self.segments.splice(segment..end, segments);
    }
}
