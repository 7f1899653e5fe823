//! Sharing the plan out among the peers.

use super::{
    cache::BlockCache,
    plan::{Plan, Window},
    requests::Request,
    successors::{Holdings, Reply, ReplyLimits, successors},
};
use crate::{
    Config,
    network::NetworkFacts,
    protocol::{
        Hangup, HeaderTree, Outbox, PeerId,
        peers::{Peer, Peers},
    },
    wire::{CheckedBlock, WireError},
};
use bitcoin::{
    BlockHash,
    p2p::{message::NetworkMessage, message_blockdata::Inventory},
};
use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};
use mooring_chain::{Height, NodeId, block::BlockError};
use std::time::Duration;

const MAX_OPEN: usize = 128;
/// Once its send buffer has filled, Bitcoin Core sleeps for 100 ms or until a message comes, so we ask little and often.
const MAX_OPEN_BYTES: usize = 8 << 20;
const MAX_OPEN_ON_TRIAL: usize = 2;
const MAX_OPEN_GUESSES: usize = 16;
/// A block that is awaited for this long is reported as the reason for not syncing.
const STUCK: Duration = Duration::from_secs(10);
const REQUEST_MEMORY: Duration = Duration::from_secs(60);

pub struct Downloads {
    cache: BlockCache,
    /// From the last request, so that a new block is fetched before the next one comes.
    holdings: Option<Holdings>,
    plan: Plan,
    plan_is_current: bool,
    /// When anyone was first asked for a missing block. Peers cannot reset this by passing a block between them.
    first_asked: HashMap<NodeId, Duration>,
    /// Wanted blocks that did not fit. They are left alone until the canister has moved on.
    no_room: HashSet<NodeId>,
    /// A maximum of recent sizes that fades.
    typical_size: usize,
    segwit_height: Height,
}

/// For each block that is on its way, whether from a peer that is reliable and claims to have it.
type Underway = HashMap<NodeId, bool>;

impl Downloads {
    pub fn new(config: &Config) -> Self {
        Self {
            cache: BlockCache::new(config.block_cache_bytes),
            holdings: None,
            plan: Plan::default(),
            plan_is_current: false,
            first_asked: HashMap::new(),
            no_room: HashSet::new(),
            typical_size: 1_000_000,
            segwit_height: NetworkFacts::of(config.network).segwit_height,
        }
    }

    pub fn cached_bytes(&self) -> usize {
        self.cache.bytes()
    }

    pub fn serve(&mut self, anchor: NodeId, processed: &[BlockHash], limits: &ReplyLimits, tree: &HeaderTree) -> Reply {
        let holdings = Holdings::new(anchor, processed, tree);
        let reply = successors(&holdings, limits, tree, &self.cache);
        if self.holdings.as_ref() != Some(&holdings) {
            self.holdings = Some(holdings);
            self.no_room.clear();
            self.outdate_plan();
        }
        reply
    }

    pub fn outdate_plan(&mut self) {
        self.plan_is_current = false;
    }

    /// Asks each peer for as much of the plan as it has room for.
    pub fn request(&mut self, peers: &mut Peers, tree: &HeaderTree, now: Duration, out: &mut Outbox) {
        let Some(holdings) = &self.holdings else { return };
        if !self.plan_is_current {
            let tips = peers.serving().filter_map(|peer| peer.headers.tip());
            self.plan = Plan::new(holdings, tips, &self.window(), tree);
            self.plan_is_current = true;
        }
        let mut peers: Vec<_> = peers.serving_mut().collect();
        let share = self.share(peers.len());
        // Of equals the oldest connection chooses first, so coming back gains a peer nothing.
        peers.sort_by_key(|peer| (!peer.blocks.reliable, peer.id));
        let mut underway = Underway::new();
        for peer in &peers {
            for request in &peer.blocks.open {
                *underway.entry(request.block).or_default() |= request.claimed && peer.blocks.reliable;
            }
        }
        for peer in &mut peers {
            let blocks = self.choose_claimed(peer, share, &underway, now);
            underway.extend(blocks.iter().map(|&block| (block, peer.blocks.reliable)));
            self.ask(peer, &blocks, true, tree, now, out);
        }
        for peer in &mut peers {
            let blocks = self.choose_guesses(peer, &underway, tree, now);
            underway.extend(blocks.iter().map(|&block| (block, false)));
            self.ask(peer, &blocks, false, tree, now, out);
        }
    }

    /// Takes a block from a peer. Returns whether it is time to ask for more.
    pub fn received(
        &mut self,
        from: PeerId,
        block: CheckedBlock,
        peers: &mut Peers,
        tree: &HeaderTree,
        now: Duration,
    ) -> Result<bool, Hangup> {
        let share = self.share(peers.serving().count());
        let Some(requests) = peers.get_mut(from).map(|peer| &mut peer.blocks) else { return Ok(false) };
        let Some(id) = tree.find(&block.hash) else { return requests.unasked(None).map(|()| false) };
        if block.stripped && tree[id].height() >= self.segwit_height {
            return Err(WireError::Block(BlockError::MissingWitnesses).into());
        }
        let (request, is_new) = (requests.delivered(id, now), self.cache.get(id).is_none());
        if request.is_none() && !(is_new && self.plan.want(id).is_some()) {
            return requests.unasked(Some(id)).map(|()| false);
        }
        let sent_at = request.map_or(now, |request| request.sent_at);
        requests.reliable |= is_new || now < sent_at + self.patience();
        let room_for_more = requests.open.is_empty() || requests.open.len() == share / 2;
        if is_new {
            for overtaken in peers.serving_mut().filter(|peer| peer.id != from) {
                if overtaken.blocks.open.iter().any(|open| open.block == id && open.sent_at < sent_at) {
                    overtaken.blocks.reliable = false;
                }
            }
            self.keep(id, block);
            // What has come changes how much more will fit.
            self.plan_is_current &= !room_for_more;
        }
        Ok(room_for_more)
    }

