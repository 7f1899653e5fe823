//! Sending a transaction, and trying one without sending it.

use std::collections::BTreeSet;

use bitcoin::{Amount, Script, hashes::Hash};
use ic_btc_interface::SendTransactionRequest;
use mooring_chain::block::{MAX_WEIGHT, Output, Transaction};

use super::types::{CheckTransactionResponse, Problem};
use super::{Error, hash_bytes};
use crate::chain::Snapshot;
use crate::utxos::Lookup;
use crate::{Canister, OutgoingTransaction};

const COINBASE_MATURITY: u32 = 100;
/// Bitcoin Core relays nothing heavier.
const MAX_STANDARD_WEIGHT: usize = 400_000;
/// Nor anything smaller, without its witnesses.
const MIN_STANDARD_BYTES: usize = 65;
const MAX_PROBLEMS: usize = 100;

impl Canister {
    /// `bitcoin_send_transaction`, without the charge: returns what to pass on to the block source. It does not need
    /// the canister to be synced.
    ///
    /// # Errors
    ///
    /// If the API is disabled, the network is wrong, or the bytes are not a transaction that fits in a block.
    pub fn send_transaction(&self, request: SendTransactionRequest) -> Result<OutgoingTransaction, Error> {
        self.check_enabled(request.network)?;
        let weight = Transaction::parse(&request.transaction).map_err(Error::MalformedTransaction)?.weight();
        if weight > MAX_WEIGHT {
            return Err(Error::TransactionTooLarge { weight, max: MAX_WEIGHT });
        }
        Ok(OutgoingTransaction { network: self.settings.network, transaction: request.transaction.into() })
    }

    /// `bitcoin_check_transaction_query`: why a transaction cannot confirm on the best chain, as far as the canister
    /// can tell.
    ///
    /// # Errors
    ///
    /// If the API is closed, the network is wrong, or the bytes are not a transaction.
    pub fn check_transaction(&self, request: SendTransactionRequest) -> Result<CheckTransactionResponse, Error> {
        self.check_readable(request.network)?;
        let tx = Transaction::parse(&request.transaction).map_err(Error::MalformedTransaction)?;
        let (snapshot, mut report) = (self.chain.best_snapshot(), Report::default());
        let mut fee = None;
        if let Some(found) = self.chain.find_transaction(tx.compute_txid().as_byte_array()) {
            report.add(
                "already_confirmed",
                None,
                format_args!("it is in block {} at height {}", found.hash, found.height),
            );
        } else if tx.weight() > MAX_STANDARD_WEIGHT {
            // Its inputs are not looked up, which bounds the work of this query.
            report.add("too_large", None, format_args!("its weight is {}, over {MAX_STANDARD_WEIGHT}", tx.weight()));
        } else {
            if tx.base_size() < MIN_STANDARD_BYTES {
                let size = tx.base_size();
                report.add(
                    "too_small",
                    None,
                    format_args!("{size} bytes without witnesses, under {MIN_STANDARD_BYTES}"),
                );
            }
            let funds = report.check_inputs(&tx, &snapshot);
            fee = report.check_outputs(&tx, funds);
        }
        Ok(CheckTransactionResponse {
            problems: report.0,
            fee,
            vsize: tx.vsize() as u64,
            tip_block_hash: hash_bytes(snapshot.hash),
            tip_height: snapshot.height.to_u32(),
        })
    }
}

#[derive(Default)]
struct Report(Vec<Problem>);

impl Report {
    fn add(&mut self, kind: &str, index: Option<u32>, message: std::fmt::Arguments) {
        if self.0.len() < MAX_PROBLEMS {
            self.0.push(Problem { kind: kind.to_owned(), index, message: message.to_string() });
        }
    }

    /// Returns the sum of the inputs, if all are unspent.
    fn check_inputs(&mut self, tx: &Transaction, snapshot: &Snapshot) -> Option<u64> {
        let (mut finder, mut seen, mut funds) = (snapshot.finder(), BTreeSet::new(), Some(0u64));
        for (index, input) in (0..).map(Some).zip(tx.inputs()) {
            let outpoint = input.outpoint();
            let mut amount = None;
            match seen.insert(outpoint).then(|| finder.look_up(input.txid(), input.vout())) {
                None => self.add("duplicate_input", index, format_args!("an earlier input spends {outpoint} too")),
                Some(Lookup::Unknown) => {
                    self.add("unknown_input", index, format_args!("{outpoint} is unconfirmed, spent or never existed"));
                }
                Some(Lookup::Spent(block)) => {
                    let height = snapshot.height_of(block);
                    self.add("spent_input", index, format_args!("{outpoint} was spent at height {height}"));
                }
                Some(Lookup::Unspent(coin)) => {
                    amount = Some(coin.amount);
                    let wait = COINBASE_MATURITY
                        .saturating_sub(snapshot.height.next().above(snapshot.height_of(coin.creator)));
                    if coin.is_coinbase && wait > 0 {
                        self.add("immature_coinbase", index, format_args!("{outpoint} matures in {wait} blocks"));
                    }
                }
            }
            funds = funds.zip(amount).map(|(funds, amount)| funds.saturating_add(amount));
        }
        funds
    }

    /// Returns the fee, if it is known.
    fn check_outputs(&mut self, tx: &Transaction, funds: Option<u64>) -> Option<u64> {
        let paid = tx.outputs().map(|output| output.value().to_sat()).fold(0, u64::saturating_add);
        if let Some(funds) = funds.filter(|&funds| funds < paid) {
            self.add("outputs_above_inputs", None, format_args!("it pays {paid} satoshis and has {funds}"));
        }
        let fee = funds.and_then(|funds| funds.checked_sub(paid));
        let dust: Vec<_> = (0..).zip(tx.outputs()).filter(|(_, output)| output.value() < dust_limit(output)).collect();
        // Bitcoin Core relays one dust output in a transaction without a fee, together with a child that spends it.
        let hint = if dust.len() == 1 && fee == Some(0) { "; only a package that spends it is relayed" } else { "" };
        for (index, output) in dust {
            let (value, limit) = (output.value().to_sat(), dust_limit(&output).to_sat());
            self.add("dust", Some(index), format_args!("{value} satoshis are under the limit of {limit}{hint}"));
        }
        fee
    }
}

fn dust_limit(output: &Output) -> Amount {
    if output.is_unspendable() { Amount::ZERO } else { Script::from_bytes(output.script()).minimal_non_dust() }
}
