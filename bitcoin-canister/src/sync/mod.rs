//! Algorithm 2: asking the block source for successors, and taking in what it sends.

mod fault;
mod ingest;
mod pass_over;
mod wire;

use std::collections::VecDeque;

use bitcoin::{BlockHash, block::Header, hashes::Hash};
use mooring_chain::Timestamp;
use mooring_chain::block::{Block, MAX_WEIGHT};
use serde_bytes::ByteBuf;

pub use fault::Fault;
pub use ingest::Budget;
pub use wire::{OutgoingTransaction, SuccessorsReply, SuccessorsRequest};

use crate::Canister;
use crate::chain::{Admission, Body};
use crate::decode::{decode, shorten};
use ingest::{Job, Queued};
use pass_over::PassOver;

/// Of blocks, and of announced headers. An adapter sends at most 100 of each.
const MAX_PER_REPLY: usize = 2_000;
const DEEP_FORK_STARTS_PER_REPLY: u32 = 8;
const MAX_FAULTS_KEPT: usize = 16;
const HEADER_BYTES: usize = 80;

/// What has come from the source and is not yet in the store. None of it outlives an upgrade.
#[derive(Default)]
pub struct Intake {
    pieces: Option<Pieces>,
    queue: VecDeque<Queued>,
    job: Option<Job>,
    pass_over: PassOver,
    faults: Vec<Fault>,
    pub(crate) counts: Counts,
}

/// Totals since the last upgrade.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub replies: u64,
    pub blocks: u64,
    pub faults: u64,
}

/// A block that comes in several messages.
struct Pieces {
    block: Vec<u8>,
    next: Vec<ByteBuf>,
    received: u8,
    expected: u8,
}

impl Intake {
    fn note_block_taken(&mut self) {
        self.counts.blocks += 1;
        self.pass_over.reset();
    }

    fn note(&mut self, fault: Fault) {
        self.counts.faults += 1;
        if self.faults.len() < MAX_FAULTS_KEPT {
            self.faults.push(fault);
        }
    }
}

impl Canister {
    /// What to ask the block source next. `None` while syncing is disabled or there is [work](Self::work) to do.
    pub fn request(&self) -> Option<SuccessorsRequest> {
        if !self.settings.syncing || self.has_work() {
            return None;
        }
        if let Some(pieces) = &self.intake.pieces {
            return Some(SuccessorsRequest::FollowUp(pieces.received));
        }
        let tree = self.chain.window().tree();
        let bytes = |hash: BlockHash| ByteBuf::from(hash.to_byte_array());
        let held = tree.ids().skip(1).filter(|&id| tree[id].data.body != Body::Announced).map(|id| tree[id].hash());
        Some(SuccessorsRequest::Initial {
            network: self.settings.network,
            anchor: bytes(tree[tree.root()].hash()),
            processed_block_hashes: held.chain(self.intake.pass_over.named()).map(bytes).collect(),
        })
    }

    /// Takes the source's reply in Candid. See [`Self::receive`].
    pub fn receive_candid(&mut self, reply: &[u8], now: Timestamp) {
        match decode(reply) {
            Ok(reply) => self.receive(reply, now),
            Err(cause) => self.start_over(Fault::MalformedReply(cause)),
        }
    }

