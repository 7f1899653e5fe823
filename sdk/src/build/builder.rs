//! From an order and coins to a draft.

use std::cmp::Reverse;

use bitcoin::{ScriptBuf, TxOut, VarInt};

use super::fee::{FeeRule, fee_at};
use super::outputs::{self, dust_limit, output};
use super::select::Values;
use super::{Draft, Order, Rest, Utxo};
use crate::error::at_most;
use crate::script::{Script, Unlock};
use crate::{Error, Result};

const MAX_WEIGHT: u64 = 400_000;
const MIN_BYTES_WITHOUT_WITNESS: usize = 65;
/// Limits on a transaction together with its unconfirmed ancestors.
const MAX_CHAIN_LENGTH: usize = 25;
const MAX_CHAIN_VSIZE: u64 = 101_000;

/// How many outputs there are, and what they weigh.
#[derive(Clone, Copy, Default)]
struct Shape {
    count: usize,
    weight: u64,
}

impl Shape {
    fn with(self, script: &ScriptBuf) -> Self {
        Self {
            count: self.count + 1,
            weight: self.weight + 4 * (8 + VarInt::from(script.len()).size() + script.len()) as u64,
        }
    }
}

pub(crate) struct Builder<'a> {
    order: &'a Order,
    unlock: &'a Unlock,
    rule: FeeRule,
    tip_height: u32,
    own_script: ScriptBuf,
    input_weight: u64,
    /// The outputs of the fixed amounts and the data.
    fixed: Shape,
    fixed_total: u64,
}

impl<'a> Builder<'a> {
    pub fn new(script: &'a Script, order: &'a Order, rule: FeeRule, tip_height: u32) -> Result<Self> {
        Ok(Self::with_unlock(script, script.unlock()?, order, rule, tip_height))
    }

    pub fn with_unlock(script: &Script, unlock: &'a Unlock, order: &'a Order, rule: FeeRule, tip_height: u32) -> Self {
        let data = outputs::data(order);
        let scripts = order.amounts.iter().map(|(script, _)| script).chain(data.iter().map(|data| &data.script_pubkey));
        Self {
            order,
            unlock,
            rule,
            tip_height,
            own_script: script.script_pubkey(),
            input_weight: unlock.input_weight(),
            fixed: scripts.fold(Shape::default(), Shape::with),
            fixed_total: order.amounts.iter().map(|(_, amount)| amount.to_sat()).sum(),
        }
    }

    /// Spends the coins that the order names, or else what it calls for. `coins` is sorted by outpoint.
    pub fn build_from(&self, coins: &[Utxo]) -> Result<Draft> {
        match self.order.chosen(coins)? {
            Some(chosen) => self.build(&chosen, &[]),
            None => self.build(&[], coins),
        }
    }

    /// Spends all of `required`, and what the order calls for of `optional`.
    pub fn build(&self, required: &[Utxo], optional: &[Utxo]) -> Result<Draft> {
        let next_block = self.tip_height.saturating_add(1);
        let input_fee = fee_at(self.rule.rate, self.input_weight.div_ceil(4));
        let mut optional: Vec<Utxo> = optional.to_vec();
        optional.retain(|coin| coin.value.to_sat() > input_fee && coin.value >= self.order.options.min_coin);
        optional.sort_unstable_by_key(|coin| (Reverse(coin.value), coin.height, coin.outpoint));
        optional.truncate(self.order.options.max_coins.map_or(usize::MAX, |most| most.saturating_sub(required.len())));

        let open: Vec<Utxo> = optional.iter().copied().filter(|coin| self.first_block(coin) <= next_block).collect();
        let draft = match self.assemble(required, &open) {
            // If the locked coins would do, the lock is the cause to name.
            Err(Error::InsufficientFunds { .. }) if open.len() < optional.len() => {
                self.assemble(required, &optional)?
            }
            outcome => outcome?,
        };
        match draft.inputs.iter().map(|coin| self.first_block(coin)).max() {
            Some(height) if height > next_block => Err(Error::Timelocked { height }),
            _ => self.check_policy(draft),
        }
    }

    /// Refuses an order that no choice of coins, and so no consolidation, can make fit.
    pub fn check_room(&self) -> Result<()> {
        let weight = self.weight(1, self.shape(true));
        at_most(MAX_WEIGHT as usize, "weight units for a payment's outputs and one coin", weight as usize)
    }

