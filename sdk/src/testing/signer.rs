//! The management canister's four key methods, with secret keys that everybody knows.

use bitcoin::TapNodeHash;
use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::secp256k1::{Message, Secp256k1, SecretKey};
use ic_management_canister_types as wire;

use super::{argument, reply};
use crate::keys::{ExtendedKey, Scheme};
use crate::runtime::Call;

pub(super) fn answer(call: &Call) -> Vec<u8> {
    match call.method {
        "ecdsa_public_key" => public_key(Scheme::Ecdsa, &argument::<wire::EcdsaPublicKeyArgs>(call).derivation_path),
        "schnorr_public_key" => {
            public_key(Scheme::Schnorr, &argument::<wire::SchnorrPublicKeyArgs>(call).derivation_path)
        }
        "sign_with_ecdsa" => reply(wire::SignWithEcdsaResult { signature: sign_ecdsa(&argument(call)).into() }),
        "sign_with_schnorr" => reply(wire::SignWithSchnorrResult { signature: sign_schnorr(&argument(call)).into() }),
        other => panic!("the in-memory management canister has no method {other}"),
    }
}

fn public_key(scheme: Scheme, path: &[Vec<u8>]) -> Vec<u8> {
    let (_, key) = derive(scheme, path);
    reply(wire::EcdsaPublicKeyResult {
        public_key: key.public_key().serialize().into(),
        chain_code: key.chain_code().into(),
    })
}

fn sign_ecdsa(request: &wire::SignWithEcdsaArgs) -> [u8; 64] {
    let (secret, _) = derive(Scheme::Ecdsa, &request.derivation_path);
    let mut signature =
        Secp256k1::signing_only().sign_ecdsa(&message(&request.message_hash), &secret).serialize_compact();
    // The IC does not promise a low S, so half of these have the other one.
    if signature[31] % 2 == 1 {
        let low = SecretKey::from_slice(&signature[32..]).expect("S is a scalar above zero");
        signature[32..].copy_from_slice(&low.negate().secret_bytes());
    }
    signature
}

fn sign_schnorr(request: &wire::SignWithSchnorrArgs) -> [u8; 64] {
    let secp = Secp256k1::new();
    let mut pair = Keypair::from_secret_key(&secp, &derive(Scheme::Schnorr, &request.derivation_path).0);
    if let Some(wire::SchnorrAux::Bip341(tweak)) = &request.aux {
        pair = pair.tap_tweak(&secp, TapNodeHash::from_slice(&tweak.merkle_root_hash).ok()).to_keypair();
    }
    secp.sign_schnorr_no_aux_rand(&message(&request.message), &pair).serialize()
}

fn message(bytes: &[u8]) -> Message {
    Message::from_digest_slice(bytes).expect("the SDK signs only hashes")
}

fn derive(scheme: Scheme, path: &[Vec<u8>]) -> (SecretKey, ExtendedKey) {
    let secret = SecretKey::from_slice(&[if scheme == Scheme::Ecdsa { 1 } else { 2 }; 32]).expect("a valid scalar");
    let root = ExtendedKey::new(secret.public_key(&Secp256k1::signing_only()), [3; 32]);
    path.iter().fold((secret, root), |(secret, key), index| {
        let (child, offset) = key.child_and_offset(index);
        (secret.add_tweak(&offset).expect("the child key is not at infinity"), child)
    })
}
