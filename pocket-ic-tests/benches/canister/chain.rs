//! A seeded regtest chain shaped like mainnet, and the ledger that it must produce.
//!
//! The baseline's figures belong to the chain of seed 1, so the order of the random draws must not change.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{
    Amount, Block, Network, OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid, Witness, absolute::LockTime,
    block::Header, consensus, constants::genesis_block, script::Builder, transaction::Version,
};
use std::{collections::HashMap, ops::Range};

const START_TIME: u32 = 1_700_000_000;
/// The canister's clock starts after every block, so that it never has to jump.
pub const CLOCK_START: u64 = START_TIME as u64 + 10_000_000;
/// UTXO counts of the addresses whose requests are priced. Their coins are never spent.
pub const PROBE_SIZES: [usize; 5] = [1, 50, 200, 1_000, 10_000];
const PRELOAD_TXS_PER_BLOCK: usize = 6_000;
const RECENT_COINS: usize = 500_000;

pub struct Coin {
    pub outpoint: OutPoint,
    pub output: TxOut,
    pub height: u32,
    pub spent_at: Option<u32>,
    pinned: bool,
}

pub struct Mined {
    pub header: Header,
    pub hash: [u8; 32],
    pub bytes: Vec<u8>,
}

impl Mined {
    fn new(block: &Block) -> Self {
        Self { header: block.header, hash: block.block_hash().to_byte_array(), bytes: consensus::serialize(block) }
    }
}

pub struct Chain {
    rng: fastrand::Rng,
    witnesses: bool,
    pub blocks: Vec<Mined>,
    pub coins: Vec<Coin>,
    pub probes: Vec<ScriptBuf>,
}

impl Chain {
    pub fn new(seed: u64, witnesses: bool) -> Self {
        let blocks = vec![Mined::new(&genesis_block(Network::Regtest))];
        let mut chain = Self { rng: fastrand::Rng::with_seed(seed), witnesses, blocks, coins: vec![], probes: vec![] };
        chain.probes = PROBE_SIZES.map(|_| chain.fresh_script()).to_vec();
        chain
    }

    pub fn height(&self) -> u32 {
        self.blocks.len() as u32 - 1
    }

    fn tip(&self) -> Header {
        self.blocks[self.height() as usize].header
    }

    pub fn unspent(&self) -> usize {
        self.coins.iter().filter(|coin| coin.spent_at.is_none()).count()
    }

    /// Mines `utxos` coins, two to a transaction and about three to an address.
    pub fn preload(&mut self, utxos: usize) {
        let mut scripts: Vec<(ScriptBuf, bool)> = vec![];
        for _ in 0..utxos - PROBE_SIZES.iter().sum::<usize>() {
            let reuse = !scripts.is_empty() && self.rng.u8(..100) < 68;
            let script = if reuse { scripts[self.rng.usize(..scripts.len())].0.clone() } else { self.fresh_script() };
            scripts.push((script, false));
        }
        for (probe, size) in self.probes.iter().zip(PROBE_SIZES) {
            scripts.extend(std::iter::repeat_n((probe.clone(), true), size));
        }
        self.rng.shuffle(&mut scripts);

        let mut change = self.coins.len();
        self.mine(Amount::MAX_MONEY, |_| vec![]);
        for batch in scripts.chunks(2 * PRELOAD_TXS_PER_BLOCK) {
            self.mine(Amount::ONE_BTC, |chain| batch.chunks(2).map(|payees| chain.pay(&mut change, payees)).collect());
        }
    }

    fn pay(&mut self, change: &mut usize, payees: &[(ScriptBuf, bool)]) -> Transaction {
        let (previous_output, funds) = self.spend(*change);
        let mut output: Vec<TxOut> = payees
            .iter()
            .map(|(script, _)| TxOut {
                value: Amount::from_sat(self.rng.u64(546..20_000_000)),
                script_pubkey: script.clone(),
            })
            .collect();
        let value = funds - output.iter().map(|out| out.value).sum() - Amount::from_sat(self.rng.u64(150..5_000));
        output.push(TxOut { value, script_pubkey: self.fresh_script() });
        let input = vec![TxIn { previous_output, ..TxIn::default() }];
        let first = self.coins.len();
        let tx = self.transact(input, output);
        self.coins[first..].iter_mut().zip(payees).for_each(|(coin, (_, pinned))| coin.pinned = *pinned);
        *change = self.coins.len() - 1;
        tx
    }

