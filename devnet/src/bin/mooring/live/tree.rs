//! The Bitcoin canister's block tree, with each block's stability.

use anyhow::{Context, Result};
use bitcoin::{BlockHash, Network, block::Header, consensus::encode::deserialize_hex};
use mooring_chain::{BlockTree, ConfirmationStability, Params, Timestamp, Tip};
use mooring_devnet::{Bitcoind, CanisterStatus};
use serde::Serialize;
use serde_json::json;
use std::{collections::HashMap, fmt};

const HEIGHTS_SHOWN: u32 = 10;

/// Remembers the headers that it has fetched from the node.
pub struct TreeView {
    params: Params,
    known: HashMap<BlockHash, (Tip, BlockHash)>,
}

#[derive(Serialize)]
struct Block {
    height: u32,
    hash: BlockHash,
    parent: BlockHash,
    stability: i64,
    on_best_chain: bool,
}

/// The anchor and all above it, lowest first.
#[derive(Serialize)]
pub struct Blocks(Vec<Block>);

impl TreeView {
    pub fn new(network: Network) -> Self {
        let params = Params::of(network);
        let genesis = Tip::genesis(&params);
        Self { known: HashMap::from([(genesis.hash(), (genesis, params.genesis.prev_blockhash))]), params }
    }

    pub fn blocks(&mut self, canister: &CanisterStatus, node: &Bitcoind) -> Result<Blocks> {
        let anchor =
            canister.anchor.context("the Bitcoin canister has not asked for blocks yet; see `mooring logs`")?;
        let (root, root_parent) = self.lookup(anchor, node)?;
        let mut held =
            canister.unstable_blocks.iter().map(|&hash| self.lookup(hash, node)).collect::<Result<Vec<_>>>()?;
        held.sort_by_key(|(tip, _)| tip.height());
        let mut tree = BlockTree::new(&root, root_parent);
        for (tip, parent) in held {
            if let Some(id) = tree.find(&parent) {
                tree.insert(id, &tip, parent);
            }
        }
        let stability = ConfirmationStability::measure(&tree, |_| true);
        let best = canister.tip.and_then(|(_, hash)| tree.find(&hash)).unwrap_or_else(|| tree.best_tip(|_| true));
        let best_chain: Vec<_> = tree.ancestors(best).collect();
        let describe = |id| Block {
            height: tree[id].height().to_u32(),
            hash: tree[id].hash(),
            parent: tree[id].data,
            stability: stability.confirmations(id),
            on_best_chain: best_chain.contains(&id),
        };
        Ok(Blocks(tree.ids().map(describe).collect()))
    }

    /// A block's tip and its parent.
    fn lookup(&mut self, hash: BlockHash, node: &Bitcoind) -> Result<(Tip, BlockHash)> {
        let (mut unknown, mut next) = (vec![], hash);
        while !self.known.contains_key(&next) {
            let header: Header = deserialize_hex(&node.call::<String>("getblockheader", json!([next, false]))?)?;
            next = header.prev_blockhash;
            unknown.push(header);
        }
        for header in unknown.iter().rev() {
            let parent = header.prev_blockhash;
            let tip = self.known[&parent].0.extend(header, &self.params, Timestamp::from_secs(header.time.into()))?;
            self.known.insert(tip.hash(), (tip, parent));
        }
        Ok(self.known[&hash])
    }
}

impl Blocks {
    pub fn anchor_height(&self) -> u32 {
        self.0[0].height
    }
}

impl fmt::Display for Blocks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let top = self.0.iter().map(|block| block.height).max().unwrap_or_default();
        let mut shown: Vec<_> = self.0[1..].iter().filter(|block| block.height + HEIGHTS_SHOWN > top).collect();
        shown.sort_by_key(|block| (std::cmp::Reverse(block.height), !block.on_best_chain));
        writeln!(f, "Blocks (stability is the confirmations that canisters see; o marks a rival branch)")?;
        writeln!(f, "      height  stability  hash")?;
        for Block { height, hash, stability, on_best_chain, .. } in &shown {
            writeln!(f, "  {} {height:>6}  {stability:>9}  {hash}", if *on_best_chain { "*  " } else { "| o" })?;
        }
        let hidden = self.0.len() - 1 - shown.len();
        if hidden > 0 {
            writeln!(f, "  :   {hidden} more")?;
        }
        writeln!(f, "  #   {:>6}  {:>9}  {}", self.0[0].height, "anchor", self.0[0].hash)
    }
}
