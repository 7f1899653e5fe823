//! What one block does to the UTXO set. It is worked out by reading alone, over as many messages as that takes, and
//! written in one.

use std::ops::Range;

use bitcoin::{Txid, hashes::Hash};
use mooring_chain::block::Block;

use super::finder::{Finder, Found, Lookup};
use super::order::sorted_indices;
use super::records::{Coin, Spenders, TxidBytes, write_balance_change};
use super::{Retention, ScriptKey, Serial};
use crate::table::{Batch, compare};

const LOOKUPS_PER_STEP: usize = 64;

struct Transaction {
    txid: TxidBytes,
    vsize: u64,
    outputs: Range<usize>,
    /// The sum of the inputs found so far. `None` for the coinbase, and once an input is missing.
    funds: Option<u64>,
    paid: u64,
}

struct Output {
    amount: u64,
    script: ScriptKey,
    /// False if it is unspendable or spent in this block.
    remains: bool,
}

/// An outpoint that the block takes out of the set.
#[derive(Clone, Copy)]
struct Claim {
    txid: TxidBytes,
    vout: u32,
    /// The index of the transaction that spends it. `None` if a new coin overwrites it.
    spender: Option<u32>,
}

pub struct Update {
    transactions: Vec<Transaction>,
    by_txid: Vec<usize>,
    outputs: Vec<Output>,
    /// Claims on the coins of earlier blocks.
    claims: Vec<Claim>,
    claims_looked_up: usize,
    has_overwrite_claims: bool,
    /// Each with the index of its claim.
    spent: Vec<(usize, Found)>,
}

/// An update in the form in which it is written.
pub struct Batches {
    pub by_outpoint: Batch,
    pub by_script: Batch,
    /// By how many coins the set grows.
    pub growth: i64,
}

impl Update {
    /// `None` if the block has one transaction twice.
    pub fn new(block: &Block, txids: &[Txid]) -> Option<Self> {
        let count = |of: fn(&mooring_chain::block::Transaction) -> usize| block.transactions().iter().map(of).sum();
        let mut inputs = Vec::with_capacity(count(|tx| tx.inputs().len()));
        let mut outputs = Vec::with_capacity(count(|tx| tx.outputs().len()));
        let mut transactions = Vec::with_capacity(txids.len());
        for (index, (tx, txid)) in (0..).zip(block.transactions().iter().zip(txids)) {
            if index > 0 {
                let spender = Some(index);
                inputs.extend(tx.inputs().map(|input| Claim { txid: *input.txid(), vout: input.vout(), spender }));
            }
            let (first_output, mut paid) = (outputs.len(), 0u64);
            outputs.extend(tx.outputs().map(|output| {
                let amount = output.value().to_sat();
                paid = paid.saturating_add(amount);
                Output { amount, script: ScriptKey::of(output.script()), remains: !output.is_unspendable() }
            }));
            let (txid, vsize, funds) = (txid.to_byte_array(), tx.vsize() as u64, (index > 0).then_some(0));
            transactions.push(Transaction { txid, vsize, outputs: first_output..outputs.len(), funds, paid });
        }
        let by_txid = sorted_indices(&transactions, |tx| &tx.txid, |a, b| compare(&a.txid, &b.txid));
        if by_txid.windows(2).any(|pair| compare(&transactions[pair[0]].txid, &transactions[pair[1]].txid).is_eq()) {
            return None;
        }
        let (claims, spent) = (Vec::with_capacity(inputs.len()), Vec::new());
        let mut update =
            Self { transactions, by_txid, outputs, claims, claims_looked_up: 0, has_overwrite_claims: false, spent };
        update.spend_within_block(&inputs);
        Some(update)
    }