    pub fn forget_old_requests(&mut self, now: Duration) {
        self.first_asked.retain(|&id, at| now < *at + REQUEST_MEMORY || self.plan.want(id).is_some());
    }

    /// The block that the canister needs next, if no peer will give it.
    pub fn stuck_on(&self, now: Duration) -> Option<NodeId> {
        // A branch that every peer has left, as after `invalidateblock`, is not waited for.
        let block = self.plan.next_on_best.filter(|&id| self.plan.want(id).is_some_and(|want| want.claimed))?;
        (now >= *self.first_asked.get(&block)? + STUCK).then_some(block)
    }

    fn keep(&mut self, id: NodeId, block: CheckedBlock) {
        self.typical_size = block.bytes.len().max(self.typical_size - self.typical_size / 8);
        self.first_asked.remove(&id);
        let evicted = self.cache.insert(id, block.bytes, |id| self.plan.want(id).map(|want| want.distance));
        self.no_room.extend(evicted.into_iter().filter(|&id| self.plan.want(id).is_some()));
    }

    fn window(&self) -> Window<'_> {
        Window { cache: &self.cache, typical_size: self.typical_size }
    }

    /// How many blocks to have open with each reliable peer.
    fn share(&self, peers: usize) -> usize {
        self.window().blocks().div_ceil(peers.max(1)).min(MAX_OPEN).min(MAX_OPEN_BYTES / self.typical_size)
    }

    /// How long a peer has a block to itself: a second, and a second for each megabyte.
    fn patience(&self) -> Duration {
        Duration::from_secs(1) + Duration::from_micros(self.typical_size as u64)
    }

    fn is_overdue(&self, block: NodeId, now: Duration) -> bool {
        self.first_asked.get(&block).is_some_and(|&at| now >= at + self.patience())
    }

    fn is_missing(&self, block: NodeId) -> bool {
        self.cache.get(block).is_none() && !self.no_room.contains(&block)
    }

    /// Blocks on the peer's own branch: those that no one as good is sending, and if it is idle, overdue ones too.
    fn choose_claimed(&self, peer: &Peer, share: usize, underway: &Underway, now: Duration) -> Vec<NodeId> {
        let requests = &peer.blocks;
        let (open, limit) =
            (requests.count(true), if requests.reliable { share } else { share.min(MAX_OPEN_ON_TRIAL) });
        if open > limit / 2 {
            return Vec::new();
        }
        let own: HashSet<_> = requests.open.iter().map(|request| request.block).collect();
        let is_free = |block: NodeId| match underway.get(&block) {
            Some(&from_reliable) => (requests.reliable && !from_reliable) || (open == 0 && self.is_overdue(block, now)),
            None => true,
        };
        let branch = self.plan.branch(peer.headers.tip()).iter().copied();
        branch
            .filter(|&block| self.is_missing(block) && !own.contains(&block) && is_free(block))
            .filter(|&block| !requests.refused_lately(block, true, now))
            .take(limit - open)
            .collect()
    }

    /// Blocks off the peer's branch, which no one claims or delivers. Nodes keep recent stale blocks.
    fn choose_guesses(&self, peer: &Peer, underway: &Underway, tree: &HeaderTree, now: Duration) -> Vec<NodeId> {
        let (requests, limit) = (&peer.blocks, self.window().blocks().min(MAX_OPEN_GUESSES));
        let Some(tip) = peer.headers.tip().filter(|_| requests.count(false) == 0) else { return Vec::new() };
        let is_free = |block: NodeId| {
            let unclaimed = self.plan.want(block).is_some_and(|want| !want.claimed);
            (unclaimed && !underway.contains_key(&block)) || self.is_overdue(block, now)
        };
        let nearest = self.plan.nearest.iter().copied();
        nearest
            .filter(|&block| self.is_missing(block) && is_free(block) && !requests.refused_lately(block, false, now))
            .filter(|&block| !tree.leads_to(block, tip) && requests.open.iter().all(|open| open.block != block))
            .take(limit)
            .collect()
    }

    fn ask(
        &mut self,
        peer: &mut Peer,
        blocks: &[NodeId],
        claimed: bool,
        tree: &HeaderTree,
        now: Duration,
        out: &mut Outbox,
    ) {
        if blocks.is_empty() {
            return;
        }
        let items = blocks.iter().map(|&block| Inventory::WitnessBlock(tree[block].hash())).collect();
        let fence = peer.link.next_nonce();
        out.send(peer.id, NetworkMessage::GetData(items));
        out.send(peer.id, NetworkMessage::Ping(fence));
        for &block in blocks {
            self.first_asked.entry(block).or_insert(now);
            peer.blocks.open.push_back(Request { block, claimed, sent_at: now, fence });
        }
    }
}
