//! An input's script and witness, with a gap for the canister's signature.

use bitcoin::hashes::Hash;
use bitcoin::script::PushBytes;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{
    CompressedPublicKey, EcdsaSighashType, ScriptBuf, Sequence, TapLeafHash, TapNodeHash, TapSighashType, Transaction,
    TxIn, TxOut, Witness,
};

use crate::{Error, Result};

/// A DER signature with a low S has at most 71 bytes, and the hash type follows it.
const MAX_ECDSA_BYTES: usize = 72;
const SCHNORR_BYTES: usize = 64;

/// What a signature commits to, and which key makes it.
#[derive(Clone, Debug)]
pub(crate) enum Sighash {
    Legacy {
        script_code: ScriptBuf,
    },
    Segwit {
        script_code: ScriptBuf,
    },
    KeyPath {
        merkle_root: Option<TapNodeHash>,
    },
    #[cfg_attr(not(any(feature = "descriptors", feature = "psbt")), allow(dead_code))]
    ScriptPath {
        leaf: TapLeafHash,
    },
}

/// A hash to sign.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Digest {
    pub hash: [u8; 32],
    /// For a taproot key path, the script tree that the key is tweaked with.
    pub tweak: Option<Option<TapNodeHash>>,
}

impl Sighash {
    /// The hash of the whole transaction, for one input. `spent` has the output that each input spends.
    pub fn digest(&self, cache: &mut SighashCache<&Transaction>, input: usize, spent: &[TxOut]) -> Result<Digest> {
        let (all, prevouts) = (EcdsaSighashType::All, Prevouts::All(spent));
        let hash = match self {
            Self::Legacy { script_code } => {
                cache.legacy_signature_hash(input, script_code, all.to_u32()).ok().map(Hash::to_byte_array)
            }
            Self::Segwit { script_code } => spent
                .get(input)
                .and_then(|coin| cache.p2wsh_signature_hash(input, script_code, coin.value, all).ok())
                .map(Hash::to_byte_array),
            Self::KeyPath { .. } => cache
                .taproot_key_spend_signature_hash(input, &prevouts, TapSighashType::Default)
                .ok()
                .map(Hash::to_byte_array),
            Self::ScriptPath { leaf } => cache
                .taproot_script_spend_signature_hash(input, &prevouts, *leaf, TapSighashType::Default)
                .ok()
                .map(Hash::to_byte_array),
        };
        let tweak = if let Self::KeyPath { merkle_root } = self { Some(*merkle_root) } else { None };
        Ok(Digest { hash: hash.ok_or_else(|| Error::invalid("the inputs and the coins do not match"))?, tweak })
    }
}

/// The way in which the canister alone spends a script.
#[derive(Clone, Debug)]
pub(crate) struct Unlock {
    pub sighash: Sighash,
    /// The stack, with `None` for the signature.
    pub(super) stack: Vec<Option<Vec<u8>>>,
    /// For segwit inside P2SH.
    pub(super) redeem_script: Option<ScriptBuf>,
    /// The confirmations that a coin needs (CSV), or zero.
    pub older: u16,
    /// The height that the tip must have reached (CLTV), or zero.
    pub after: u32,
}

impl Unlock {
    pub(super) fn new(sighash: Sighash, stack: Vec<Option<Vec<u8>>>) -> Self {
        Self { sighash, stack, redeem_script: None, older: 0, after: 0 }
    }

    pub(super) fn p2pkh(key: CompressedPublicKey) -> Self {
        let script_code = ScriptBuf::new_p2pkh(&key.pubkey_hash());
        Self::new(Sighash::Legacy { script_code }, vec![None, Some(key.to_bytes().into())])
    }

    pub(super) fn p2wpkh(key: CompressedPublicKey) -> Self {
        Self::new(Sighash::Segwit { script_code: key.p2wpkh_script_code() }, vec![None, Some(key.to_bytes().into())])
    }

    pub(super) fn p2sh_p2wpkh(key: CompressedPublicKey) -> Self {
        Self { redeem_script: Some(ScriptBuf::new_p2wpkh(&key.wpubkey_hash())), ..Self::p2wpkh(key) }
    }

    pub(super) fn key_path(merkle_root: Option<TapNodeHash>) -> Self {
        Self::new(Sighash::KeyPath { merkle_root }, vec![None])
    }

    /// A stand-in for sizing an input whose witness adds `weight`, when others sign it too.
    #[cfg(feature = "psbt")]
    pub fn of_weight(weight: bitcoin::Weight) -> Self {
        Self::new(Sighash::KeyPath { merkle_root: None }, vec![Some(vec![0; weight.to_wu() as usize])])
    }

    pub fn is_segwit(&self) -> bool {
        !matches!(self.sighash, Sighash::Legacy { .. })
    }

    /// Either value signals that the transaction may be replaced, and turns its lock time on.
    pub fn sequence(&self) -> Sequence {
        if self.older == 0 { Sequence::ENABLE_RBF_NO_LOCKTIME } else { Sequence::from_height(self.older) }
    }

    /// Completes `input` with an encoded signature.
    pub fn apply(&self, input: &mut TxIn, signature: &[u8]) {
        let stack: Vec<&[u8]> = self.stack.iter().map(|item| item.as_deref().unwrap_or(signature)).collect();
        if self.is_segwit() {
            input.witness = Witness::from_slice(&stack);
            input.script_sig = pushes(self.redeem_script.iter().map(|script| script.as_bytes()));
        } else {
            input.script_sig = pushes(stack);
        }
    }

    /// The weight of a signed input, with the longest signature that there can be.
    pub fn input_weight(&self) -> u64 {
        let input = self.longest_input();
        if self.is_segwit() { input.segwit_weight() } else { input.legacy_weight() }.to_wu()
    }

    pub fn input_bytes(&self) -> u64 {
        self.longest_input().total_size() as u64
    }

    fn longest_input(&self) -> TxIn {
        let longest = match self.sighash {
            Sighash::Legacy { .. } | Sighash::Segwit { .. } => MAX_ECDSA_BYTES,
            Sighash::KeyPath { .. } | Sighash::ScriptPath { .. } => SCHNORR_BYTES,
        };
        let mut input = TxIn::default();
        self.apply(&mut input, &vec![0; longest]);
        input
    }
}

fn pushes<'a>(items: impl IntoIterator<Item = &'a [u8]>) -> ScriptBuf {
    let mut script = ScriptBuf::new();
    for item in items {
        script.push_slice(<&PushBytes>::try_from(item).expect("keys, signatures and redeem scripts are short"));
    }
    script
}