    /// The first block in which the account's locks let `coin` be spent.
    fn first_block(&self, coin: &Utxo) -> u32 {
        let by_age = if self.unlock.older == 0 { 0 } else { coin.height.saturating_add(self.unlock.older.into()) };
        by_age.max(self.unlock.after + 1)
    }

    fn assemble(&self, required: &[Utxo], optional: &[Utxo]) -> Result<Draft> {
        let room = || self.max_inputs().saturating_sub(required.len()).min(optional.len());
        match self.order.rest {
            Rest::Change => self.pay([required, &self.select(required, optional)?].concat()),
            Rest::Shares | Rest::Claims => self.divide([required, optional].concat()),
            Rest::MergeLargest | Rest::MergeSmallest if required.is_empty() && optional.len() == 1 => {
                Err(Error::invalid("there is only one coin to consolidate"))
            }
            Rest::MergeLargest => self.pay([required, &optional[..room()]].concat()),
            Rest::MergeSmallest => self.pay([required, &optional[optional.len() - room()..]].concat()),
        }
    }

    fn select(&self, required: &[Utxo], optional: &[Utxo]) -> Result<Vec<Utxo>> {
        let values = Values::new(optional.iter().map(|coin| coin.value.to_sat()).collect());
        let (held, must_change) = (total(required), self.must_have_change());
        let missing = |count, change| self.needed(required.len() + count, change).saturating_sub(held);
        let fewest = |change| {
            (usize::from(required.is_empty())..=optional.len())
                .find(|&count| values.sum(0..count) >= missing(count, change))
        };
        let Some(least) = fewest(must_change) else {
            let needed = self.needed((required.len() + optional.len()).max(1), must_change);
            return Err(Error::InsufficientFunds { needed, available: held + total(optional) });
        };
        let with_change = fewest(true);
        // Up to what change would cost to make and later to spend, an excess is better given to the miner.
        let changeless = |count: usize| {
            let cost_of_change =
                fee_at(self.rule.rate, (Shape::default().with(&self.own_script).weight + self.input_weight) / 4);
            let most = (missing(count, false) + cost_of_change).min(missing(count, true).checked_sub(1)?);
            values.exact(count, missing(count, false)..=most)
        };
        let searching = !must_change && with_change != Some(0) && required.len() + least < self.max_inputs();
        let exact = if searching { changeless(least).or_else(|| changeless(least + 1)) } else { None };
        let chosen = exact.unwrap_or_else(|| match with_change {
            Some(count) => values.least_reaching(count, missing(count, true)),
            None => values.least_reaching(least, missing(least, false)),
        });
        Ok(chosen.into_iter().map(|index| optional[index]).collect())
    }

    /// The fixed amounts, and change if it is worth an output.
    fn pay(&self, inputs: Vec<Utxo>) -> Result<Draft> {
        let (available, count) = (total(&inputs), inputs.len().max(1));
        let needed = self.needed(count, self.must_have_change());
        if available < needed {
            return Err(Error::InsufficientFunds { needed, available });
        }
        let has_change = available >= self.needed(count, true);
        let (shape, left) = (self.shape(has_change), available - self.fixed_total);
        let (fee, own_fee) = (self.fee(count, shape), self.rule.own_fee(self.weight(count, shape)));
        let (from_recipients, change) = match (self.order.options.fee_from_recipients, has_change) {
            (true, true) => (own_fee, left - (fee - own_fee)),
            (true, false) => (fee.saturating_sub(left), 0),
            (false, _) => (0, left - fee),
        };
        let mut outputs = outputs::fixed(self.order, from_recipients)?;
        outputs.extend(outputs::data(self.order));
        outputs.extend(has_change.then(|| output(&self.own_script, change)));
        Ok(Draft { has_change, ..self.draft(inputs, outputs, shape) })
    }

