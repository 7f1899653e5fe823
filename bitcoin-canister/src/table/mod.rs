//! An ordered map in stable memory that is cheap at the IC's page prices: a levelled log-structured merge tree.
//!
//! Touching a page costs as much as handling a thousand entries, so entries move in bulk. A batch is merged into a
//! small level. A level that outgrows its share hands pages to the next, going round its keys. Of equal keys the upper
//! one counts. Nothing is deleted by key: a [`Sieve`] drops entries as they reach the last level. Keys are compared
//! whole and never hashed, so no choice of keys is worse than another.

mod bytes;
mod cursor;
mod entries;
mod key;
mod level;
mod merge;
mod page;
mod search;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

pub use bytes::{Trimmed, compare, copy};
pub use cursor::Cursor;
pub use entries::{Batch, Entry, MAX_VALUE_BYTES};
pub use key::Key;
pub use level::Buffers;
pub use merge::{Sieve, Verdict};

use crate::storage::Pages;
use key::OwnedKey;
use level::Level;
use merge::KeepAll;

const LEVELS: usize = 6;
const LAST: usize = LEVELS - 1;
/// Each level may hold this fraction of the next.
const FANOUT: usize = 8;
/// A level whose share is less than this is not used.
const MIN_LEVEL_PAGES: usize = 8;
const MAX_PAGES_TAKEN: usize = 16;
/// A step takes no further page once its keys span this many pages of the next level.
const MAX_PAGES_SPANNED: usize = 192;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Table {
    /// The newest first.
    levels: [Level; LEVELS],
    /// The key at which each level goes on handing pages down.
    resume: [OwnedKey; LAST],
    /// The segment of the last level at which the next sweep begins.
    sweep_from: usize,
}

impl Table {
    /// Inserts or replaces the entries of a batch. Call [`Self::compact`] until it is done before the next write.
    pub fn write(&mut self, pages: &mut Pages, buffers: &mut Buffers, batch: &Batch, sieve: &impl Sieve) {
        let top = (0..LAST).find(|&level| self.levels[level].pages() > 0 || self.share(level) > 0).unwrap_or(LAST);
        self.merge_into(top, pages, buffers, batch.as_bytes(), sieve);
    }

    pub fn needs_compaction(&self) -> bool {
        self.overfull_level().is_some()
    }

    /// Does one bounded step of compaction, and returns whether there was any to do.
    pub fn compact(&mut self, pages: &mut Pages, buffers: &mut Buffers, sieve: &impl Sieve) -> bool {
        let Some(level) = self.overfull_level() else { return false };
        let wanted = (self.levels[level].pages() - self.share(level)).min(MAX_PAGES_TAKEN);
        let [upper, lower] = self.levels.get_disjoint_mut([level, level + 1]).expect("two levels");
        let (entries, resume) = upper.take(pages, self.resume[level].key(), |pages, taken, from, to| {
            taken < wanted && lower.pages_before(pages, to) - lower.pages_before(pages, Some(from)) <= MAX_PAGES_SPANNED
        });
        self.resume[level] = resume;
        self.merge_into(level + 1, pages, buffers, &entries, sieve);
        true
    }

    /// Looks through a part of the last level for garbage that no merge has come by to drop.
    pub fn sweep(&mut self, pages: &mut Pages, buffers: &mut Buffers, sieve: &impl Sieve) {
        self.sweep_from = self.levels[LAST].sweep(pages, buffers, self.sweep_from, sieve);
    }

    /// A cursor for each level in use, the newest first.
    pub fn cursors<'a>(&'a self, pages: &'a Pages) -> Vec<Cursor<'a>> {
        self.levels.iter().filter(|level| level.pages() > 0).map(|level| Cursor::new(pages, level)).collect()
    }

    /// The value of a key, as `read` makes it out.
    pub fn get<T>(&self, pages: &Pages, key: Key, read: impl Fn(&[u8]) -> T) -> Option<T> {
        self.cursors(pages).iter_mut().find_map(|cursor| {
            cursor.seek(key);
            cursor.entry().filter(|entry| entry.key() == key).map(|entry| read(entry.value()))
        })
    }

    /// Visits the entries from `from` on, in order, for as long as their group starts with the first `prefix` bytes
    /// of `from`'s.
    pub fn scan<T>(
        &self,
        pages: &Pages,
        from: Key,
        prefix: usize,
        mut visit: impl FnMut(Entry) -> ControlFlow<T>,
    ) -> Option<T> {
        let in_range = |cursor: &Cursor| {
            let start = cursor.entry().and_then(|entry| entry.group.get(..prefix));
            start.is_some_and(|start| compare(start, &from.group[..prefix]).is_eq())
        };
        let mut cursors = self.cursors(pages);
        cursors.iter_mut().for_each(|cursor| cursor.seek(from));
        cursors.retain(in_range);
        while !cursors.is_empty() {
            let (least, hidden) = least_entry(&cursors);
            let cursor = &mut cursors[hidden.unwrap_or(least)];
            if hidden.is_none()
                && let ControlFlow::Break(found) = visit(cursor.entry()?)
            {
                return Some(found);
            }
            if !cursor.advance() && !in_range(cursor) {
                cursors.remove(hidden.unwrap_or(least));
            }
        }
        None
    }

    fn merge_into(
        &mut self,
        level: usize,
        pages: &mut Pages,
        buffers: &mut Buffers,
        entries: &[u8],
        sieve: &impl Sieve,
    ) {
        if level == LAST {
            self.levels[level].merge(pages, buffers, entries, sieve);
        } else {
            self.levels[level].merge(pages, buffers, entries, &KeepAll);
        }
    }

    /// The pages that an upper level may hold.
    fn share(&self, level: usize) -> usize {
        let share = self.levels[LAST].pages() / FANOUT.pow((LAST - level) as u32);
        if share < MIN_LEVEL_PAGES { 0 } else { share }
    }

    fn overfull_level(&self) -> Option<usize> {
        (0..LAST).find(|&level| self.levels[level].pages() > self.share(level))
    }
}

/// The first cursor with the least key, and maybe a later one whose entry it hides.
#[inline(always)]
fn least_entry(cursors: &[Cursor]) -> (usize, Option<usize>) {
    let key = |index: usize| cursors[index].entry().map(|entry| entry.key());
    let mut least = 0;
    for index in 1..cursors.len() {
        match key(index).cmp(&key(least)) {
            std::cmp::Ordering::Less => least = index,
            std::cmp::Ordering::Equal => return (least, Some(index)),
            std::cmp::Ordering::Greater => {}
        }
    }
    (least, None)
}
