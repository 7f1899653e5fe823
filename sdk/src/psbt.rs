//! Partially signed transactions (BIP174, BIP371).
//!
//! [`Account::psbt`](crate::Account::psbt) exports one and [`Account::sign_psbt`](crate::Account::sign_psbt) signs one.
//!
//! ```no_run
//! use mooring_sdk::psbt::{self, Limits};
//! use mooring_sdk::{Account, Amount, Result, wallet};
//!
//! async fn cosign(account: &Account, from_the_other_signer: &str) -> Result<()> {
//!     let limits = Limits::new(Amount::from_sat(100_000), Amount::from_sat(2_000));
//!     let signed = account.sign_psbt(psbt::parse(from_the_other_signer)?, limits).await?;
//!     wallet().reader().send(&psbt::finalize(signed)?).await
//! }
//! ```

pub use bitcoin::Psbt;
use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD_NO_PAD;
use bitcoin::hex::FromHex;
use bitcoin::psbt::Input;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Amount, Transaction, TxOut};
use miniscript::psbt::PsbtExt;

use crate::error::{at_most, excerpt};
use crate::{Error, Result};

const MAGIC: &[u8] = b"psbt\xff";
/// The size of the largest message that a canister can be sent.
const MAX_BYTES: usize = 2 << 20;
/// Checking an input hashes all the others, so the work grows with the square.
const MAX_INPUTS_TO_FINALIZE: usize = 500;

/// The most that a PSBT may cost for the canister to sign it.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub(crate) max_spend: Amount,
    pub(crate) max_fee: Amount,
}

impl Limits {
    /// `max_spend` bounds what leaves the account, its part of the fee included: its inputs less its outputs. That rests
    /// on the chain alone. `max_fee` bounds the whole fee, which also rests on what the PSBT says of others' inputs.
    pub fn new(max_spend: Amount, max_fee: Amount) -> Self {
        Self { max_spend, max_fee }
    }
}

/// Reads a PSBT of at most 2 MiB: bytes, base64 or hex, with any white space, in UTF-8 or UTF-16.
pub fn parse(input: impl AsRef<[u8]>) -> Result<Psbt> {
    let input = input.as_ref();
    at_most(MAX_BYTES, "bytes in a PSBT", input.len())?;
    let bytes = if input.starts_with(MAGIC) { input.to_vec() } else { decode_text(input)? };
    Psbt::deserialize(&bytes).map_err(invalid)
}

fn decode_text(input: &[u8]) -> Result<Vec<u8>> {
    let marks: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
    let input = marks.iter().find_map(|mark| input.strip_prefix(*mark)).unwrap_or(input);
    // Both encodings are ASCII, which UTF-16 only pads with zeros.
    let text: String = String::from_utf8_lossy(input).chars().filter(|c| !c.is_whitespace() && *c != '\0').collect();
    let text = crate::address::trim(&text);
    Vec::from_hex(text)
        .or_else(|_| STANDARD_NO_PAD.decode(text.trim_end_matches('=')))
        .map_err(|_| invalid("it is neither binary, base64 nor hex"))
}

/// Builds each input's script and witness from its signatures, checks them, and gives the transaction.
///
/// Inputs that another party has finalised are taken as they are. At most 500 may be left to do.
pub fn finalize(mut psbt: Psbt) -> Result<Transaction> {
    spent_outputs(&psbt)?;
    let is_open = |input: &Input| input.final_script_sig.is_none() && input.final_script_witness.is_none();
    let open: Vec<usize> = (0..psbt.inputs.len()).filter(|&index| is_open(&psbt.inputs[index])).collect();
    at_most(MAX_INPUTS_TO_FINALIZE, "inputs to finalise", open.len())?;
    let secp = Secp256k1::verification_only();
    for index in open {
        psbt.finalize_inp_mut(&secp, index).map_err(invalid)?;
    }
    Ok(psbt.extract_tx_unchecked_fee_rate())
}

/// What the PSBT says that each input spends, after BIP174's checks that it says so consistently.
pub(crate) fn spent_outputs(psbt: &Psbt) -> Result<Vec<Option<TxOut>>> {
    let transaction = &psbt.unsigned_tx;
    if psbt.inputs.len() != transaction.input.len() || psbt.outputs.len() != transaction.output.len() {
        return Err(invalid("its maps do not match its transaction"));
    }
    let weight = transaction.weight().to_wu() as usize;
    at_most(Transaction::MAX_STANDARD_WEIGHT.to_wu() as usize, "weight units in a PSBT's transaction", weight)?;
    let spent = |(index, (input, txin)): (usize, (&Input, &bitcoin::TxIn))| {
        let mistake = |what: &str| invalid(format!("input {index} {what}"));
        let outpoint = txin.previous_output;
        let in_parent = match &input.non_witness_utxo {
            Some(parent) => {
                let output =
                    parent.output.get(outpoint.vout as usize).filter(|_| parent.compute_txid() == outpoint.txid);
                Some(output.ok_or_else(|| mistake("does not spend the transaction given for it"))?)
            }
            None => None,
        };
        let Some(output) = in_parent.or(input.witness_utxo.as_ref()) else { return Ok(None) };
        let program = input.redeem_script.as_ref().unwrap_or(&output.script_pubkey);
        if input.witness_utxo.as_ref().is_some_and(|claimed| claimed != output) {
            Err(mistake("has two different previous outputs"))
        } else if input.redeem_script.as_ref().is_some_and(|script| script.to_p2sh() != output.script_pubkey) {
            Err(mistake("has the wrong redeem script"))
        } else if input.witness_script.as_ref().is_some_and(|script| script.to_p2wsh() != *program) {
            Err(mistake("has the wrong witness script"))
        } else if in_parent.is_none() && !program.is_witness_program() && !program.is_p2sh() {
            Err(mistake("is not segwit, and lacks its previous transaction"))
        } else {
            Ok(Some(output.clone()))
        }
    };
    psbt.inputs.iter().zip(&transaction.input).enumerate().map(spent).collect()
}

pub(crate) fn invalid(reason: impl ToString) -> Error {
    Error::InvalidPsbt { reason: excerpt(&reason.to_string()) }
}
