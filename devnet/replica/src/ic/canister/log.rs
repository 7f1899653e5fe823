//! A canister's log: the newest records that fit its limit.

use ic_management_canister_types::{CanisterLogFilter, CanisterLogRecord};
use std::collections::VecDeque;

/// An index, a time and a length.
const RECORD_HEADER: usize = 20;

#[derive(Default)]
pub struct Log {
    records: VecDeque<CanisterLogRecord>,
    next_index: u64,
    bytes: usize,
}

impl Log {
    pub fn add(&mut self, timestamp_nanos: u64, mut content: Vec<u8>, limit: usize) {
        content.truncate(limit.saturating_sub(RECORD_HEADER));
        self.bytes += RECORD_HEADER + content.len();
        self.records.push_back(CanisterLogRecord { idx: self.next_index, timestamp_nanos, content });
        self.next_index += 1;
        self.shrink_to(limit);
    }

    pub fn shrink_to(&mut self, limit: usize) {
        while self.bytes > limit
            && let Some(oldest) = self.records.pop_front()
        {
            self.bytes -= RECORD_HEADER + oldest.content.len();
        }
    }

    /// An empty log whose indices go on from this one's.
    pub fn successor(&self) -> Self {
        Self { next_index: self.next_index, ..Self::default() }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    pub fn records(&self, filter: Option<&CanisterLogFilter>) -> Vec<CanisterLogRecord> {
        let wanted = |record: &&CanisterLogRecord| match filter {
            None => true,
            Some(CanisterLogFilter::ByIdx { start, end }) => (start..end).contains(&&record.idx),
            Some(CanisterLogFilter::ByTimestampNanos { start, end }) => (start..end).contains(&&record.timestamp_nanos),
        };
        self.records.iter().filter(wanted).cloned().collect()
    }
}
