//! Pays from coins that anyone can spend.
//!
//! The faucet keeps no books. It asks the node for its coins each time, so no reorganisation can confuse it.

use crate::{Bitcoind, Error};
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, FeeRate, Network, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid,
};
use bitcoin::{WPubkeyHash, Witness, absolute::LockTime};
use serde_json::{Value, json};
use std::sync::PoisonError;

const OP_TRUE: [u8; 1] = [0x51];
const COINBASE_MATURITY: u32 = 100;
const REWARDS_TO_SPLIT: u32 = 10;
/// Separate coins keep payments independent: each can be replaced or reorganised away alone.
const COINS: usize = 200;
const USUAL_FEE_RATE: FeeRate = FeeRate::from_sat_per_kwu(500);
/// The least change, which is well above dust.
const MIN_CHANGE: Amount = Amount::from_sat(1_000);

pub(crate) fn address() -> Address {
    Address::p2wsh(Script::from_bytes(&OP_TRUE), Network::Regtest)
}

/// A new regtest address whose key nobody has: somewhere for a test to pay to.
pub fn throwaway_address() -> Address {
    let script = ScriptBuf::new_p2wpkh(&WPubkeyHash::hash(&fastrand::u128(..).to_le_bytes()));
    Address::from_script(&script, Network::Regtest).expect("P2WPKH has an address")
}

impl Bitcoind {
    /// On a chain of up to 100 blocks, mines up to height 111 to give the faucet 500 BTC. Paying does this by itself.
    pub fn open_faucet(&self) -> Result<(), Error> {
        let _turn = self.faucet.lock().unwrap_or_else(PoisonError::into_inner);
        let height = self.height()?;
        if height > COINBASE_MATURITY {
            return Ok(());
        }
        self.mine(COINBASE_MATURITY + REWARDS_TO_SPLIT - height)?;
        let rewards = self.free_confirmed_coins()?;
        let share = rewards.iter().map(|(_, amount)| *amount).sum::<Amount>() / COINS as u64;
        let outputs = vec![TxOut { value: share, script_pubkey: address().script_pubkey() }; COINS - 1];
        self.send(&build(&rewards, &outputs, USUAL_FEE_RATE)?)?;
        self.mine(1).map(drop)
    }

    /// Puts a payment to `address` into the mempool, as output 0, at 2 sat/vB.
    pub fn pay(&self, address: &Address, amount: Amount) -> Result<Txid, Error> {
        self.pay_many(&[TxOut { value: amount, script_pubkey: address.script_pubkey() }], USUAL_FEE_RATE)
    }

    /// Puts one transaction with these outputs, and change after them, into the mempool.
    pub fn pay_many(&self, outputs: &[TxOut], fee_rate: FeeRate) -> Result<Txid, Error> {
        self.open_faucet()?;
        let _turn = self.faucet.lock().unwrap_or_else(PoisonError::into_inner);
        self.send(&self.build_from_free_coins(outputs, fee_rate)?)
    }

    /// Builds `count` transactions like [`pay_many`](Self::pay_many)'s, each spending the change of the one before, for
    /// [`mine_only`](Self::mine_only). Nothing is sent, and their coins stay free.
    pub fn draft_chain(&self, outputs: &[TxOut], fee_rate: FeeRate, count: usize) -> Result<Vec<Transaction>, Error> {
        self.open_faucet()?;
        let (mut coins, mut chain) = (self.free_confirmed_coins()?, vec![]);
        for _ in 0..count {
            let tx = build(&coins, outputs, fee_rate)?;
            let change = (OutPoint::new(tx.compute_txid(), outputs.len() as u32), tx.output[outputs.len()].value);
            coins.splice(..tx.input.len(), [change]);
            chain.push(tx);
        }
        Ok(chain)
    }

