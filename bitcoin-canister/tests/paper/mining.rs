//! Branches of a chain on which blocks can differ in work.

use bitcoin::block::{Header, Version};
use bitcoin::{Address, Amount, Block, CompactTarget, OutPoint, Script, Transaction, TxIn, TxOut, Txid};
use bitcoin::{absolute::LockTime, consensus, transaction};
use ic_btc_interface::Network;
use mooring_bitcoin_canister::Rules;
use mooring_chain::{Params, Timestamp, Tip};
use serde_bytes::ByteBuf;

/// Later than every block.
pub const NOW: Timestamp = Timestamp::from_secs(2_000_000_000);

/// Mainnet's rules for finality, on a chain that has easy blocks as a testnet does.
pub fn rules() -> Rules {
    let mut rules = Rules::of(Network::Regtest);
    rules.params.genesis.bits = CompactTarget::from_consensus(0x201f_ffff);
    rules.depth_margin = Rules::of(Network::Mainnet).depth_margin;
    rules.page_bytes = 1024;
    rules
}

/// A hard block has four times the work of an easy one.
#[derive(Clone, Copy, Debug)]
pub enum Difficulty {
    Hard,
    Easy,
}

#[derive(Clone, Copy, Debug)]
pub enum Miner {
    Honest,
    Attacker,
}

impl Miner {
    pub fn address(self) -> Address {
        Address::p2wsh(Script::from_bytes(&[self as u8]), bitcoin::Network::Regtest)
    }
}

#[derive(Clone)]
pub struct Mined {
    pub tip: Tip,
    pub header: ByteBuf,
    pub bytes: ByteBuf,
    /// A payment to the miner out of a coin that is not its own, which the canister cannot tell from a sound one.
    pub payment: Txid,
}

/// The blocks that one miner has put on top of a common block.
pub struct Branch {
    miner: Miner,
    params: Params,
    base: Tip,
    pub blocks: Vec<Mined>,
}

impl Branch {
    pub fn new(miner: Miner, base: Tip) -> Self {
        Self { miner, params: rules().params, base, blocks: vec![] }
    }

    pub fn of_hard_blocks(miner: Miner, base: Tip, count: usize) -> Self {
        let mut branch = Self::new(miner, base);
        (0..count).for_each(|_| branch.mine(Difficulty::Hard));
        branch
    }

    pub fn from_genesis(count: usize) -> Self {
        Self::of_hard_blocks(Miner::Honest, Tip::genesis(&rules().params), count)
    }

    pub fn tip(&self) -> Tip {
        self.blocks.last().map_or(self.base, |block| block.tip)
    }

    pub fn mine(&mut self, difficulty: Difficulty) {
        let parent = self.tip();
        let mut coinbase = self.paying_the_miner(OutPoint::null());
        coinbase.input[0].script_sig = parent.height().to_u32().to_le_bytes().to_vec().into();
        let payment = self.paying_the_miner(OutPoint::new(Txid::from_raw_hash(parent.hash().to_raw_hash()), 0));
        let gap = match difficulty {
            Difficulty::Hard => 600,
            Difficulty::Easy => 1_201,
        };
        let time = parent.time().to_secs() as u32 + gap;
        let (prev_blockhash, bits) = (parent.hash(), parent.required_bits(time, &self.params));
        let header = Header { version: Version::TWO, prev_blockhash, time, bits, ..self.params.genesis };
        let mut block = Block { header, txdata: vec![coinbase, payment] };
        block.header.merkle_root = block.compute_merkle_root().unwrap();
        while block.header.validate_pow(block.header.target()).is_err() {
            block.header.nonce += 1;
        }
        self.blocks.push(Mined {
            tip: parent.extend(&block.header, &self.params, NOW).unwrap(),
            header: consensus::serialize(&block.header).into(),
            bytes: consensus::serialize(&block).into(),
            payment: block.txdata[1].compute_txid(),
        });
    }

    fn paying_the_miner(&self, previous_output: OutPoint) -> Transaction {
        Transaction {
            version: transaction::Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn { previous_output, ..TxIn::default() }],
            output: vec![TxOut { value: Amount::ONE_BTC, script_pubkey: self.miner.address().script_pubkey() }],
        }
    }
}
