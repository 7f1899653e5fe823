//! Merging new entries into a page, and sifting out those that no read needs any more.

use std::cmp::Ordering;

use super::bytes::{Trimmed, compare, copy};
use super::entries::{Entry, Reader};
use super::key::{Key, MAX_MEMBER_BYTES};
use super::page::PageWriter;

/// What is to become of an entry that has reached a table's last level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Keep,
    /// Keep it, and look again from this moment on.
    Unsettled(u32),
    Drop,
    /// Its value is a [`Trimmed::signed`] number that may be added to such a neighbour in its group. It is never
    /// written again, and a sum of zero is dropped.
    Summand,
}

/// Tells a table's garbage from what it must keep. Garbage must stay garbage.
pub trait Sieve {
    fn judge(&self, entry: Entry) -> Verdict;

    /// The present, in the unit of [`Verdict::Unsettled`].
    fn moment(&self) -> u32;
}

/// For the upper levels, where even garbage must stay to hide older values of its key.
pub struct KeepAll;

impl Sieve for KeepAll {
    #[inline(always)]
    fn judge(&self, _: Entry) -> Verdict {
        Verdict::Keep
    }

    fn moment(&self) -> u32 {
        0
    }
}

/// Writes all of `old`, and the entries of `new` below `limit`. Of equal keys the new entry wins.
#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
#[inline(never)]
pub fn merge_page(old: &[u8], batch: &mut Reader, limit: Option<Key>, sieve: &impl Sieve, writer: &mut PageWriter) {
    let (mut old, mut new) = (Reader::new(old), *batch);
    let mut out = Sifter { writer, sieve, sum: None };
    while let Some(Entry { group, .. }) = old.entry() {
        match new.entry().map_or(Ordering::Less, |new| compare(group, new.group)) {
            Ordering::Less => out.take_group(&mut old),
            Ordering::Greater => out.take_group(&mut new),
            Ordering::Equal => out.interleave_groups(&mut old, &mut new),
        }
    }
    while new.is_below(limit) {
        out.enter_group(new.current().group);
        loop {
            out.push(new.current());
            if !(new.advance() && new.is_below(limit)) {
                break;
            }
        }
    }
    out.finish_sum();
    *batch = new;
}

/// Passes entries through a sieve to a writer.
struct Sifter<'a, 'e, 'w, S> {
    writer: &'a mut PageWriter<'w>,
    sieve: &'a S,
    /// The first of a run of summands, and their sum if there are several.
    sum: Option<(Entry<'e>, Option<i64>)>,
}

impl<'e, S: Sieve> Sifter<'_, 'e, '_, S> {
    /// Takes the entries up to the reader's next marker.
    #[inline(always)]
    fn take_group<'r: 'e>(&mut self, reader: &mut Reader<'r>) {
        self.enter_group(reader.current().group);
        loop {
            self.push(reader.current());
            if !reader.advance() {
                break;
            }
        }
    }

    /// Takes entries from two readers in one group, until either comes to a marker.
    #[inline(always)]
    fn interleave_groups<'o: 'e, 'n: 'e>(&mut self, old: &mut Reader<'o>, new: &mut Reader<'n>) {
        self.enter_group(old.current().group);
        loop {
            let order = compare(old.current().member(), new.current().member());
            self.push(if order.is_lt() { old.current() } else { new.current() });
            let goes_on = (order.is_gt() || old.advance()) & (order.is_lt() || new.advance());
            if !goes_on {
                break;
            }
        }
    }

    #[inline(always)]
    fn enter_group(&mut self, group: &[u8]) {
        if self.sum.is_some_and(|(first, _)| compare(first.group, group).is_eq()) {
            return;
        }
        self.finish_sum();
        self.writer.enter_group(group);
    }

    #[inline(always)]
    fn push(&mut self, entry: Entry<'e>) {
        match self.sieve.judge(entry) {
            Verdict::Drop => {}
            Verdict::Summand => match &mut self.sum {
                None => self.sum = Some((entry, None)),
                Some((first, sum)) => {
                    let so_far = sum.unwrap_or_else(|| Trimmed::read_signed(first.value()));
                    *sum = Some(so_far.wrapping_add(Trimmed::read_signed(entry.value())));
                }
            },
            verdict => {
                self.finish_sum();
                self.writer.push(entry);
                if let Verdict::Unsettled(moment) = verdict {
                    self.writer.note_unsettled(entry, moment);
                }
            }
        }
    }

    #[inline(always)]
    fn finish_sum(&mut self) {
        if let Some((first, sum)) = self.sum {
            self.sum = None;
            push_sum(self.writer, first, sum);
        }
    }
}

#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
#[inline(never)]
fn push_sum(writer: &mut PageWriter, first: Entry, sum: Option<i64>) {
    match sum {
        None => writer.push(first),
        Some(0) => {}
        Some(sum) => {
            let (sum, value_at) = (Trimmed::signed(sum), 2 + first.member().len());
            let mut body = [0; 2 + MAX_MEMBER_BYTES + 8];
            copy(&mut body, &first.body[..value_at]);
            copy(&mut body[value_at..], sum.as_bytes());
            body[1] = sum.as_bytes().len() as u8;
            writer.push(Entry { body: &body[..value_at + sum.as_bytes().len()], ..first });
        }
    }
}
