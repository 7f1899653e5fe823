//! Exporting and signing PSBTs for an account.

use std::collections::BTreeSet;

use bitcoin::hashes::Hash;
use bitcoin::psbt::Input;
use bitcoin::script::PushBytes;
use bitcoin::secp256k1::XOnlyPublicKey;
use bitcoin::sighash::SighashCache;
use bitcoin::{Amount, EcdsaSighashType, OutPoint, Psbt, TapSighashType, TxIn, TxOut, Txid, ecdsa, taproot};
use miniscript::psbt::{PsbtInputExt, PsbtOutputExt};
use miniscript::{DefiniteDescriptorKey, Descriptor};

use super::ledger::Ledger;
use super::record::NO_PAYMENT;
use super::store::tables;
use super::{Account, Resource};
use crate::build::Builder;
use crate::build::fee::FeeRule;
use crate::error::at_most;
use crate::keys::Scheme;
use crate::psbt::{Limits, invalid, spent_outputs};
use crate::script::{Sighash, Unlock};
use crate::{Error, Policy, Result, Spend};

const MAX_SIGNATURES: usize = 256;
const MAX_CHANGE_OUTPUTS: usize = 256;
const MAX_AWAITED_CHANGE: usize = 10_000;

impl Account {
    /// An unsigned PSBT for `spend`, from the account's mined coins. It reserves nothing.
    ///
    /// For a [`Policy::Descriptor`] the fee covers the heaviest way to spend, and no timelock is set. A P2PKH input lacks
    /// its previous transaction, which the IC does not have.
    pub async fn psbt(&self, spend: Spend) -> Result<Psbt> {
        let order = self.order(&spend)?;
        let rate = self.prepare(&order).await?;
        let (ledger, descriptor) = (self.ledger(), self.parsed_descriptor()?);
        let unlock = match self.script.policy {
            Policy::Descriptor(_) => Unlock::of_weight(descriptor.max_weight_to_satisfy().map_err(invalid)?),
            _ => self.script.unlock()?.clone(),
        };
        let builder = Builder::with_unlock(&self.script, &unlock, &order, FeeRule::at(rate), ledger.tip_height());
        let draft = builder.build_from(&ledger.spendable())?;

        let mut psbt = Psbt::from_unsigned_tx(draft.unsigned()).map_err(invalid)?;
        let template = self.input_template()?;
        for (input, spent) in psbt.inputs.iter_mut().zip(draft.spent(&self.script)) {
            *input = Input { witness_utxo: unlock.is_segwit().then_some(spent), ..template.clone() };
        }
        if let Some((vout, _)) = draft.change() {
            psbt.outputs[vout as usize].update_with_descriptor_unchecked(&descriptor).map_err(invalid)?;
        }
        Ok(psbt)
    }

    /// Signs the inputs of `psbt` that are mined coins of this account, and no others, if it keeps within `limits`.
    ///
    /// Their amounts are taken from the chain. Each signature covers the whole transaction, and at most 256 are made.
    /// The coins are [frozen](Self::freeze), since whoever has the PSBT can spend them; to take that back, unfreeze them
    /// and spend them. The same transaction may be signed again. The wallet does not follow the transaction as it does a payment.
    pub async fn sign_psbt(&self, mut psbt: Psbt, limits: Limits) -> Result<Psbt> {
        let claimed = spent_outputs(&psbt)?;
        let template = self.input_template()?;
        let ways = self.ways_to_sign(&template)?;
        // Else a call that fails could unfreeze the coins that another has just signed for.
        let txid = psbt.unsigned_tx.compute_txid();
        let _signing = self.wallet.lock(Resource::Psbt(self.id, txid))?;
        self.refresh().await?;
        let commitment = self.edit(|ledger| ledger.commit_to(&psbt, claimed, limits, &template, ways.len()))?;
        let Commitment { own, spent, .. } = &commitment;

        let jobs: Vec<(usize, &Sighash)> =
            own.iter().flat_map(|&input| ways.iter().map(move |way| (input, way))).collect();
        let mut cache = SighashCache::new(&psbt.unsigned_tx);
        let digests: Result<Vec<_>> = jobs.iter().map(|(input, way)| way.digest(&mut cache, *input, spent)).collect();
        let signatures = match self.signer().sign_all(&self.script, &digests?).await {
            Ok(signatures) => signatures,
            Err(error) => {
                self.amend(|ledger| ledger.take_back(txid, &commitment));
                return Err(error);
            }
        };
        for ((index, way), signature) in jobs.into_iter().zip(signatures) {
            let input = &mut psbt.inputs[index];
            input.combine(template.clone());
            input.witness_utxo = (!self.script.is_malleable()).then(|| spent[index].clone());
            self.insert_signature(input, way, &signature)?;
        }
        Ok(psbt)
    }

