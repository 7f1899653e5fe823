//! A tree of blocks, in which the longest branch wins and the first seen wins a tie.

use std::collections::BTreeMap;

use bitcoin::block::Header;
use bitcoin::constants::genesis_block;
use bitcoin::{Block, BlockHash, OutPoint, Transaction, TxOut, Txid};

pub(super) type Coins = BTreeMap<OutPoint, (TxOut, u32)>;

pub(super) struct Node {
    pub header: Header,
    pub hash: BlockHash,
    pub height: u32,
    pub transactions: Vec<(Txid, Transaction)>,
    parent: Option<usize>,
}

pub(super) struct Chain {
    /// Each after its parent.
    pub nodes: Vec<Node>,
    pub tip: usize,
    pub mempool: Vec<Transaction>,
    /// How many deposits have been made up, which keeps their txids apart.
    pub deposits: u32,
}

impl Chain {
    pub fn new() -> Self {
        let header = genesis_block(bitcoin::Network::Regtest).header;
        let genesis = Node { header, hash: header.block_hash(), height: 0, transactions: vec![], parent: None };
        Self { nodes: vec![genesis], tip: 0, mempool: vec![], deposits: 0 }
    }

    pub fn find(&self, hash: BlockHash) -> Option<usize> {
        self.nodes.iter().rposition(|node| node.hash == hash)
    }

    pub fn add(&mut self, block: Block) -> usize {
        let parent = self.find(block.header.prev_blockhash).expect("a block comes after its parent");
        let (height, transactions) =
            (self.nodes[parent].height + 1, block.txdata.into_iter().map(|tx| (tx.compute_txid(), tx)));
        let (header, hash) = (block.header, block.header.block_hash());
        self.nodes.push(Node { header, hash, height, transactions: transactions.collect(), parent: Some(parent) });
        if height > self.nodes[self.tip].height {
            self.tip = self.nodes.len() - 1;
        }
        self.nodes.len() - 1
    }

    pub fn extend(&mut self, parent: usize, txdata: Vec<Transaction>) -> usize {
        let header =
            Header { prev_blockhash: self.nodes[parent].hash, nonce: self.nodes.len() as u32, ..self.nodes[0].header };
        self.add(Block { header, txdata })
    }

    /// The nodes from genesis to `last`, by height.
    pub fn branch(&self, last: usize) -> Vec<usize> {
        let mut branch: Vec<usize> = std::iter::successors(Some(last), |&node| self.nodes[node].parent).collect();
        branch.reverse();
        branch
    }

    /// The newest block up to `tip` such that it and all before it lead every rival at their height by `confirmations`.
    pub fn confirmed(&self, tip: usize, confirmations: u32) -> usize {
        let branch = self.branch(tip);
        let mut depths = vec![1; self.nodes.len()];
        let mut rivals = vec![0; branch.len()];
        for (index, node) in self.nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent {
                depths[parent] = depths[parent].max(depths[index] + 1);
            }
            if branch.get(node.height as usize).is_some_and(|&main| main != index) {
                rivals[node.height as usize] = depths[index].max(rivals[node.height as usize]);
            }
        }
        let leads =
            |height: &usize| confirmations == 0 || (branch.len() - height) as u32 >= rivals[*height] + confirmations;
        branch[(0..branch.len()).take_while(leads).last().unwrap_or(0)]
    }

    /// The unspent outputs as of `last` that are `wanted`, with their heights.
    pub fn coins(&self, last: usize, wanted: impl Fn(&TxOut) -> bool) -> Coins {
        let mut coins = Coins::new();
        for node in self.branch(last).into_iter().map(|node| &self.nodes[node]) {
            node.transactions.iter().for_each(|(txid, tx)| apply(&mut coins, *txid, tx, node.height, &wanted));
        }
        coins
    }
}

pub(super) fn apply(
    coins: &mut Coins,
    txid: Txid,
    transaction: &Transaction,
    height: u32,
    wanted: impl Fn(&TxOut) -> bool,
) {
    for input in &transaction.input {
        coins.remove(&input.previous_output);
    }
    let outputs = transaction.output.iter().zip(0..).filter(|(output, _)| wanted(output));
    coins.extend(outputs.map(|(output, vout)| (OutPoint::new(txid, vout), (output.clone(), height))));
}
