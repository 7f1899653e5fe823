//! Taking queued blocks into the store, in steps that each fit in a message.

use bitcoin::BlockHash;
use mooring_chain::NodeId;
use mooring_chain::block::{Block, BlockError, Witnesses};

use super::Fault;
use crate::Canister;
use crate::chain::Body;
use crate::utxos::Update;

/// Tells long work when to stop and leave the rest to another message.
pub trait Budget {
    /// Asked between steps, the dearest of which takes about a billion instructions.
    fn is_spent(&mut self) -> bool;
}

impl<F: FnMut() -> bool> Budget for F {
    fn is_spent(&mut self) -> bool {
        self()
    }
}

/// A block of which only the header has been checked.
pub(super) struct Queued {
    hash: BlockHash,
    bytes: Vec<u8>,
    /// The header was not known before, so it goes if the block is refused.
    brought_header: bool,
}

impl Queued {
    pub(super) fn new(hash: BlockHash, bytes: Vec<u8>, brought_header: bool) -> Self {
        Self { hash, bytes, brought_header }
    }
}

/// A checked block whose inputs are being looked up.
pub(super) struct Job {
    hash: BlockHash,
    update: Update,
}

impl Canister {
    /// Whether there are blocks to ingest, or the store needs compacting.
    pub fn has_work(&self) -> bool {
        self.intake.job.is_some() || !self.intake.queue.is_empty() || self.chain.needs_compaction()
    }

    /// Works until nothing is left or the budget is spent, and always does at least one step. Reads in between see
    /// each block either whole or not at all.
    pub fn work(&mut self, budget: &mut dyn Budget) {
        if !self.has_work() {
            return;
        }
        loop {
            self.step(budget);
            if !self.has_work() || budget.is_spent() {
                break;
            }
        }
        self.settle_and_save();
    }

    fn step(&mut self, budget: &mut dyn Budget) {
        if self.chain.needs_compaction() {
            self.chain.compact();
        } else if let Some(job) = self.intake.job.take() {
            self.continue_job(job, budget);
        } else if let Some(queued) = self.intake.queue.pop_front() {
            self.begin_job(&queued);
        }
    }

    fn begin_job(&mut self, &Queued { hash, ref bytes, brought_header }: &Queued) {
        let Some((block, parent)) = self.awaited(&hash) else { return };
        let window = self.chain.window_mut();
        if window[parent].body == Body::Announced {
            return self.intake.note(Fault::Orphan { hash });
        }
        match check(bytes) {
            Ok(update) if window[parent].is_applied() && window.make_room_for(block, parent) => {
                self.intake.job = Some(Job { hash, update });
            }
            Ok(_) => {
                window.set_body(block, Body::Shelved);
                self.intake.note_block_taken();
            }
            Err(cause) => {
                // A sound copy may be further down the queue.
                if brought_header && !self.intake.queue.iter().any(|other| other.hash == hash) {
                    window.forget(block);
                }
                self.intake.note(Fault::Block { hash, cause });
            }
        }
    }

    fn continue_job(&mut self, mut job: Job, budget: &mut dyn Budget) {
        let Some((block, parent)) = self.awaited(&job.hash) else { return };
        if self.chain.look_up(&mut job.update, parent, budget) {
            self.chain.apply(block, parent, job.update);
            self.intake.note_block_taken();
        } else {
            self.intake.job = Some(job);
        }
    }

    /// A block and its parent, unless the block has been taken in or cut off since it came.
    fn awaited(&self, hash: &BlockHash) -> Option<(NodeId, NodeId)> {
        let tree = self.chain.window().tree();
        let block = tree.find(hash).filter(|&block| tree[block].data.body == Body::Announced)?;
        Some((block, tree[block].parent()?))
    }
}

fn check(bytes: &[u8]) -> Result<Update, BlockError> {
    let block = Block::parse(bytes)?;
    Update::new(&block, &block.check(Witnesses::Optional)?).ok_or(BlockError::Mutated)
}
