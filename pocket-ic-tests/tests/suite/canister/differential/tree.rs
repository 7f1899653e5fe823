//! Every block that a run has mined, and the paper's definition of confirmations over them.

use bitcoin::{Block, Network, OutPoint, Transaction, TxOut, block::Header, constants::genesis_block};
use std::collections::BTreeMap;

use crate::canister::mining;

pub type BlockId = usize;
pub type Ledger = BTreeMap<OutPoint, Coin>;

/// Blocks older than this many are too deep for any fork or filter, so their contents go.
const BLOCKS_KEPT: usize = 400;
/// The blocks below these lead every rival by more than any filter asks.
const BLOCKS_JUDGED: usize = 40;

#[derive(Clone)]
pub struct Coin {
    pub output: TxOut,
    pub height: u32,
    pub is_coinbase: bool,
}

pub struct Node {
    pub header: Header,
    pub height: u32,
    pub parent: BlockId,
    children: Vec<BlockId>,
    pub payments: Vec<Transaction>,
    /// The coins with this block as the tip.
    pub ledger: Ledger,
}

pub struct Tree {
    pub nodes: Vec<Node>,
    /// The best chain, by height.
    pub best: Vec<BlockId>,
    at_height: BTreeMap<u32, Vec<BlockId>>,
}

impl Tree {
    pub fn new() -> Self {
        let header = genesis_block(Network::Regtest).header;
        let genesis = Node { header, height: 0, parent: 0, children: vec![], payments: vec![], ledger: Ledger::new() };
        Self { nodes: vec![genesis], best: vec![0], at_height: BTreeMap::from([(0, vec![0])]) }
    }

    pub fn height(&self) -> u32 {
        self.best.len() as u32 - 1
    }

    pub fn tip(&self) -> BlockId {
        self.best[self.best.len() - 1]
    }

    pub fn mine(&mut self, parent: BlockId, reward: TxOut, payments: Vec<Transaction>) -> (BlockId, Block) {
        let (id, height) = (self.nodes.len(), self.nodes[parent].height + 1);
        let coinbase = mining::coinbase(height, id as u64, vec![reward]);
        let block = mining::mine(&self.nodes[parent].header, [vec![coinbase], payments.clone()].concat());
        let mut ledger = self.nodes[parent].ledger.clone();
        block.txdata.iter().for_each(|tx| enter(&mut ledger, tx, height));
        self.nodes.push(Node { header: block.header, height, parent, children: vec![], payments, ledger });
        self.nodes[parent].children.push(id);
        self.at_height.entry(height).or_default().push(id);
        if let Some(old) = id.checked_sub(BLOCKS_KEPT) {
            (self.nodes[old].ledger, self.nodes[old].payments) = Default::default();
        }
        if height > self.height() {
            let branch = self.off_best_chain(id);
            self.best.truncate(height as usize + 1 - branch.len());
            self.best.extend(branch.iter().rev());
        }
        (id, block)
    }

    /// How many blocks the best chain loses if a branch through `block` overtakes it.
    pub fn reorg_depth(&self, block: BlockId) -> u32 {
        self.height() - (self.nodes[block].height - self.off_best_chain(block).len() as u32)
    }

    /// The tips of abandoned branches that would undo at most `depth` blocks by overtaking.
    pub fn abandoned_tips(&self, depth: u32) -> Vec<BlockId> {
        let recent = self.at_height.range(self.height() - depth..self.height()).flat_map(|(_, ids)| ids).copied();
        recent.filter(|&id| self.nodes[id].children.is_empty() && self.reorg_depth(id) <= depth).collect()
    }

    /// The last block of the best chain up to which all blocks are `c`-stable.
    pub fn confirmed_tip(&self, c: u32) -> BlockId {
        let recent = &self.best[self.best.len().saturating_sub(BLOCKS_JUDGED)..];
        *recent.iter().take_while(|&&id| self.is_stable(id, c)).last().expect("no fork is contested for that long")
    }

    /// The paper's definition, word for word.
    fn is_stable(&self, block: BlockId, c: u32) -> bool {
        let mut rivals = self.at_height[&self.nodes[block].height].iter().filter(|&&rival| rival != block);
        let depth = self.depth(block);
        depth >= c && rivals.all(|&rival| depth >= self.depth(rival) + c)
    }

    fn depth(&self, block: BlockId) -> u32 {
        1 + self.nodes[block].children.iter().map(|&child| self.depth(child)).max().unwrap_or(0)
    }

    fn off_best_chain(&self, block: BlockId) -> Vec<BlockId> {
        let ancestors = std::iter::successors(Some(block), |&id| Some(self.nodes[id].parent));
        ancestors.take_while(|&id| self.best.get(self.nodes[id].height as usize) != Some(&id)).collect()
    }
}

pub fn enter(ledger: &mut Ledger, tx: &Transaction, height: u32) {
    for input in &tx.input {
        ledger.remove(&input.previous_output);
    }
    let (txid, is_coinbase) = (tx.compute_txid(), tx.is_coinbase());
    for (vout, output) in (0..).zip(&tx.output) {
        if !output.script_pubkey.is_op_return() && output.script_pubkey.len() <= 10_000 {
            ledger.insert(OutPoint::new(txid, vout), Coin { output: output.clone(), height, is_coinbase });
        }
    }
}
