//! Regtest chains made to order, with `rust-bitcoin` alone.

use bitcoin::{
    Amount, Block, BlockHash, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut, Txid, Witness,
    absolute::LockTime,
    block::Header,
    consensus::{deserialize, serialize},
    constants::genesis_block,
    hashes::Hash,
    p2p::message::{NetworkMessage, RawNetworkMessage},
    transaction::Version,
};
use bytes::Bytes;
use std::collections::HashMap;

pub const ENVELOPE_BYTES: usize = 24;

/// One branch from genesis, and the blocks of it and of branches that it has left.
#[derive(Clone)]
pub struct Chain {
    pub network: Network,
    pub headers: Vec<Header>,
    heights: HashMap<BlockHash, usize>,
    /// As `block` messages.
    frames: HashMap<BlockHash, Bytes>,
    /// Makes this branch differ from its rivals.
    salt: u32,
}

impl Chain {
    pub fn regtest() -> Self {
        Self::of_headers(Network::Regtest, [genesis_block(Network::Regtest).header])
    }

    pub fn of_headers(network: Network, headers: impl IntoIterator<Item = Header>) -> Self {
        let mut chain = Self { network, headers: Vec::new(), heights: HashMap::new(), frames: HashMap::new(), salt: 0 };
        headers.into_iter().for_each(|header| chain.push(header));
        chain
    }

    pub fn height(&self) -> usize {
        self.headers.len() - 1
    }

    pub fn hash(&self, height: usize) -> BlockHash {
        self.headers[height].block_hash()
    }

    pub fn tip(&self) -> BlockHash {
        self.hash(self.height())
    }

    pub fn height_of(&self, hash: &BlockHash) -> Option<usize> {
        self.heights.get(hash).copied()
    }

    pub fn frame(&self, hash: &BlockHash) -> Option<Bytes> {
        self.frames.get(hash).cloned()
    }

    pub fn bytes(&self, hash: &BlockHash) -> Bytes {
        self.frames[hash].slice(ENVELOPE_BYTES..)
    }

    pub fn block(&self, hash: &BlockHash) -> Block {
        deserialize(&self.bytes(hash)).unwrap()
    }

    /// The same chain up to `height`, to be grown differently.
    pub fn fork(&self, height: usize, salt: u32) -> Self {
        let headers = self.headers[..=height].iter().copied();
        Self { frames: self.frames.clone(), salt, ..Self::of_headers(self.network, headers) }
    }

    /// Adds blocks of three transactions: an odd number, so that they can be mutated.
    pub fn grow(self, blocks: usize) -> Self {
        self.grow_with(blocks, &[transaction(0, 8), transaction(1, 8)])
    }

    pub fn grow_with(mut self, blocks: usize, transactions: &[Transaction]) -> Self {
        for _ in 0..blocks {
            let mut coinbase = transaction(0, 0);
            let tag = [self.salt.to_le_bytes(), (self.headers.len() as u32).to_le_bytes()].concat();
            let witness = Witness::from_slice(&[[0; 32]]);
            coinbase.input = vec![TxIn { script_sig: tag.into(), witness, ..TxIn::default() }];
            let mut block = Block { header: self.headers[0], txdata: [&[coinbase], transactions].concat() };
            let commitment = Block::compute_witness_commitment(&block.witness_root().unwrap(), &[0; 32]);
            let script = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed][..], commitment.as_byte_array()].concat();
            block.txdata[0].output[0].script_pubkey = script.into();
            block.header = mine(&self.headers[self.height()], block.compute_merkle_root().unwrap());
            self.push(block.header);
            self.frames.insert(block.block_hash(), frame(self.network, NetworkMessage::Block(block)));
        }
        self
    }

    /// Adds headers that have no blocks.
    pub fn grow_headers(mut self, count: usize) -> Self {
        for _ in 0..count {
            self.push(mine(&self.headers[self.height()], salted_root(self.salt)));
        }
        self
    }

    fn push(&mut self, header: Header) {
        self.heights.insert(header.block_hash(), self.headers.len());
        self.headers.push(header);
    }
}

pub fn salted_root(salt: u32) -> TxMerkleNode {
    let mut root = [0; 32];
    root[..4].copy_from_slice(&salt.to_le_bytes());
    TxMerkleNode::from_byte_array(root)
}

pub fn mine(parent: &Header, merkle_root: TxMerkleNode) -> Header {
    solve(Header { prev_blockhash: parent.block_hash(), merkle_root, time: parent.time + 1, nonce: 0, ..*parent })
}

pub fn solve(mut header: Header) -> Header {
    while !header.target().is_met_by(header.block_hash()) {
        header.nonce += 1;
    }
    header
}

/// A transaction of about 60 bytes, and a witness of `witness_bytes` if that is not zero.
pub fn transaction(number: u32, witness_bytes: usize) -> Transaction {
    let witness = if witness_bytes == 0 { Witness::new() } else { Witness::from_slice(&[vec![1; witness_bytes]]) };
    let previous_output = OutPoint::new(Txid::from_byte_array([1; 32]), number);
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn { previous_output, witness, ..TxIn::default() }],
        output: vec![TxOut { value: Amount::ONE_SAT, script_pubkey: ScriptBuf::from(vec![0x51]) }],
    }
}

pub fn frame(network: Network, message: NetworkMessage) -> Bytes {
    serialize(&RawNetworkMessage::new(network.magic(), message)).into()
}