    /// Mines a real block's transactions again, spending this chain's coins.
    pub fn mine_like(&mut self, template: &[Transaction]) {
        let mut uses: HashMap<&Script, u32> = HashMap::new();
        template.iter().flat_map(|tx| &tx.output).for_each(|out| *uses.entry(&out.script_pubkey).or_default() += 1);
        let salt = self.rng.u64(..);
        self.mine(Amount::ONE_BTC, |chain| {
            let earlier = chain.coins.len();
            let mut renamed: HashMap<OutPoint, usize> = HashMap::new();
            let mut txs = vec![];
            for original in template {
                let mut tx = Transaction { lock_time: LockTime::ZERO, ..original.clone() };
                let mut funds = Amount::ZERO;
                for input in &mut tx.input {
                    let coin = renamed.remove(&input.previous_output).unwrap_or_else(|| chain.pick_coin(earlier));
                    let (outpoint, value) = chain.spend(coin);
                    input.previous_output = outpoint;
                    funds += value;
                }
                let fee = Amount::from_sat(chain.rng.u64(1..60) * tx.vsize() as u64).min(funds / 10);
                let spendable = tx.output.iter().filter(|out| !out.script_pubkey.is_op_return()).count();
                let share = (funds - fee) / spendable.max(1) as u64;
                for out in tx.output.iter_mut().filter(|out| !out.script_pubkey.is_op_return()) {
                    // Busy addresses, and a quarter of the rest, come back in later blocks.
                    let recurs = uses[out.script_pubkey.as_script()] >= 10 || digest(&out.script_pubkey, 0)[0] < 64;
                    *out = TxOut {
                        value: share,
                        script_pubkey: readdress(&out.script_pubkey, if recurs { 1 } else { salt }),
                    };
                }
                tx.output
                    .iter_mut()
                    .filter(|out| out.script_pubkey.is_op_return())
                    .for_each(|out| out.value = Amount::ZERO);
                let (first, txid) = (chain.record(&tx), original.compute_txid());
                renamed
                    .extend((first..chain.coins.len()).map(|i| (OutPoint::new(txid, chain.coins[i].outpoint.vout), i)));
                txs.push(tx);
            }
            txs
        });
    }

    /// Mines one transaction that pays these scripts, and returns its coins.
    pub fn mine_payment(&mut self, payees: impl Iterator<Item = ScriptBuf>) -> Range<usize> {
        let mut output: Vec<_> = payees.map(|script_pubkey| TxOut { value: Amount::ZERO, script_pubkey }).collect();
        let first = self.coins.len();
        let coins = first..first + output.len();
        let recent = (0..first).rev().filter(|&coin| self.coins[coin].spent_at.is_none()).take(RECENT_COINS);
        let source = recent.filter(|&coin| !self.coins[coin].pinned).max_by_key(|&coin| self.coins[coin].output.value);
        self.mine(Amount::ONE_BTC, |chain| {
            let (previous_output, funds) = chain.spend(source.expect("every block has a reward"));
            let share = funds / (output.len() as u64 + 1);
            output.iter_mut().for_each(|out| out.value = share);
            vec![chain.transact(vec![TxIn { previous_output, ..TxIn::default() }], output)]
        });
        coins
    }

    /// Mines one transaction that spends these coins.
    pub fn mine_sweep(&mut self, coins: impl Iterator<Item = usize>) {
        self.mine(Amount::ONE_BTC, |chain| {
            let (outpoints, values): (Vec<_>, Vec<_>) = coins.map(|coin| chain.spend(coin)).unzip();
            let input = outpoints.into_iter().map(|previous_output| TxIn { previous_output, ..TxIn::default() });
            let output = vec![TxOut { value: values.into_iter().sum(), script_pubkey: chain.fresh_script() }];
            vec![chain.transact(input.collect(), output)]
        });
    }

    fn transact(&mut self, input: Vec<TxIn>, output: Vec<TxOut>) -> Transaction {
        let tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
        self.record(&tx);
        tx
    }

    pub fn mine_empty(&mut self) {
        self.mine(Amount::ONE_BTC, |_| vec![]);
    }

    pub fn rewind(&mut self, blocks: u32) {
        let height = self.height() - blocks;
        self.blocks.truncate(height as usize + 1);
        self.coins.retain(|coin| coin.height <= height);
        self.coins.iter_mut().for_each(|coin| coin.spent_at = coin.spent_at.filter(|at| *at <= height));
    }