    /// The fixed amounts, and all the rest by shares.
    fn divide(&self, inputs: Vec<Utxo>) -> Result<Draft> {
        let (available, shares) = (total(&inputs), &self.order.shares);
        let limits: Vec<u64> = shares.iter().map(|(script, _)| dust_limit(script)).collect();
        let all_weights = self.order.weights(available.saturating_sub(self.fixed_total));
        let mut holders: Vec<usize> = (0..shares.len()).filter(|&holder| all_weights[holder] > 0).collect();
        loop {
            let shape = holders.iter().fold(self.fixed, |shape, &holder| shape.with(&shares[holder].0));
            let cost = self.fixed_total + self.fee(inputs.len().max(1), shape);
            let weights: Vec<u64> = holders.iter().map(|&holder| all_weights[holder]).collect();
            let parts = outputs::divide(available.saturating_sub(cost), &weights);
            let too_small = (0..holders.len()).rev().filter(|&at| parts[at] < limits[holders[at]]);
            match too_small.min_by_key(|&at| weights[at]) {
                Some(_) if holders.len() == 1 => {
                    return Err(Error::InsufficientFunds { needed: cost + limits[holders[0]], available });
                }
                Some(at) => drop(holders.remove(at)),
                None => {
                    let mut outputs = outputs::fixed(self.order, 0)?;
                    outputs.extend(holders.iter().zip(parts).map(|(&holder, part)| output(&shares[holder].0, part)));
                    outputs.extend(outputs::data(self.order));
                    let dropped = (0..shares.len()).filter(|holder| holders.binary_search(holder).is_err());
                    let dropped = dropped.map(|holder| (self.order.amounts.len() + holder) as u32).collect();
                    return Ok(Draft { dropped, ..self.draft(inputs, outputs, shape) });
                }
            }
        }
    }

    fn draft(&self, inputs: Vec<Utxo>, outputs: Vec<TxOut>, shape: Shape) -> Draft {
        let (weight, sequence) = (self.weight(inputs.len(), shape), self.unlock.sequence().0);
        Draft { inputs, outputs, dropped: vec![], has_change: false, weight, sequence, lock_time: self.unlock.after }
    }

    fn check_policy(&self, draft: Draft) -> Result<Draft> {
        let (ancestors, fee) = (self.rule.ancestors, draft.fee());
        if draft.weight > MAX_WEIGHT {
            return Err(Error::TooLarge { weight: draft.weight, limit: MAX_WEIGHT });
        }
        if ancestors.count >= MAX_CHAIN_LENGTH || ancestors.vsize + draft.weight.div_ceil(4) > MAX_CHAIN_VSIZE {
            return Err(Error::ChainTooLong);
        }
        if self.unlock.is_segwit() && draft.unsigned().base_size() < MIN_BYTES_WITHOUT_WITNESS {
            return Err(Error::invalid("the transaction would be shorter than the 65 bytes that nodes relay"));
        }
        match self.order.options.max_fee {
            Some(limit) if fee > limit => Err(Error::FeeTooHigh { fee: fee.to_sat(), limit: limit.to_sat() }),
            _ => Ok(draft),
        }
    }

    fn must_have_change(&self) -> bool {
        self.order.options.keep_change || self.order.rest != Rest::Change || self.order.amounts.is_empty()
    }

    /// The least that so many inputs must be worth.
    fn needed(&self, inputs: usize, change: bool) -> u64 {
        let weight = self.weight(inputs, self.shape(change));
        let fee =
            self.rule.fee(weight) - if self.order.options.fee_from_recipients { self.rule.own_fee(weight) } else { 0 };
        self.fixed_total + fee + if change { dust_limit(&self.own_script) } else { 0 }
    }

    fn shape(&self, change: bool) -> Shape {
        if change { self.fixed.with(&self.own_script) } else { self.fixed }
    }

    fn fee(&self, inputs: usize, outputs: Shape) -> u64 {
        self.rule.fee(self.weight(inputs, outputs))
    }

    fn weight(&self, inputs: usize, outputs: Shape) -> u64 {
        // The version, the lock time and the two counts; then segwit's marker and flag.
        let frame = 4 * (8 + VarInt::from(inputs).size() + VarInt::from(outputs.count).size()) as u64;
        frame + if self.unlock.is_segwit() { 2 } else { 0 } + inputs as u64 * self.input_weight + outputs.weight
    }

    fn max_inputs(&self) -> usize {
        // From 253 inputs on, their count takes two more bytes.
        (MAX_WEIGHT.saturating_sub(self.weight(0, self.shape(true)) + 8) / self.input_weight) as usize
    }
}

fn total(coins: &[Utxo]) -> u64 {
    coins.iter().map(|coin| coin.value.to_sat()).sum()
}
