//! Signed messages (BIP322), in the simple and the full format.
//!
//! ```
//! use mooring_sdk::{Network, bip322, parse_address};
//!
//! let address = parse_address("bc1pss0zhytly75awhm6x2hhvd5lnzv3vssgrf9axfheq8ldyzn88ges79fler", Network::Mainnet)?;
//! let signature = "AUCJYOwOjxYAvatTAGYaVlNXBVyFuc4MwNQkOuK2tl8xhfKDONd0NjfYyNSYcRqeCp8hsAnCEPHAVEkO9h6vbQ/R";
//! assert!(bip322::verify(&address, "No prefix fallback", signature).is_ok());
//! assert!(bip322::verify(&address, "Another message", signature).is_err());
//! # Ok::<(), mooring_sdk::Error>(())
//! ```

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::opcodes::OP_0;
use bitcoin::opcodes::all::OP_RETURN;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, EcdsaSighashType, OutPoint, ScriptBuf, Sequence, TapSighashType, Transaction, TxIn, TxOut,
    Witness, absolute, consensus,
};
use miniscript::interpreter::{Interpreter, KeySigPair, SatisfiedConstraint};

use crate::error::{at_most, excerpt};
use crate::script::Script;
use crate::signer::Signer;
use crate::{Error, Result};

const MAX_MESSAGE_BYTES: usize = 100_000;
const MAX_SIGNATURE_BYTES: usize = 10_000;

/// Signs `message` (at most 100,000 bytes) for the address of `script`: in the simple format (`smp…`) for native segwit,
/// and else in the full one (`ful…`).
///
/// What is signed spends a coin that can never exist, so no message yields a signature that moves money.
pub async fn sign(signer: &Signer, script: &Script, message: impl AsRef<[u8]>) -> Result<String> {
    let unlock = script.unlock()?;
    if unlock.older > 0 || unlock.after > 0 {
        return Err(Error::invalid("a key under a timelock cannot sign messages"));
    }
    let to_spend = to_spend(script.address(), message.as_ref())?;
    let mut to_sign = to_sign(&to_spend, Witness::new());
    let digest = unlock.sighash.digest(&mut SighashCache::new(&to_sign), 0, &to_spend.output)?;
    unlock.apply(&mut to_sign.input[0], &signer.sign_all(script, &[digest]).await?[0]);
    Ok(match &to_sign.input[0] {
        input if input.script_sig.is_empty() => format!("smp{}", STANDARD.encode(consensus::serialize(&input.witness))),
        _ => format!("ful{}", STANDARD.encode(consensus::serialize(&to_sign))),
    })
}

/// Checks that the holder of `address` signed `message`. A signature with no prefix is read as simple.
///
/// # Errors
///
/// [`Error::InvalidSignature`], also for what cannot be decided here: proofs of funds, scripts that are not miniscript,
/// and script paths under a timelock.
pub fn verify(address: &Address, message: impl AsRef<[u8]>, signature: &str) -> Result<()> {
    at_most(MAX_SIGNATURE_BYTES, "bytes in a message's signature", signature.len())?;
    let to_spend = to_spend(address, message.as_ref())?;
    let signed = decode(crate::address::trim(signature), &to_spend)?;
    let (input, spent) = (&signed.input[0], &to_spend.output[0]);
    let interpreter = Interpreter::from_txdata(
        &spent.script_pubkey,
        &input.script_sig,
        &input.witness,
        input.sequence,
        signed.lock_time,
    )
    .map_err(invalid)?;
    let (secp, prevouts) = (Secp256k1::verification_only(), Prevouts::All(&to_spend.output));
    interpreter.iter(&secp, &signed, 0, &prevouts).try_for_each(|step| match step.map_err(invalid)? {
        SatisfiedConstraint::PublicKey { key_sig } | SatisfiedConstraint::PublicKeyHash { key_sig, .. }
            if !covers_all(&key_sig) =>
        {
            Err(invalid("it does not cover the whole transaction"))
        }
        SatisfiedConstraint::RelativeTimelock { .. } | SatisfiedConstraint::AbsoluteTimelock { .. } => {
            Err(invalid("it holds only after a timelock"))
        }
        _ => Ok(()),
    })
}

fn covers_all(signature: &KeySigPair) -> bool {
    match signature {
        KeySigPair::Ecdsa(_, signature) => signature.sighash_type == EcdsaSighashType::All,
        KeySigPair::Schnorr(_, signature) => {
            matches!(signature.sighash_type, TapSighashType::Default | TapSighashType::All)
        }
    }
}

fn decode(signature: &str, to_spend: &Transaction) -> Result<Transaction> {
    let bytes = |text: &str| STANDARD.decode(text).map_err(|_| invalid("it is not base64"));
    if signature.starts_with("pof") {
        return Err(invalid("proofs of funds are not supported"));
    }
    let Some(full) = signature.strip_prefix("ful") else {
        let witness = consensus::deserialize(&bytes(signature.strip_prefix("smp").unwrap_or(signature))?);
        return Ok(to_sign(to_spend, witness.map_err(|_| invalid("it is not a witness"))?));
    };
    let signed: Transaction = consensus::deserialize(&bytes(full)?).map_err(|_| invalid("it is not a transaction"))?;
    let expected = to_sign(to_spend, Witness::new());
    match &signed.input[..] {
        _ if !matches!(signed.version, Version(0 | 2)) => Err(invalid("its transaction has an unknown version")),
        [input] if input.previous_output == expected.input[0].previous_output && signed.output == expected.output => {
            Ok(signed)
        }
        _ => Err(invalid("it is for another message or address")),
    }
}

pub(crate) fn to_spend(address: &Address, message: &[u8]) -> Result<Transaction> {
    at_most(MAX_MESSAGE_BYTES, "bytes in a message", message.len())?;
    let tag = sha256::Hash::hash(b"BIP0322-signed-message").to_byte_array();
    let hash = sha256::Hash::hash(&[&tag, &tag, message].concat()).to_byte_array();
    let script_sig = ScriptBuf::builder().push_opcode(OP_0).push_slice(hash).into_script();
    Ok(virtual_transaction(TxIn { script_sig, ..TxIn::default() }, address.script_pubkey()))
}

pub(crate) fn to_sign(to_spend: &Transaction, witness: Witness) -> Transaction {
    let input = TxIn { previous_output: OutPoint::new(to_spend.compute_txid(), 0), witness, ..TxIn::default() };
    virtual_transaction(input, ScriptBuf::builder().push_opcode(OP_RETURN).into_script())
}

fn virtual_transaction(input: TxIn, script_pubkey: ScriptBuf) -> Transaction {
    Transaction {
        version: Version(0),
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn { sequence: Sequence::ZERO, ..input }],
        output: vec![TxOut { value: Amount::ZERO, script_pubkey }],
    }
}

fn invalid(reason: impl ToString) -> Error {
    Error::InvalidSignature { reason: excerpt(&reason.to_string()) }
}
