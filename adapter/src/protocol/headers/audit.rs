//! The minimum-work rule: a stranger's branch is kept only once it has shown enough work.
//!
//! Early blocks are cheap to fork from, so storing headers as they come would let anyone fill our memory. An audit
//! first *weighs* the branch: it checks every header, and keeps only the hash at the end of each batch. If the work is
//! there, it *collects* the branch again and stores each stretch that ends in a remembered hash.

use super::HeaderTree;
use crate::{
    protocol::{Action, Hangup, Outbox},
    wire::MAX_HEADERS,
};
use bitcoin::BlockHash;
use mooring_chain::{HashedHeader, NodeId, Timestamp, Tip};
use std::collections::VecDeque;

/// 20 million headers, four times the length of testnet3, in 320 kB.
const MAX_MARKS: usize = 10_000;

pub struct Audit {
    /// The highest header of the branch that the tree has.
    base: NodeId,
    marks: VecDeque<BlockHash>,
    phase: Phase,
}

enum Phase {
    Weighing(Tip),
    /// The headers above `base` that do not reach the next mark yet.
    Collecting(Vec<HashedHeader>),
}

impl Audit {
    /// Starts after a first batch, which led from `base` to `tip`.
    pub fn new(base: NodeId, tip: Tip) -> Self {
        Self { base, marks: VecDeque::from([tip.hash()]), phase: Phase::Weighing(tip) }
    }

    pub fn base(&self) -> NodeId {
        self.base
    }

    /// The hash that the next batch must follow.
    pub fn cursor(&self, tree: &HeaderTree) -> BlockHash {
        match &self.phase {
            Phase::Weighing(tip) => tip.hash(),
            Phase::Collecting(headers) => headers.last().map_or(tree[self.base].hash(), HashedHeader::hash),
        }
    }

    pub fn is_over(&self) -> bool {
        self.marks.is_empty()
    }

    /// Takes the batch that follows the cursor.
    pub fn advance(
        &mut self,
        headers: &[HashedHeader],
        tree: &mut HeaderTree,
        now: Timestamp,
        out: &mut Outbox,
    ) -> Result<(), Hangup> {
        match &mut self.phase {
            Phase::Weighing(tip) => {
                let (tips, error) = tree.check(tip, headers, now);
                *tip = tips.last().copied().unwrap_or(*tip);
                self.marks.push_back(tip.hash());
                if tip.chain_work() >= tree.required_work() {
                    self.phase = Phase::Collecting(Vec::new());
                } else if let Some(error) = error {
                    return Err(super::sync::blame(error));
                } else if headers.len() < MAX_HEADERS || self.marks.len() >= MAX_MARKS {
                    return Err(Hangup::TooLittleWork);
                }
            }
            Phase::Collecting(pending) => {
                for header in headers {
                    let Some(&mark) = self.marks.front() else { break };
                    pending.push(*header);
                    if header.hash() == mark {
                        let (tips, None) = tree.check(&tree.tip_at(self.base), pending, now) else {
                            return Err(Hangup::TooLittleWork);
                        };
                        let (end, new) = tree.insert(self.base, pending, &tips);
                        out.push(Action::Store(new));
                        self.base = end;
                        self.marks.pop_front();
                        pending.clear();
                    } else if pending.len() >= MAX_HEADERS {
                        return Err(Hangup::TooLittleWork);
                    }
                }
            }
        }
        self.skip_known(tree);
        Ok(())
    }

    /// Moves past what other peers have delivered meanwhile.
    fn skip_known(&mut self, tree: &HeaderTree) {
        while let Some(known) = self.marks.front().and_then(|mark| tree.find(mark)) {
            self.base = known;
            self.marks.pop_front();
            if let Phase::Collecting(pending) = &mut self.phase {
                pending.clear();
            }
        }
    }
}