    /// Settles the inputs that spend this block's own outputs, which so never reach the store. The others become claims.
    fn spend_within_block(&mut self, inputs: &[Claim]) {
        let by_outpoint = |a: &Claim, b: &Claim| compare(&a.txid, &b.txid).then(a.vout.cmp(&b.vout));
        let mut candidates = self.by_txid.iter().copied().peekable();
        let mut previous: Option<&Claim> = None;
        for input in sorted_indices(inputs, |input| &input.txid, by_outpoint).into_iter().map(|index| &inputs[index]) {
            let spender = input.spender.expect("an input has a spender") as usize;
            if previous.replace(input).is_some_and(|previous| by_outpoint(previous, input).is_eq()) {
                self.transactions[spender].credit(None);
                continue;
            }
            let order = |tx: usize| compare(&self.transactions[tx].txid, &input.txid);
            while candidates.next_if(|&tx| order(tx).is_lt()).is_some() {}
            let Some(&source) = candidates.peek().filter(|&&tx| tx < spender && order(tx).is_eq()) else {
                self.claims.push(*input);
                continue;
            };
            let output = self.outputs[self.transactions[source].outputs.clone()].get_mut(input.vout as usize);
            let amount = output.and_then(|output| std::mem::take(&mut output.remains).then_some(output.amount));
            self.transactions[spender].credit(amount);
        }
        self.spent.reserve_exact(self.claims.len());
    }

    /// Looks up a few more claims in the view of the block's parent. Returns whether any remain.
    pub fn look_up_some(&mut self, finder: &mut Finder) -> bool {
        let end = self.claims.len().min(self.claims_looked_up + LOOKUPS_PER_STEP);
        for index in self.claims_looked_up..end {
            let claim = &self.claims[index];
            let found =
                if let Lookup::Unspent(found) = finder.look_up(&claim.txid, claim.vout) { Some(found) } else { None };
            if let Some(spender) = claim.spender {
                self.transactions[spender as usize].credit(found.as_ref().map(|coin| coin.amount));
            }
            if let Some(found) = found {
                self.spent.push((index, found));
            }
        }
        self.claims_looked_up = end;
        if end == self.claims.len() && !self.has_overwrite_claims {
            self.claim_overwritten_coins();
        }
        self.claims_looked_up < self.claims.len()
    }

    /// A coinbase can repeat an earlier one, as two did before BIP30, and then replaces its coins. Another transaction
    /// that is repeated finds its inputs gone.
    fn claim_overwritten_coins(&mut self) {
        self.has_overwrite_claims = true;
        for tx in self.by_txid.iter().map(|&index| &self.transactions[index]).filter(|tx| tx.funds.is_none()) {
            let vouts = (0..).zip(&self.outputs[tx.outputs.clone()]).filter(|(_, output)| output.remains);
            self.claims.extend(vouts.map(|(vout, _)| Claim { txid: tx.txid, vout, spender: None }));
        }
    }

    /// Millisatoshis per virtual byte, in the block's order, of the transactions whose fee is known.
    pub fn fee_rates(&self) -> Vec<u64> {
        let rate = |tx: &Transaction| Some(tx.funds?.checked_sub(tx.paid)?.saturating_mul(1_000) / tx.vsize);
        self.transactions.iter().filter_map(rate).collect()
    }

    /// All claims must have been looked up. `retention` must know the block by its serial.
    pub(super) fn into_batches(mut self, block: Serial, retention: &Retention) -> Batches {
        let only_this_block = [Spenders::encode(block)];
        for (_, coin) in self.spent.iter_mut().filter(|(_, coin)| !coin.spenders.is_empty()) {
            let others = Spenders(&coin.spenders).iter().filter(|&spender| retention.live.contains(spender));
            coin.spenders = others.chain([block]).map(Spenders::encode).collect();
        }
        let coins = self.coins(block, Spenders(&only_this_block));
        let counted = coins.iter().filter(|coin| coin.vout != Coin::PLACEHOLDER_VOUT);
        let growth = counted.map(|coin| if coin.creator == block { 1 } else { -1 }).sum();
        Batches { by_outpoint: by_outpoint(&coins), by_script: by_script(&coins, block), growth }
    }