    fn parsed_descriptor(&self) -> Result<Descriptor<DefiniteDescriptorKey>> {
        self.descriptor().parse().map_err(invalid)
    }

    /// What a PSBT says about any input of this account.
    fn input_template(&self) -> Result<Input> {
        let mut input = Input::default();
        input.update_with_descriptor_unchecked(&self.parsed_descriptor()?).map_err(invalid)?;
        Ok(input)
    }

    /// The key path if it is the canister's, and else every script that has its key.
    fn ways_to_sign(&self, template: &Input) -> Result<Vec<Sighash>> {
        let key = XOnlyPublicKey::from(self.script.key);
        Ok(match (self.script.scheme, &template.witness_script) {
            (Scheme::Ecdsa, Some(script)) => vec![Sighash::Segwit { script_code: script.clone() }],
            (Scheme::Ecdsa, None) => vec![self.script.unlock()?.sighash.clone()],
            (Scheme::Schnorr, _) if template.tap_internal_key == Some(key) => {
                vec![Sighash::KeyPath { merkle_root: template.tap_merkle_root }]
            }
            (Scheme::Schnorr, _) => {
                let leaves = template.tap_key_origins.get(&key).into_iter().flat_map(|(leaves, _)| leaves);
                leaves.map(|&leaf| Sighash::ScriptPath { leaf }).collect()
            }
        })
    }

    fn insert_signature(&self, input: &mut Input, way: &Sighash, signature: &[u8]) -> Result<()> {
        let schnorr = || taproot::Signature::from_slice(signature).map_err(invalid);
        match way {
            // Without the previous transaction nobody else could finalise it.
            Sighash::Legacy { .. } => {
                let mut signed = TxIn::default();
                self.script.unlock()?.apply(&mut signed, signature);
                input.final_script_sig = Some(signed.script_sig);
                input.bip32_derivation.clear();
            }
            Sighash::Segwit { .. } => {
                input
                    .partial_sigs
                    .insert(self.script.key.into(), ecdsa::Signature::from_slice(signature).map_err(invalid)?);
            }
            Sighash::KeyPath { .. } => input.tap_key_sig = Some(schnorr()?),
            Sighash::ScriptPath { leaf } => {
                input.tap_script_sigs.insert((self.script.key.into(), *leaf), schnorr()?);
            }
        }
        Ok(())
    }
}

struct Commitment {
    /// The positions of the account's inputs.
    own: Vec<usize>,
    /// What each input spends.
    spent: Vec<TxOut>,
    /// What it added to the book's `frozen` and `cosigned_change`: nothing, if the PSBT was signed before.
    frozen: Vec<OutPoint>,
    change: Vec<(u32, Amount, OutPoint)>,
}

