use std::collections::BTreeMap;

use bitcoin::block::{Header, Version};
use bitcoin::{Amount, Block, BlockHash, OutPoint, ScriptBuf, Transaction, TxIn, TxOut};
use bitcoin::{CompactTarget, absolute::LockTime, consensus, hashes::Hash, transaction};
use ic_btc_interface::Network;
use mooring_bitcoin_canister::Rules;
use mooring_chain::Tip;
use serde_bytes::ByteBuf;

use super::{NOW, script};

pub type BlockId = usize;
pub const GENESIS: BlockId = 0;
pub const REWARD: u64 = 50_0000_0000;
/// The owner of the coinbases.
const MINER: u32 = 1_000;

/// Height, txid bytes, output index and amount.
pub type Coin = (u32, [u8; 32], u32, u64);

/// Every block that a test has mined, on whatever branch.
pub struct World {
    pub rules: Rules,
    blocks: Vec<(BlockId, Block, Tip)>,
}

impl World {
    /// Regtest with small pages, so that a few blocks make a store of several levels.
    pub fn new() -> Self {
        let mut rules = Rules::of(Network::Regtest);
        rules.page_bytes = 1024;
        Self::with_rules(rules)
    }

    /// Like a testnet: a block is easy if it comes over twenty minutes after its parent, and else has 128 times the
    /// work. The genesis block is hard.
    pub fn with_unequal_work() -> Self {
        let mut rules = Self::new().rules;
        rules.params.genesis.bits = CompactTarget::from_consensus(0x2000_ffff);
        rules.params.retarget_interval = 1_000_000.try_into().unwrap();
        Self::with_rules(rules)
    }

    pub fn with_rules(rules: Rules) -> Self {
        let genesis = Block { header: rules.params.genesis, txdata: vec![] };
        Self { blocks: vec![(GENESIS, genesis, Tip::genesis(&rules.params))], rules }
    }

    pub fn mine(&mut self, parent: BlockId, txs: Vec<Transaction>) -> BlockId {
        self.mine_after(parent, 600, [vec![self.coinbase()], txs].concat())
    }

    pub fn mine_easy(&mut self, parent: BlockId) -> BlockId {
        self.mine_after(parent, 1_201, vec![self.coinbase()])
    }

    /// Mines empty blocks, and returns them lowest first.
    pub fn extend(&mut self, mut parent: BlockId, count: usize) -> Vec<BlockId> {
        let mut next = || {
            parent = self.mine(parent, vec![]);
            parent
        };
        (0..count).map(|_| next()).collect()
    }

    /// `txdata` must start with a coinbase.
    pub fn mine_after(&mut self, parent: BlockId, seconds: u32, txdata: Vec<Transaction>) -> BlockId {
        let (tip, params) = (self.blocks[parent].2, &self.rules.params);
        let time = tip.time().to_secs() as u32 + seconds;
        let (version, prev_blockhash, bits) =
            (Version::NO_SOFT_FORK_SIGNALLING, tip.hash(), tip.required_bits(time, params));
        let mut block = Block { header: Header { version, prev_blockhash, time, bits, ..params.genesis }, txdata };
        block.header.merkle_root = block.compute_merkle_root().unwrap();
        while block.header.validate_pow(block.header.target()).is_err() {
            block.header.nonce += 1;
        }
        let tip = tip.extend(&block.header, params, NOW).unwrap();
        self.blocks.push((parent, block, tip));
        self.blocks.len() - 1
    }

    fn coinbase(&self) -> Transaction {
        let mut coinbase = payment(&[OutPoint::null()], &[(MINER, REWARD)]);
        coinbase.input[0].script_sig = (self.blocks.len() as u32).to_le_bytes().to_vec().into();
        coinbase
    }

    pub fn block(&self, id: BlockId) -> &Block {
        &self.blocks[id].1
    }

    pub fn tip(&self, id: BlockId) -> &Tip {
        &self.blocks[id].2
    }

    pub fn hash(&self, id: BlockId) -> BlockHash {
        self.tip(id).hash()
    }