    /// A transaction that takes back the coin behind one of the faucet's payments, for
    /// [`reorg_with`](Self::reorg_with).
    pub fn double_spend(&self, txid: Txid) -> Result<Transaction, Error> {
        let payment = self.transaction(txid)?;
        let input = payment.input.iter().find(|input| input.witness.last() == Some(&OP_TRUE));
        let coin = input.ok_or(Error::NotAFaucetPayment { txid })?.previous_output;
        let amount = self.transaction(coin.txid)?.output[coin.vout as usize].value;
        build(&[(coin, amount)], &[], USUAL_FEE_RATE)
    }

    fn build_from_free_coins(&self, outputs: &[TxOut], fee_rate: FeeRate) -> Result<Transaction, Error> {
        let mut coins = self.free_confirmed_coins()?;
        build(&coins, outputs, fee_rate).or_else(|_| {
            coins.extend(self.free_unconfirmed_coins()?);
            build(&coins, outputs, fee_rate)
        })
    }

    /// Those that the set-up split off come first, then the oldest: a reorganisation is least likely to reach them.
    fn free_confirmed_coins(&self) -> Result<Vec<(OutPoint, Amount)>, Error> {
        let height = self.height()?;
        let mut coins = self.coins(&address())?;
        coins.retain(|coin| !coin.coinbase || coin.height + COINBASE_MATURITY <= height);
        coins.sort_by_key(|coin| coin.coinbase);
        self.unspent_in_mempool(coins.iter().map(|coin| (coin.outpoint(), coin.amount)).collect())
    }

    fn free_unconfirmed_coins(&self) -> Result<Vec<(OutPoint, Amount)>, Error> {
        let (mut coins, script) = (vec![], address().script_pubkey());
        for txid in self.mempool()? {
            let outputs = (0..).zip(self.transaction(txid)?.output).filter(|(_, out)| out.script_pubkey == script);
            coins.extend(outputs.map(|(vout, out)| (OutPoint::new(txid, vout), out.value)));
        }
        self.unspent_in_mempool(coins)
    }

    fn unspent_in_mempool(&self, coins: Vec<(OutPoint, Amount)>) -> Result<Vec<(OutPoint, Amount)>, Error> {
        if coins.is_empty() {
            return Ok(coins);
        }
        let outpoints: Vec<_> = coins.iter().map(|(coin, _)| json!({ "txid": coin.txid, "vout": coin.vout })).collect();
        let spends: Vec<Value> = self.call("gettxspendingprevout", json!([outpoints]))?;
        let spent = spends.iter().filter(|spend| spend.get("spendingtxid").is_some());
        let spent: Vec<_> = spent.map(|spend| json!({ "txid": spend["txid"], "vout": spend["vout"] })).collect();
        Ok(coins.into_iter().zip(outpoints).filter(|(_, name)| !spent.contains(name)).map(|(coin, _)| coin).collect())
    }
}

/// Spends as many of `coins`, in order, as the outputs and the fee need.
fn build(coins: &[(OutPoint, Amount)], outputs: &[TxOut], fee_rate: FeeRate) -> Result<Transaction, Error> {
    let add = |a: Amount, b: Amount| a.checked_add(b).unwrap_or(Amount::MAX);
    let paid = outputs.iter().map(|out| out.value).fold(Amount::ZERO, add);
    let change = TxOut { value: Amount::ZERO, script_pubkey: address().script_pubkey() };
    let output = [outputs, &[change]].concat();
    let mut tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input: vec![], output };
    let (mut available, mut needed) = (Amount::ZERO, paid);
    for &(previous_output, amount) in coins {
        let (sequence, witness) = (Sequence::ENABLE_RBF_NO_LOCKTIME, Witness::from_slice(&[OP_TRUE]));
        tx.input.push(TxIn { previous_output, sequence, witness, ..TxIn::default() });
        available += amount;
        needed = add(paid, fee_rate.fee_vb(tx.vsize() as u64).unwrap_or(Amount::MAX));
        if available >= add(needed, MIN_CHANGE) {
            tx.output[outputs.len()].value = available - needed;
            return Ok(tx);
        }
    }
    Err(Error::FaucetShort { needed, available })
}
