//! The blocks that one peer has been asked for.

use crate::protocol::Hangup;
use foldhash::{HashMap, HashSet};
use mooring_chain::NodeId;
use std::{collections::VecDeque, time::Duration};

const RETRY_CLAIMED: Duration = Duration::from_secs(1);
const RETRY_GUESSED: Duration = Duration::from_secs(30);
const MAX_BROKEN_CLAIMS: u32 = 16;
const MAX_UNASKED: u32 = 256;

pub struct Request {
    pub block: NodeId,
    /// Whether the block is on the peer's branch. If not, asking was a guess.
    pub claimed: bool,
    pub sent_at: Duration,
    /// The nonce of the ping behind the `getdata`. Bitcoin Core says nothing when it will not serve a block, but it
    /// answers in order, so the pong stands for a refusal.
    pub fence: u64,
}

#[derive(Default)]
pub struct Requests {
    named: bool,
    pub open: VecDeque<Request>,
    refused_at: HashMap<NodeId, Duration>,
    /// Whether it has lately delivered in good time. Only then is it given many blocks, and waited for.
    pub reliable: bool,
    pub delivered_at: Duration,
    broken_claims: u32,
    unasked: u32,
}

impl Requests {
    pub fn new(named: bool) -> Self {
        Self { named, ..Self::default() }
    }

    pub fn count(&self, claimed: bool) -> usize {
        self.open.iter().filter(|request| request.claimed == claimed).count()
    }

    pub fn refused_lately(&self, block: NodeId, claimed: bool, now: Duration) -> bool {
        self.refused_at.get(&block).is_some_and(|&at| now < at + if claimed { RETRY_CLAIMED } else { RETRY_GUESSED })
    }

    /// Closes the request for a block that has come, and returns it.
    pub fn delivered(&mut self, block: NodeId, now: Duration) -> Option<Request> {
        let request = self.open.remove(self.open.iter().position(|request| request.block == block)?)?;
        (self.delivered_at, self.broken_claims, self.unasked) = (now, 0, 0);
        Some(request)
    }

    /// Counts a block that was neither requested nor wanted, unless it is a late answer.
    pub fn unasked(&mut self, block: Option<NodeId>) -> Result<(), Hangup> {
        if block.and_then(|block| self.refused_at.remove(&block)).is_none() {
            self.unasked += 1;
        }
        if self.unasked > MAX_UNASKED { Err(Hangup::Misbehaved("keeps sending blocks unasked")) } else { Ok(()) }
    }

    /// A pong came. Returns whether that refuses anything.
    pub fn passed_over(&mut self, nonce: u64, now: Duration) -> Result<bool, Hangup> {
        self.refuse(|request| request.fence == nonce, now)
    }

    /// A `notfound` came. Returns whether that refuses anything.
    pub fn not_found(&mut self, blocks: &HashSet<NodeId>, now: Duration) -> Result<bool, Hangup> {
        self.refuse(|request| blocks.contains(&request.block), now)
    }

    pub fn tick(&mut self, timeout: Duration, now: Duration) -> Result<(), Hangup> {
        self.refused_at.retain(|_, at| now < *at + RETRY_GUESSED);
        let delivered_at = self.delivered_at;
        let is_late = |request: &Request| now >= request.sent_at.max(delivered_at) + timeout;
        if self.open.iter().any(|request| request.claimed && is_late(request)) {
            return Err(Hangup::TimedOut("send a block that it announced"));
        }
        self.refuse(is_late, now).map(drop)
    }

    fn refuse(&mut self, is_refused: impl Fn(&Request) -> bool, now: Duration) -> Result<bool, Hangup> {
        let (before, mut broke_claim) = (self.open.len(), false);
        self.open.retain(|request| {
            let refused = is_refused(request);
            if refused {
                self.refused_at.insert(request.block, now);
                broke_claim |= request.claimed;
            }
            !refused
        });
        if broke_claim {
            self.reliable = false;
            self.broken_claims = self.broken_claims.saturating_add(1);
        }
        if self.broken_claims > MAX_BROKEN_CLAIMS && !self.named {
            return Err(Hangup::Withholds);
        }
        Ok(self.open.len() < before)
    }
}