    pub fn height(&self, id: BlockId) -> u32 {
        self.tip(id).height().to_u32()
    }

    pub fn parent(&self, id: BlockId) -> BlockId {
        self.blocks[id].0
    }

    pub fn reward(&self, id: BlockId) -> OutPoint {
        outpoints(&self.block(id).txdata[0])[0]
    }

    pub fn bytes(&self, id: BlockId) -> ByteBuf {
        consensus::serialize(self.block(id)).into()
    }

    pub fn header_bytes(&self, id: BlockId) -> ByteBuf {
        consensus::serialize(&self.block(id).header).into()
    }

    /// The blocks from the genesis block up to `tip`.
    pub fn branch(&self, tip: BlockId) -> Vec<BlockId> {
        let mut branch: Vec<_> =
            std::iter::successors(Some(tip), |&id| (id != GENESIS).then(|| self.parent(id))).collect();
        branch.reverse();
        branch
    }

    /// Replays a branch on a plain map.
    pub fn ledger(&self, tip: BlockId) -> Ledger {
        let mut ledger = Ledger::default();
        for id in self.branch(tip) {
            let mut rates = Vec::new();
            for tx in &self.block(id).txdata {
                let spend =
                    |input: &TxIn| ledger.utxos.remove(&input.previous_output).map(|(_, out)| out.value.to_sat());
                let funds: Option<u64> = tx.input.iter().map(spend).collect::<Vec<_>>().into_iter().sum();
                let fee =
                    funds.and_then(|funds| funds.checked_sub(tx.output.iter().map(|out| out.value.to_sat()).sum()));
                rates.extend(fee.map(|fee| 1_000 * fee / tx.vsize() as u64));
                let txid = tx.compute_txid();
                for (vout, out) in (0..).zip(&tx.output) {
                    if !out.script_pubkey.is_op_return() && out.script_pubkey.len() <= 10_000 {
                        ledger.utxos.insert(OutPoint::new(txid, vout), (self.height(id), out.clone()));
                    }
                }
            }
            ledger.fee_rates.push(rates);
        }
        ledger
    }
}

#[derive(Default)]
pub struct Ledger {
    /// Each with its height.
    pub utxos: BTreeMap<OutPoint, (u32, TxOut)>,
    /// For each block.
    fee_rates: Vec<Vec<u64>>,
}

impl Ledger {
    /// In the order in which the canister lists them.
    pub fn coins(&self, owner: u32) -> Vec<Coin> {
        let script: ScriptBuf = script(owner);
        let owned = self.utxos.iter().filter(|(_, (_, out))| out.script_pubkey == script);
        let mut coins: Vec<Coin> =
            owned.map(|(at, (height, out))| (*height, at.txid.to_byte_array(), at.vout, out.value.to_sat())).collect();
        coins.sort_by_key(|&(height, txid, vout, _)| (std::cmp::Reverse(height), txid, vout));
        coins
    }

    pub fn fee_percentiles(&self) -> Vec<u64> {
        let mut rates: Vec<u64> = self.fee_rates.iter().rev().flatten().copied().take(10_000).collect();
        rates.sort_unstable();
        // The least rate that at least p percent of the rates do not exceed.
        (0..=100)
            .filter_map(|p| (1..=rates.len()).find(|rank| 100 * rank >= p * rates.len()))
            .map(|rank| rates[rank - 1])
            .collect()
    }
}

/// Pays amounts to numbered owners.
pub fn payment(inputs: &[OutPoint], outputs: &[(u32, u64)]) -> Transaction {
    let output =
        |&(owner, amount): &(u32, u64)| TxOut { value: Amount::from_sat(amount), script_pubkey: script(owner) };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: LockTime::ZERO,
        input: inputs.iter().map(|&previous_output| TxIn { previous_output, ..TxIn::default() }).collect(),
        output: outputs.iter().map(output).collect(),
    }
}

pub fn outpoints(tx: &Transaction) -> Vec<OutPoint> {
    let txid = tx.compute_txid();
    (0..tx.output.len() as u32).map(|vout| OutPoint::new(txid, vout)).collect()
}