    /// The coins that the block makes and spends, in the order of the table by outpoint.
    fn coins<'a>(&'a self, block: Serial, only_this_block: Spenders<'a>) -> Vec<Coin<'a>> {
        let mut coins = Vec::with_capacity(self.outputs.len() + self.spent.len());
        for (index, tx) in self.by_txid.iter().map(|&index| (index, &self.transactions[index])) {
            let placeholder = Coin {
                txid: &tx.txid,
                vout: Coin::PLACEHOLDER_VOUT,
                creator: block,
                amount: 0,
                script: &ScriptKey::NO_ADDRESS,
                is_coinbase: index == 0,
                spenders: only_this_block,
            };
            let before = coins.len();
            for (vout, output) in (0..).zip(&self.outputs[tx.outputs.clone()]).filter(|(_, output)| output.remains) {
                let (amount, script, spenders) = (output.amount, &output.script, Spenders::default());
                coins.push(Coin { vout, amount, script, spenders, ..placeholder });
            }
            if coins.len() == before {
                coins.push(placeholder);
            }
        }
        coins.extend(self.spent.iter().map(|(claim, found)| Coin {
            txid: &self.claims[*claim].txid,
            vout: self.claims[*claim].vout,
            creator: found.creator,
            amount: found.amount,
            script: &found.script,
            is_coinbase: found.is_coinbase,
            spenders: if found.spenders.is_empty() { only_this_block } else { Spenders(&found.spenders) },
        }));
        // Both halves are all but sorted, so this is little more than a merge.
        coins.sort_by(|a, b| compare_txids(a, b).then(a.creator.cmp(&b.creator)).then(a.vout.cmp(&b.vout)));
        coins.dedup_by(|a, b| a.vout == b.vout && a.creator == b.creator && compare_txids(a, b).is_eq());
        coins
    }
}

impl Transaction {
    fn credit(&mut self, input: Option<u64>) {
        self.funds = self.funds.zip(input).and_then(|(funds, input)| funds.checked_add(input));
    }
}

#[inline(always)]
fn compare_txids(a: &Coin, b: &Coin) -> std::cmp::Ordering {
    if std::ptr::eq(a.txid, b.txid) { std::cmp::Ordering::Equal } else { compare(a.txid, b.txid) }
}

#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
fn by_outpoint(coins: &[Coin]) -> Batch {
    let mut batch = Batch::with_capacity(60 * coins.len());
    for group in coins.chunk_by(|a, b| a.creator == b.creator && compare_txids(a, b).is_eq()) {
        batch.group([group[0].txid, &group[0].creator.0.to_be_bytes()]);
        for coin in group {
            coin.write_by_outpoint(&mut batch);
        }
    }
    batch
}

#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
fn by_script(coins: &[Coin], block: Serial) -> Batch {
    let compare_scripts = |a: &Coin, b: &Coin| compare(&a.script.padded()[..], b.script.padded());
    let order = sorted_indices(
        coins,
        |coin| coin.script.padded(),
        |a, b| compare_scripts(a, b).then(b.creator.cmp(&a.creator)),
    );
    let mut batch = Batch::with_capacity(70 * coins.len());
    for group in order.chunk_by(|&a, &b| compare_scripts(&coins[a], &coins[b]).is_eq()) {
        let (script, group) = (coins[group[0]].script, group.iter().map(|&index| &coins[index]));
        if !script.has_address() {
            continue;
        }
        batch.group([script.as_bytes()]);
        let signed = |coin: &Coin| if coin.creator == block { coin.amount } else { coin.amount.wrapping_neg() };
        let change = group.clone().map(signed).fold(0, u64::wrapping_add);
        if change != 0 {
            write_balance_change(&mut batch, block, change as i64);
        }
        for coin in group {
            coin.write_by_script(&mut batch);
        }
    }
    batch
}
