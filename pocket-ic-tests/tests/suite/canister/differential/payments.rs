//! Random transactions that are valid on top of a given block.

use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut};
use fastrand::Rng;

use super::scripts::Scripts;
use super::tree::{Ledger, enter};
use super::{Tally, mining};

const COINBASE_MATURITY: u32 = 100;
/// Payments make more coins than they spend below this many, and fewer above, so that a step stays cheap.
const USUAL_COINS: usize = 24;
/// More than one page.
const BURST: usize = 1_010;

/// The transactions of one block in the making.
pub struct Payments<'a> {
    pub rng: &'a mut Rng,
    pub scripts: &'a Scripts,
    pub tally: &'a mut Tally,
    pub height: u32,
    pub ledger: Ledger,
    pub made: Vec<Transaction>,
}

impl Payments<'_> {
    /// Takes in a transaction of another branch, if its coins are still there.
    pub fn repeat(&mut self, tx: &Transaction) {
        let spendable = self.spendable();
        if tx.input.iter().all(|input| spendable.contains(&input.previous_output)) {
            self.tally.count("transactions mined again on another branch");
            self.add(tx.clone());
        }
    }

    pub fn pay(&mut self) {
        let (mut coins, is_crowded) = (self.spendable(), self.ledger.len() > USUAL_COINS);
        self.rng.shuffle(&mut coins);
        if self.rng.u8(..3) == 0 {
            coins.sort_by_key(|coin| self.ledger[coin].height != self.height);
        }
        coins.truncate(if coins.len() > BURST / 2 { BURST } else { self.rng.usize(1..if is_crowded { 7 } else { 3 }) });
        let count = self.rng.usize(1..4);
        let payees = (0..count).map(|_| self.rng.choice(self.scripts.spendable()).unwrap().clone()).collect();
        self.spend(&coins, payees);
    }

    /// Pays one script more coins than fit in a page.
    pub fn burst(&mut self) {
        let richest = self.spendable().into_iter().max_by_key(|coin| self.ledger[coin].output.value);
        let payee = self.rng.choice(self.scripts.unsigned()).unwrap().clone();
        self.spend(richest.as_slice(), vec![payee; BURST]);
    }

    fn spend(&mut self, coins: &[OutPoint], payees: Vec<ScriptBuf>) {
        if coins.is_empty() {
            return;
        }
        let spent: Vec<_> = coins.iter().map(|coin| self.ledger[coin].output.clone()).collect();
        let mut left: u64 = spent.iter().map(|coin| coin.value.to_sat()).sum();
        left -= self.rng.u64(..=left.min(20_000));
        let mut outputs = vec![];
        for (script_pubkey, payees_after) in payees.iter().cloned().zip((0..payees.len() as u64).rev()) {
            let sats = match payees_after {
                0 => left,
                _ if self.rng.u8(..20) == 0 => 0,
                _ => self.rng.u64(..=2 * left / (payees_after + 1)),
            };
            left -= sats;
            outputs.push(TxOut { value: Amount::from_sat(sats), script_pubkey });
        }
        if let Some((script, _)) =
            self.scripts.unspendable.iter().zip([10, 50]).find(|(_, odds)| self.rng.u8(..*odds) == 0)
        {
            let script_pubkey = script.clone();
            outputs.insert(self.rng.usize(..=outputs.len()), TxOut { value: Amount::ZERO, script_pubkey });
        }
        let inputs = coins.iter().map(|&previous_output| TxIn { previous_output, ..TxIn::default() }).collect();
        let mut tx = mining::transaction(inputs, outputs);
        self.scripts.sign(&mut tx, &spent);
        self.add(tx);
    }

    fn add(&mut self, tx: Transaction) {
        self.tally.count("transactions");
        if tx.input.iter().any(|input| self.ledger[&input.previous_output].height == self.height) {
            self.tally.count("transactions that spend within their block");
        }
        enter(&mut self.ledger, &tx, self.height);
        self.made.push(tx);
    }

    fn spendable(&self) -> Vec<OutPoint> {
        let mature = self.ledger.iter().filter(|(_, c)| !c.is_coinbase || c.height + COINBASE_MATURITY <= self.height);
        mature.map(|(outpoint, _)| *outpoint).collect()
    }
}
