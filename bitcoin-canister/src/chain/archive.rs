//! What is kept of blocks besides their coins: stable headers for good, and fee rates while a block is unstable.

use std::ops::ControlFlow::{Break, Continue};

use bitcoin::{BlockHash, block::Header, consensus, hashes::Hash};
use mooring_chain::{Height, Params, Tip, Work};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::storage::Pages;
use crate::table::{Batch, Buffers, Entry, Key, MAX_VALUE_BYTES, Sieve, Table, Verdict};
use crate::utxos::{Retention, Run, Runs, Serial};

const HEIGHTS_BY_HASH: &[u8] = b"B";
const FEE_RATES: &[u8] = b"F";
const HEADERS: &[u8] = b"H";
const RUNS: &[u8] = b"R";

const HEADER_BYTES: usize = 80;
/// A rate takes at most ten bytes.
const RATES_PER_ENTRY: usize = 25;
/// The headers that the median time past looks at.
const MEDIAN_SPAN: u32 = 11;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Archive(Table);

impl Archive {
    /// Records blocks that have become stable, lowest first, each with the run that it is in.
    pub fn add_stable(
        &mut self,
        pages: &mut Pages,
        buffers: &mut Buffers,
        blocks: &[(Header, Tip, Run)],
        retention: &Retention,
    ) {
        let mut batch = Batch::default();
        let mut heights: Vec<_> = blocks.iter().map(|(_, tip, _)| (tip.hash().to_byte_array(), tip.height())).collect();
        heights.sort_unstable();
        batch.group([HEIGHTS_BY_HASH]);
        for (hash, height) in heights {
            put(&mut batch, &hash, &height.to_u32());
        }
        batch.group([HEADERS]);
        for (header, tip, _) in blocks {
            let work = tip.chain_work().to_u128().to_le_bytes();
            batch.entry([&tip.height().to_u32().to_be_bytes()], [&consensus::serialize(header), &work]);
        }
        batch.group([RUNS]);
        for (.., run) in blocks.chunk_by(|(.., a), (.., b)| a.first == b.first).filter_map(<[_]>::last) {
            put(&mut batch, &run.first.0.to_be_bytes(), run);
        }
        self.0.write(pages, buffers, &batch, &ArchiveSieve(retention));
    }

    pub fn add_fee_rates(
        &mut self,
        pages: &mut Pages,
        buffers: &mut Buffers,
        block: Serial,
        rates: &[u64],
        retention: &Retention,
    ) {
        if rates.is_empty() {
            return;
        }
        let mut batch = Batch::default();
        batch.group([FEE_RATES]);
        for (index, rates) in (0u16..).zip(rates.chunks(RATES_PER_ENTRY)) {
            put(&mut batch, &[&block.0.to_be_bytes()[..], &index.to_be_bytes()].concat(), &rates);
        }
        self.0.write(pages, buffers, &batch, &ArchiveSieve(retention));
    }

    pub fn needs_compaction(&self) -> bool {
        self.0.needs_compaction()
    }

    pub fn compact(&mut self, pages: &mut Pages, buffers: &mut Buffers, retention: &Retention) -> bool {
        self.0.compact(pages, buffers, &ArchiveSieve(retention))
    }

    pub fn sweep(&mut self, pages: &mut Pages, buffers: &mut Buffers, retention: &Retention) {
        self.0.sweep(pages, buffers, &ArchiveSieve(retention));
    }

    /// Appends the fee rates of a block above the horizon.
    pub fn append_fee_rates(&self, pages: &Pages, block: Serial, rates: &mut Vec<u64>) {
        let serial = block.0.to_be_bytes();
        self.0.scan(pages, Key { group: FEE_RATES, member: &serial }, 1, |entry| {
            if !entry.member().starts_with(&serial) {
                return Break(());
            }
            rates.extend(decode::<Vec<u64>>(entry.value()));
            Continue(())
        });
    }

    /// The serials of the stable chain.
    pub fn runs(&self, pages: &Pages) -> Runs {
        let mut runs = Vec::new();
        self.0.scan::<()>(pages, Key { group: RUNS, member: &[] }, 1, |entry| {
            runs.push(decode::<Run>(entry.value()));
            Continue(())
        });
        runs.into()
    }

    pub fn height_of(&self, pages: &Pages, hash: &BlockHash) -> Option<Height> {
        self.0.get(pages, Key { group: HEIGHTS_BY_HASH, member: hash.as_byte_array() }, decode).map(Height::new)
    }

    /// Up to `count` stable headers from `start` on, each with the work of its chain.
    pub fn headers(&self, pages: &Pages, start: Height, count: usize) -> Vec<(Header, Work)> {
        let mut headers = Vec::with_capacity(count);
        self.0.scan(pages, Key { group: HEADERS, member: &start.to_u32().to_be_bytes() }, 1, |entry| {
            if headers.len() == count {
                return Break(());
            }
            let (header, work) = entry.value().split_at(HEADER_BYTES);
            let work = Work::new(u128::from_le_bytes(work.try_into().expect(STORED)));
            headers.push((consensus::deserialize(header).expect(STORED), work));
            Continue(())
        });
        headers
    }

    /// The stable chain as it was when it ended at `height`.
    pub fn tip_at(&self, pages: &Pages, height: Height, params: &Params) -> Option<Tip> {
        let behind = (height.to_u32() % params.retarget_interval).max(MEDIAN_SPAN).min(height.to_u32());
        let headers = self.headers(pages, Height::new(height.to_u32() - behind), behind as usize + 1);
        Tip::from_ancestors(height, headers.last()?.1, headers.iter().rev().map(|(header, _)| *header), params)
    }
}

const STORED: &str = "the archive wrote this entry itself";

fn put(batch: &mut Batch, member: &[u8], value: &impl Serialize) {
    let mut buffer = [0; MAX_VALUE_BYTES];
    batch.entry([member], [postcard::to_slice(value, &mut buffer).expect("the value is short")]);
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> T {
    postcard::from_bytes(value).expect(STORED)
}

struct ArchiveSieve<'a>(&'a Retention<'a>);

impl Sieve for ArchiveSieve<'_> {
    #[inline(always)]
    fn judge(&self, entry: Entry) -> Verdict {
        if entry.group[0] != FEE_RATES[0] {
            return Verdict::Keep;
        }
        let block = Serial(u32::from_be_bytes(*entry.member().first_chunk().expect(STORED)));
        if block > self.0.horizon && self.0.live.contains(block) { Verdict::Unsettled(block.0) } else { Verdict::Drop }
    }

    fn moment(&self) -> u32 {
        self.0.horizon.0
    }
}
