//! One locking script of every kind, and how to spend it.

use bitcoin::key::{Keypair, TweakedPublicKey};
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_PUSHNUM_1};
use bitcoin::script::Builder;
use bitcoin::secp256k1::{All, Message, Secp256k1};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{Address, CompressedPublicKey, EcdsaSighashType, Network, ScriptBuf, TapSighashType};
use bitcoin::{Transaction, TxOut, Witness, ecdsa, hashes::Hash};

/// Bitcoin Core keeps no coin with a longer script.
const MAX_SCRIPT_BYTES: usize = 10_000;

#[derive(Clone, Copy)]
enum Unlock {
    PublicKey,
    PublicKeyHash,
    ScriptHash,
    WitnessKeyHash,
    WitnessScriptHash,
    Taproot,
    /// Consensus asks for nothing, as with a future witness version.
    Nothing,
}

pub struct Scripts {
    secp: Secp256k1<All>,
    key: Keypair,
    spendable: Vec<(ScriptBuf, Unlock)>,
    /// Those that never enter the UTXO set.
    pub unspendable: [ScriptBuf; 2],
}

impl Scripts {
    pub fn new() -> Self {
        let secp = Secp256k1::new();
        let key = Keypair::from_seckey_slice(&secp, &[7; 32]).unwrap();
        let public = CompressedPublicKey(key.public_key());
        let output_key = TweakedPublicKey::dangerous_assume_tweaked(key.x_only_public_key().0);
        let program = |version: u8, bytes: &[u8]| [&[0x50 + version, bytes.len() as u8], bytes].concat().into();
        let spendable = vec![
            (ScriptBuf::new_p2pkh(&public.pubkey_hash()), Unlock::PublicKeyHash),
            (always_true().to_p2sh(), Unlock::ScriptHash),
            (ScriptBuf::new_p2wpkh(&public.wpubkey_hash()), Unlock::WitnessKeyHash),
            (always_true().to_p2wsh(), Unlock::WitnessScriptHash),
            (ScriptBuf::new_p2tr_tweaked(output_key), Unlock::Taproot),
            (program(1, &[0x4e, 0x73]), Unlock::Nothing),
            (program(2, &output_key.serialize()), Unlock::Nothing),
            (program(16, &[9; 40]), Unlock::Nothing),
            (Builder::new().push_slice(public.to_bytes()).push_opcode(OP_CHECKSIG).into_script(), Unlock::PublicKey),
            (always_true(), Unlock::Nothing),
        ];
        let unspendable = [ScriptBuf::new_op_return(b"memo"), vec![OP_PUSHNUM_1.to_u8(); MAX_SCRIPT_BYTES + 1].into()];
        Self { secp, key, spendable, unspendable }
    }

    pub fn spendable(&self) -> impl ExactSizeIterator<Item = &ScriptBuf> {
        self.spendable.iter().map(|(script, _)| script)
    }

    /// Those that need no signature, which makes a thousand of them quick to spend.
    pub fn unsigned(&self) -> Vec<&ScriptBuf> {
        let is_unsigned = |unlock| matches!(unlock, Unlock::ScriptHash | Unlock::WitnessScriptHash | Unlock::Nothing);
        self.spendable.iter().filter(|(_, unlock)| is_unsigned(*unlock)).map(|(script, _)| script).collect()
    }

    pub fn addresses(&self) -> Vec<Address> {
        self.spendable().filter_map(|script| Address::from_script(script, Network::Regtest).ok()).collect()
    }

    /// `spent` are the coins of the inputs, in order.
    pub fn sign(&self, tx: &mut Transaction, spent: &[TxOut]) {
        let (mut cache, all, public) = (SighashCache::new(tx.clone()), EcdsaSighashType::All, self.key.public_key());
        let sign = |digest: [u8; 32]| {
            ecdsa::Signature::sighash_all(self.secp.sign_ecdsa(&Message::from_digest(digest), &self.key.secret_key()))
        };
        for (index, (input, TxOut { script_pubkey: script, value })) in tx.input.iter_mut().zip(spent).enumerate() {
            let signed = || {
                let digest = cache.legacy_signature_hash(index, script, all.to_u32()).unwrap();
                Builder::new().push_slice(sign(digest.to_byte_array()).serialize())
            };
            match self.spendable.iter().find(|(known, _)| known == script).unwrap().1 {
                Unlock::PublicKey => input.script_sig = signed().into_script(),
                Unlock::PublicKeyHash => input.script_sig = signed().push_slice(public.serialize()).into_script(),
                Unlock::ScriptHash => {
                    input.script_sig = Builder::new().push_slice([OP_PUSHNUM_1.to_u8()]).into_script()
                }
                Unlock::WitnessKeyHash => {
                    let digest = cache.p2wpkh_signature_hash(index, script, *value, all).unwrap();
                    input.witness = Witness::p2wpkh(&sign(digest.to_byte_array()), &public);
                }
                Unlock::WitnessScriptHash => input.witness.push(always_true()),
                Unlock::Taproot => {
                    let (coins, kind) = (Prevouts::All(spent), TapSighashType::Default);
                    let digest = cache.taproot_key_spend_signature_hash(index, &coins, kind).unwrap();
                    input.witness.push(self.secp.sign_schnorr_no_aux_rand(&digest.into(), &self.key).serialize());
                }
                Unlock::Nothing => {}
            }
        }
    }
}

fn always_true() -> ScriptBuf {
    Builder::new().push_opcode(OP_PUSHNUM_1).into_script()
}
