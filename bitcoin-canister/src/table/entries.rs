//! The encoding of sorted entries, which pages and batches share.
//!
//! It is a sequence of two kinds of item. A marker, `0x80 | length` and a group, sets the group of what follows.
//! A body is the lengths of a member and of a value, and then the two.

use super::bytes::copy;
use super::key::{Key, MAX_GROUP_BYTES, MAX_MEMBER_BYTES};

pub const MARKER: u8 = 0x80;
pub const MAX_VALUE_BYTES: usize = 255;
const MAX_ENTRY_BYTES: usize = 3 + MAX_GROUP_BYTES + MAX_MEMBER_BYTES + MAX_VALUE_BYTES;

/// A key with its value.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub group: &'a [u8],
    pub(super) body: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn member(&self) -> &'a [u8] {
        &self.body[2..2 + usize::from(self.body[0])]
    }

    #[inline(always)]
    pub fn value(&self) -> &'a [u8] {
        &self.body[2 + usize::from(self.body[0])..]
    }

    #[inline(always)]
    pub fn key(&self) -> Key<'a> {
        Key { group: self.group, member: self.member() }
    }
}

/// Walks encoded entries.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    /// Its body is empty at the end.
    current: Entry<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Starts at the first entry of `bytes`.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Self {
        let mut reader = Self { current: Entry { group: &[], body: &[] }, rest: bytes };
        reader.advance();
        reader
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<Entry<'a>> {
        (!self.current.body.is_empty()).then_some(self.current)
    }

    /// The entry of a reader that is not at its end.
    #[inline(always)]
    pub fn current(&self) -> Entry<'a> {
        self.current
    }

    /// Whether there is an entry, and its key is below `limit`. `None` is no limit.
    #[inline(always)]
    pub fn is_below(&self, limit: Option<Key>) -> bool {
        self.entry().is_some_and(|entry| limit.is_none_or(|limit| entry.key() < limit))
    }

    /// Moves on, and returns whether the next entry is under the same marker.
    #[inline(always)]
    pub fn advance(&mut self) -> bool {
        let Some((&first, after)) = self.rest.split_first() else {
            self.current.body = &[];
            return false;
        };
        if first >= MARKER {
            (self.current.group, self.rest) = after.split_at((first & !MARKER).into());
        }
        let len = 2 + usize::from(self.rest[0]) + usize::from(self.rest[1]);
        (self.current.body, self.rest) = self.rest.split_at(len);
        first < MARKER
    }
}

/// Entries to write to a table, in ascending order of their keys.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    len: usize,
}

impl Batch {
    /// Makes room for about `bytes`.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: vec![0; bytes + MAX_ENTRY_BYTES], len: 0 }
    }

    /// Sets the group of the entries that follow, of which there must be at least one.
    #[inline(always)]
    pub fn group<const N: usize>(&mut self, parts: [&[u8]; N]) {
        let item = self.room();
        let len = put(&mut item[1..=MAX_GROUP_BYTES], parts);
        item[0] = MARKER | len as u8;
        self.len += 1 + len;
    }

    /// Adds an entry, given the parts of its member and those of its value.
    #[inline(always)]
    pub fn entry<const M: usize, const V: usize>(&mut self, member: [&[u8]; M], value: [&[u8]; V]) {
        let item = self.room();
        let member_len = put(&mut item[2..][..MAX_MEMBER_BYTES], member);
        let value_len = put(&mut item[2 + member_len..][..MAX_VALUE_BYTES], value);
        (item[0], item[1]) = (member_len as u8, value_len as u8);
        self.len += 2 + member_len + value_len;
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    #[inline(always)]
    fn room(&mut self) -> &mut [u8] {
        if self.bytes.len() - self.len < MAX_ENTRY_BYTES {
            self.bytes.resize(self.len + self.len / 4 + MAX_ENTRY_BYTES, 0);
        }
        &mut self.bytes[self.len..][..MAX_ENTRY_BYTES]
    }
}

#[inline(always)]
fn put<const N: usize>(to: &mut [u8], parts: [&[u8]; N]) -> usize {
    let mut len = 0;
    for part in parts {
        copy(&mut to[len..], part);
        len += part.len();
    }
    len
}