    fn mine(&mut self, reward: Amount, fill: impl FnOnce(&mut Self) -> Vec<Transaction>) {
        let height = self.height() + 1;
        let txs = fill(self);
        let script_sig =
            Builder::new().push_int(height.into()).push_slice(self.rng.u64(..).to_le_bytes()).into_script();
        let input = vec![TxIn { script_sig, witness: Witness::from_slice(&[[0; 32]]), ..TxIn::default() }];
        let output = vec![TxOut { value: reward, script_pubkey: self.fresh_script() }];
        let coinbase = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
        let version = bitcoin::block::Version::NO_SOFT_FORK_SIGNALLING;
        let header =
            Header { version, prev_blockhash: self.tip().block_hash(), time: START_TIME + 600 * height, ..self.tip() };
        let mut block = Block { header, txdata: [vec![coinbase], txs].concat() };

        let commitment = Block::compute_witness_commitment(&block.witness_root().expect("has a coinbase"), &[0; 32]);
        let script = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed][..], commitment.as_byte_array()].concat();
        block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey: script.into() });
        self.record(&block.txdata[0]);
        if !self.witnesses {
            block.txdata.iter_mut().flat_map(|tx| &mut tx.input).for_each(|input| input.witness.clear());
        }
        block.header.merkle_root = block.compute_merkle_root().expect("has a coinbase");
        while block.header.validate_pow(block.header.target()).is_err() {
            block.header.nonce += 1;
        }
        self.blocks.push(Mined::new(&block));
    }

    /// Adds the outputs to the ledger and returns the index of the first.
    fn record(&mut self, tx: &Transaction) -> usize {
        let (first, txid, height): (usize, Txid, u32) = (self.coins.len(), tx.compute_txid(), self.height() + 1);
        for (vout, output) in (0..).zip(&tx.output).filter(|(_, out)| !out.script_pubkey.is_op_return()) {
            let outpoint = OutPoint::new(txid, vout);
            self.coins.push(Coin { outpoint, output: output.clone(), height, spent_at: None, pinned: false });
        }
        first
    }

    fn spend(&mut self, coin: usize) -> (OutPoint, Amount) {
        self.coins[coin].spent_at = Some(self.height() + 1);
        (self.coins[coin].outpoint, self.coins[coin].output.value)
    }

    /// Two spends in three take a recent coin; the others take any.
    fn pick_coin(&mut self, before: usize) -> usize {
        let from = if self.rng.u8(..3) < 2 { before.saturating_sub(RECENT_COINS) } else { 0 };
        loop {
            let i = self.rng.usize(from..before);
            if self.coins[i].spent_at.is_none() && !self.coins[i].pinned {
                return i;
            }
        }
    }

    fn fresh_script(&mut self) -> ScriptBuf {
        random_script(&mut self.rng)
    }
}

/// A script for a new key, of a kind chosen by its share of mainnet's coins.
pub fn random_script(rng: &mut fastrand::Rng) -> ScriptBuf {
    let (prefix, len, suffix): (&[u8], usize, &[u8]) = match rng.u8(..100) {
        0..28 => (&[0x76, 0xa9, 20], 20, &[0x88, 0xac]),
        28..40 => (&[0xa9, 20], 20, &[0x87]),
        40..69 => (&[0, 20], 20, &[]),
        69..71 => (&[0, 32], 32, &[]),
        _ => (&[0x51, 32], 32, &[]),
    };
    let payload: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
    [prefix, &payload, suffix].concat().into()
}

fn digest(script: &Script, salt: u64) -> [u8; 32] {
    sha256::Hash::hash(&[script.as_bytes(), &salt.to_le_bytes()].concat()).to_byte_array()
}

/// The same kind of script for another key.
fn readdress(script: &Script, salt: u64) -> ScriptBuf {
    let payload = match script {
        s if s.is_p2pkh() => 3..23,
        s if s.is_p2sh() || s.is_p2wpkh() => 2..22,
        s if s.is_p2wsh() || s.is_p2tr() => 2..34,
        _ => 0..0,
    };
    let mut bytes = script.to_bytes();
    bytes[payload.clone()].copy_from_slice(&digest(script, salt)[..payload.len()]);
    bytes.into()
}