    /// Takes the source's reply. Its headers count at once; its blocks wait for [`Self::work`].
    pub fn receive(&mut self, reply: SuccessorsReply, now: Timestamp) {
        self.intake.counts.replies += 1;
        let pieces = match (reply, self.intake.pieces.take()) {
            (SuccessorsReply::Complete { blocks, next }, _) => return self.admit(blocks, next, now),
            (SuccessorsReply::Partial { partial_block, next, remaining_follow_ups }, None) => {
                Pieces { block: partial_block.into_vec(), next, received: 0, expected: remaining_follow_ups }
            }
            (SuccessorsReply::FollowUp(_), None) | (SuccessorsReply::Partial { .. }, Some(_)) => {
                return self.intake.note(Fault::UnexpectedPiece);
            }
            (SuccessorsReply::FollowUp(piece), Some(mut pieces)) => {
                pieces.block.reserve_exact(piece.len());
                pieces.block.extend_from_slice(&piece);
                Pieces { received: pieces.received + 1, ..pieces }
            }
        };
        if pieces.block.len() > MAX_WEIGHT {
            self.intake.note(Fault::OversizedBlock);
        } else if pieces.received == pieces.expected {
            self.admit(vec![pieces.block.into()], pieces.next, now);
        } else {
            self.intake.pieces = Some(pieces);
        }
    }

    /// Takes note that a call was rejected, timed out or trapped, and drops what is not yet ingested.
    pub fn receive_failure(&mut self, reason: &str) {
        self.start_over(Fault::CallFailed(shorten(reason)));
    }

    /// The first few faults since this was last called.
    pub fn take_faults(&mut self) -> Vec<Fault> {
        std::mem::take(&mut self.intake.faults)
    }

    /// How many blocks have been taken in since the last upgrade.
    pub(crate) fn blocks_taken(&self) -> u64 {
        self.intake.counts.blocks
    }

    /// Whether a block has come only in part.
    pub(crate) fn awaits_follow_up(&self) -> bool {
        self.intake.pieces.is_some()
    }

    fn start_over(&mut self, fault: Fault) {
        (self.intake.pieces, self.intake.job) = (None, None);
        self.intake.queue.clear();
        self.intake.note(fault);
    }

    /// Adds all of a reply's headers before any of its blocks, so that no read sees the blocks without their rivals.
    fn admit(&mut self, blocks: Vec<ByteBuf>, next: Vec<ByteBuf>, now: Timestamp) {
        if blocks.len().max(next.len()) > MAX_PER_REPLY {
            self.intake.note(Fault::TooMany { max: MAX_PER_REPLY });
        }
        let (mut deep_starts, mut changed, mut has_high_block) = (DEEP_FORK_STARTS_PER_REPLY, false, false);
        let mut new_blocks = Vec::new();
        let blocks = blocks.into_iter().take(MAX_PER_REPLY).map(|bytes| (bytes, true));
        for (bytes, is_block) in blocks.chain(next.into_iter().take(MAX_PER_REPLY).map(|bytes| (bytes, false))) {
            let admission = parse_header(&bytes, is_block).and_then(|h| self.chain.admit(&h, now, &mut deep_starts));
            changed |= matches!(admission, Ok(Admission::Added(_) | Admission::BelowAnchor));
            match admission {
                Err(fault) => {
                    if is_block && let Fault::Header { hash, .. } | Fault::UnknownParent { hash } = fault {
                        new_blocks.push((hash, bytes.len()));
                    }
                    self.intake.note(fault);
                }
                Ok(Admission::Added(id) | Admission::Known(id)) if is_block => {
                    let block = &self.chain.window()[id];
                    let is_high = self.chain.rules().one_block_above.is_some_and(|limit| block.tip.height() > limit);
                    if block.body == Body::Announced && !(is_high && has_high_block) {
                        has_high_block |= is_high;
                        new_blocks.push((block.tip.hash(), bytes.len()));
                        let brought_header = admission == Ok(Admission::Added(id));
                        self.intake.queue.push_back(Queued::new(block.tip.hash(), bytes.into_vec(), brought_header));
                    }
                }
                Ok(_) => {}
            }
        }
        self.intake.pass_over.note_reply(new_blocks);
        if changed {
            self.settle_and_save();
        }
    }
}

fn parse_header(bytes: &[u8], is_block: bool) -> Result<Header, Fault> {
    let header = Block::parse_header(bytes).ok().filter(|_| is_block || bytes.len() == HEADER_BYTES);
    header.ok_or(Fault::MalformedHeader { len: bytes.len() })
}