impl Ledger<'_> {
    /// Checks the PSBT and freezes the account's coins in it.
    fn commit_to(
        &mut self,
        psbt: &Psbt,
        claimed: Vec<Option<TxOut>>,
        limits: Limits,
        template: &Input,
        ways: usize,
    ) -> Result<Commitment> {
        let outpoints: Vec<OutPoint> = psbt.unsigned_tx.input.iter().map(|input| input.previous_output).collect();
        if outpoints.iter().collect::<BTreeSet<_>>().len() < outpoints.len() {
            return Err(invalid("it spends a coin twice"));
        }
        let (own_script, reserved) = (self.script().script_pubkey(), self.reservations());
        let (mut own, mut spent, txid) = (vec![], vec![], psbt.unsigned_tx.compute_txid());
        let is_frozen =
            |coin| self.book.frozen.contains(&coin) && self.store().get(tables::COSIGNED, coin) != Some(txid);
        for (index, (&outpoint, claimed)) in outpoints.iter().zip(claimed).enumerate() {
            let unavailable = || Error::CoinUnavailable { outpoint: outpoint.to_string() };
            let Some(held) = self.book.held(outpoint) else {
                let output =
                    claimed.ok_or_else(|| invalid(format!("input {index} lacks the output that it spends")))?;
                spent.push(Some(output).filter(|output| output.script_pubkey != own_script).ok_or_else(unavailable)?);
                continue;
            };
            let actual = TxOut { value: held.coin.value, script_pubkey: own_script.clone() };
            if !self.is_firm(held) || reserved.contains_key(&outpoint) || is_frozen(outpoint) {
                return Err(unavailable());
            } else if claimed.is_some_and(|claimed| claimed != actual) {
                return Err(invalid(format!("input {index} misstates the coin that it spends")));
            } else if !self.asks_for_whole_transaction(&psbt.inputs[index]) {
                return Err(invalid(format!("input {index} asks for a signature of another hash type")));
            }
            own.push(index);
            spent.push(actual);
        }
        let first = *own.first().ok_or_else(|| invalid("it spends no coin of this account"))?;
        at_most(MAX_SIGNATURES, "signatures for one PSBT", own.len() * ways)?;
        self.afford(self.account.signer().cost(self.script().scheme)? * (own.len() * ways) as u128, None)?;

        let change =
            || psbt.unsigned_tx.output.iter().zip(0..).filter(|(output, _)| output.script_pubkey == own_script);
        let fee = total(&spent)?
            .checked_sub(total(&psbt.unsigned_tx.output)?)
            .ok_or_else(|| invalid("it pays out more than it spends"))?;
        let leaving =
            total(own.iter().map(|&index| &spent[index]))?.checked_sub(total(change().map(|(output, _)| output))?);
        if fee > limits.max_fee {
            return Err(Error::FeeTooHigh { fee: fee.to_sat(), limit: limits.max_fee.to_sat() });
        } else if let Some(amount) = leaving.filter(|amount| *amount > limits.max_spend) {
            return Err(Error::SpendTooHigh { amount: amount.to_sat(), limit: limits.max_spend.to_sat() });
        }
        at_most(MAX_CHANGE_OUTPUTS, "outputs of one PSBT back to the account", change().count())?;
        let change = change().map(|(output, vout)| (vout, output.value, outpoints[first]));
        let change = change.filter(|&entry| self.book.cosigned_change.insert(entry)).collect();
        at_most(MAX_AWAITED_CHANGE, "change outputs of unmined PSBTs", self.book.cosigned_change.len())?;
        let mined = (self.account.id, txid_once_signed(psbt, &own, template)?);
        let frozen = own.iter().map(|&index| outpoints[index]).filter(|&coin| self.book.frozen.insert(coin)).collect();
        own.iter().for_each(|&index| self.store().put(tables::COSIGNED, outpoints[index], &txid));
        // This marks the change whenever it shows up.
        if self.store().get(tables::SIGNED, mined).is_none() {
            self.store().put(tables::SIGNED, mined, &NO_PAYMENT);
        }
        Ok(Commitment { own, spent, frozen, change })
    }

    /// Frees the coins of a PSBT that was not signed after all. They stay marked, since a signature may exist.
    fn take_back(&mut self, txid: Txid, commitment: &Commitment) {
        for &coin in &commitment.frozen {
            // Meanwhile the host may have frozen it, or had it signed for elsewhere.
            if self.store().get(tables::COSIGNED, coin) == Some(txid) {
                self.store().put(tables::COSIGNED, coin, &Txid::all_zeros());
                self.book.frozen.remove(&coin);
            }
        }
        for entry in &commitment.change {
            self.book.cosigned_change.remove(entry);
        }
        self.book.served = None;
    }

    fn asks_for_whole_transaction(&self, input: &Input) -> bool {
        match self.script().scheme {
            Scheme::Ecdsa => input.ecdsa_hash_ty() == Ok(EcdsaSighashType::All),
            Scheme::Schnorr => input.taproot_hash_ty() == Ok(TapSighashType::Default),
        }
    }
}

/// Exact if all inputs are segwit, since the script of a nested one only pushes its redeem script.
fn txid_once_signed(psbt: &Psbt, own: &[usize], own_input: &Input) -> Result<Txid> {
    let mut transaction = psbt.unsigned_tx.clone();
    for (index, txin) in transaction.input.iter_mut().enumerate() {
        let input = if own.contains(&index) { own_input } else { &psbt.inputs[index] };
        if let Some(script) = &input.final_script_sig {
            txin.script_sig = script.clone();
        } else if let Some(script) = &input.redeem_script {
            txin.script_sig.push_slice(<&PushBytes>::try_from(script.as_bytes()).map_err(invalid)?);
        }
    }
    Ok(transaction.compute_txid())
}

fn total<'a>(outputs: impl IntoIterator<Item = &'a TxOut>) -> Result<Amount> {
    crate::build::checked_total(outputs.into_iter().map(|output| output.value))
}
