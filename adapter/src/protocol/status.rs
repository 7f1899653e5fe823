//! How the adapter is doing, and why it is not syncing.

use super::Protocol;
use bitcoin::BlockHash;
use mooring_chain::{Height, NodeId};
use std::time::Duration;
use tracing::{info, warn};

/// A problem is logged once it has lasted this long, and the log changes its story no faster.
const GRACE: Duration = Duration::from_secs(2);
const REPEAT: Duration = Duration::from_secs(60);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// A snapshot of an adapter.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The height of the header with most work; of equals, the first seen.
    pub tip_height: Height,
    /// The hash of that header.
    pub tip_hash: BlockHash,
    /// The headers held on all forks, genesis included.
    pub headers: usize,
    /// The peers that are past the handshake and used for syncing.
    pub peers: usize,
    /// The entries in the address book.
    pub addresses: usize,
    /// The size of the block cache.
    pub cached_block_bytes: usize,
    /// The transactions held for peers to fetch.
    pub transactions: usize,
    /// Whether it sleeps for lack of requests.
    pub idle: bool,
    /// Why it is not syncing, in words for an operator; `None` if nothing is in its way.
    pub problem: Option<String>,
}

/// What has gone wrong lately, and what the log last said.
#[derive(Default)]
pub struct Trouble {
    pub unknown_anchor: Option<BlockHash>,
    last_fine: Duration,
    logged: Option<(String, Duration)>,
    logged_tip: Option<(NodeId, Duration)>,
}

impl Trouble {
    pub fn woke(&mut self, now: Duration) {
        self.last_fine = now;
    }
}

impl Protocol {
    pub fn status(&self, now: Duration) -> Status {
        let tip = &self.tree[self.tree.best()];
        Status {
            tip_height: tip.height(),
            tip_hash: tip.hash(),
            headers: self.tree.len(),
            peers: self.peers.serving().count(),
            addresses: self.discovery.addresses(),
            cached_block_bytes: self.downloads.cached_bytes(),
            transactions: self.transactions.len(),
            idle: self.idle,
            problem: self.problem(now),
        }
    }

    fn problem(&self, now: Duration) -> Option<String> {
        if self.idle {
            return Some(format!("idle: no request for {:?}", self.config.idle_after));
        }
        // A node that greets us and then fails each time is as good as none.
        if self.peers.serving().all(|peer| !peer.headers.has_answered()) {
            let causes: Vec<_> = self.named.problems().chain(self.discovery.problem()).collect();
            return Some(if causes.is_empty() {
                "no peers: the configuration has no `nodes` and no `dns_seeds`".into()
            } else {
                format!("no peers: {}", causes.join("; "))
            });
        }
        if let Some(height) = self.peers.serving().map(|peer| peer.headers.held_up_by_clock()).min().flatten() {
            return Some(format!("block {height} is dated over two hours ahead; is this machine's clock behind?"));
        }
        if let Some(anchor) = self.trouble.unknown_anchor
            && !self.peers.serving().any(|peer| peer.headers.is_catching_up())
        {
            let network = self.config.network;
            return Some(format!(
                "no peer has the anchor {anchor}; is the canister on {network}, and the node synced?"
            ));
        }
        let block = &self.tree[self.downloads.stuck_on(now)?];
        Some(format!("no peer serves block {} at height {}; is the node pruned?", block.hash(), block.height()))
    }

    /// Logs progress, and what prevents it.
    pub(super) fn report(&mut self, now: Duration) {
        let (problem, best) = (self.problem(now), self.tree.best());
        let trouble = &mut self.trouble;
        if trouble.logged_tip.is_none_or(|(tip, at)| tip != best && now - at >= PROGRESS_INTERVAL) {
            trouble.logged_tip = Some((best, now));
            info!("headers reach height {}, block {}", self.tree[best].height(), self.tree[best].hash());
        }
        let Some(problem) = problem else {
            trouble.last_fine = now;
            if trouble.logged.take().is_some() {
                info!("syncing again");
            }
            return;
        };
        let due = match &trouble.logged {
            Some((logged, at)) => *at + if *logged == problem { REPEAT } else { GRACE },
            None => trouble.last_fine + GRACE,
        };
        if now >= due {
            warn!("not syncing: {problem}");
            trouble.logged = Some((problem, now));
        }
    }
}
