//! Threshold signing and randomness. The keys are checked against those that DFINITY's crates publish for PocketIC.

use crate::support::*;
use ic_management_canister_types::*;
use ic_secp256k1::{PocketIcMasterPublicKeyId as Master, PublicKey};
use pocket_ic::{ErrorCode::CanisterRejectedMessage, PocketIc, RejectCode::*};

const KEY_1_FEE: u64 = 26_153_846_153;
const TEST_KEY_FEE: u64 = 10_000_000_000;
const KEYS: [(&str, Master, u64); 3] = [
    ("key_1", Master::EcdsaKey1, KEY_1_FEE),
    ("test_key_1", Master::EcdsaTestKey1, TEST_KEY_FEE),
    ("dfx_test_key", Master::EcdsaDfxTestKey, TEST_KEY_FEE),
];
const DIGEST: [u8; 32] = [5; 32];

fn with_keys() -> PocketIc {
    builder().with_system_subnet().with_ii_subnet().with_test_threshold_keys_subnet().build()
}

fn path() -> Vec<Vec<u8>> {
    vec![b"account".to_vec(), vec![], vec![1; 100]]
}

fn ecdsa(name: &str) -> SignWithEcdsaArgs {
    let key_id = EcdsaKeyId { curve: EcdsaCurve::Secp256k1, name: name.into() };
    SignWithEcdsaArgs { message_hash: DIGEST.into(), derivation_path: path(), key_id }
}

fn schnorr(algorithm: SchnorrAlgorithm, name: &str, merkle_root: Option<&[u8]>) -> SignWithSchnorrArgs {
    let aux = merkle_root.map(|root| SchnorrAux::Bip341(Bip341 { merkle_root_hash: root.into() }));
    let key_id = SchnorrKeyId { algorithm, name: name.into() };
    SignWithSchnorrArgs { message: b"any length".into(), derivation_path: path(), key_id, aux }
}

fn sign(canister: Canister, method: &str, args: impl candid::CandidType, cycles: u64) -> Answer {
    canister.manage(method, args, cycles).map(|result: SignWithEcdsaResult| result.signature)
}

#[test]
fn ecdsa_uses_pocketics_keys_and_the_real_fees() {
    let ic = with_keys();
    let canister = probe(&ic);
    for (name, master, fee) in KEYS {
        for owner in [None, Some(STRANGER)] {
            let (key, chain_code) = PublicKey::derive_pocketic_key(master, &owner.unwrap_or(canister.id), &path());
            let args = EcdsaPublicKeyArgs { canister_id: owner, derivation_path: path(), key_id: ecdsa(name).key_id };
            let expected = EcdsaPublicKeyResult { public_key: key.serialize_sec1(true), chain_code: chain_code.into() };
            assert_eq!(canister.manage("ecdsa_public_key", args, 0), Ok(expected));
        }
        let before = canister.balance();
        assert_relayed(sign(canister, "sign_with_ecdsa", ecdsa(name), fee - 1), CanisterReject, "cycles are required");
        let signature = sign(canister, "sign_with_ecdsa", ecdsa(name), 2 * fee).unwrap();
        let (key, _) = PublicKey::derive_pocketic_key(master, &canister.id, &path());
        assert!(key.verify_ecdsa_signature_prehashed(&DIGEST, &signature), "valid, and low-S");
        assert_eq!(before - canister.balance(), u128::from(fee));
    }
}

#[test]
fn schnorr_signs_plainly_and_with_the_bip341_tweak() {
    let ic = with_keys();
    let canister = probe(&ic);
    let (key, _) = PublicKey::derive_pocketic_key(Master::SchnorrKey1, &canister.id, &path());
    let args = |root| schnorr(SchnorrAlgorithm::Bip340secp256k1, "key_1", root);
    let request = SchnorrPublicKeyArgs { canister_id: None, derivation_path: path(), key_id: args(None).key_id };
    let result: SchnorrPublicKeyResult = canister.manage("schnorr_public_key", request, 0).unwrap();
    assert_eq!(result.public_key, key.serialize_sec1(true));

    let signed = |root| sign(canister, "sign_with_schnorr", args(root), KEY_1_FEE);
    assert!(key.verify_bip340_signature(b"any length", &signed(None).unwrap()));
    for root in [&[][..], &[3; 32]] {
        let signature = signed(Some(root)).unwrap();
        assert!(key.verify_bip341_signature(b"any length", &signature, root));
        assert!(!key.verify_bip340_signature(b"any length", &signature));
    }
    assert_relayed(signed(Some(&[3; 31])), CanisterReject, "0 or 32 bytes");
}

#[test]
fn ed25519_uses_pocketics_keys() {
    let ic = with_keys();
    let canister = probe(&ic);
    let master = ic_ed25519::PocketIcMasterPublicKeyId::Key1;
    let (key, chain_code) = ic_ed25519::PublicKey::derive_pocketic_key(master, &canister.id, &path());
    let args = |root| schnorr(SchnorrAlgorithm::Ed25519, "key_1", root);
    let request = SchnorrPublicKeyArgs { canister_id: None, derivation_path: path(), key_id: args(None).key_id };
    let expected = SchnorrPublicKeyResult { public_key: key.serialize_raw().into(), chain_code: chain_code.into() };
    assert_eq!(canister.manage("schnorr_public_key", request, 0), Ok(expected));
    key.verify_signature(b"any length", &sign(canister, "sign_with_schnorr", args(None), KEY_1_FEE).unwrap()).unwrap();
    assert_relayed(
        sign(canister, "sign_with_schnorr", args(Some(&[])), KEY_1_FEE),
        CanisterReject,
        "only supported for BIP340",
    );
}

#[test]
fn a_key_exists_only_with_its_subnet() {
    for (topology, present, absent) in [
        (builder().with_fiduciary_subnet(), "key_1", "test_key_1"),
        (builder().with_ii_subnet(), "key_1", "dfx_test_key"),
        (builder().with_test_threshold_keys_subnet(), "test_key_1", "key_1"),
    ] {
        let ic = topology.with_application_subnet().build();
        let canister = probe(&ic);
        sign(canister, "sign_with_ecdsa", ecdsa(present), KEY_1_FEE).unwrap();
        let text = format!("unknown or disabled threshold key: ecdsa:Secp256k1:{absent}, existing enabled keys");
        assert_relayed(sign(canister, "sign_with_ecdsa", ecdsa(absent), KEY_1_FEE), DestinationInvalid, &text);
    }
}

#[test]
fn malformed_requests_and_users_are_refused_without_a_fee() {
    let ic = with_keys();
    let canister = probe(&ic);
    let before = canister.balance();
    let other_curve = EcdsaKeyId { curve: EcdsaCurve::Secp256r1, name: "key_1".into() };
    for (args, text) in [
        (SignWithEcdsaArgs { message_hash: vec![0; 31], ..ecdsa("key_1") }, "32 bytes"),
        (SignWithEcdsaArgs { derivation_path: vec![vec![]; 256], ..ecdsa("key_1") }, "maximum of 255"),
        (
            SignWithEcdsaArgs { key_id: other_curve, ..ecdsa("key_1") },
            "does not support threshold ECDSA over secp256r1",
        ),
    ] {
        assert_relayed(sign(canister, "sign_with_ecdsa", args, KEY_1_FEE), CanisterReject, text);
    }
    assert_relayed(sign(canister, "sign_with_ecdsa", "text", KEY_1_FEE), CanisterReject, "Error decoding candid");
    assert_eq!(canister.balance(), before);

    let by_user = canister.as_user("sign_with_ecdsa", ecdsa("key_1"));
    assert_rejected(by_user, CanisterRejectedMessage, "Only canisters can call ic00 method sign_with_ecdsa");
}

#[test]
fn twenty_requests_wait_for_a_later_round_and_the_next_is_refused() {
    let ic = with_keys();
    let canister = probe(&ic);
    let before = canister.balance();
    let call = Call {
        cycles: KEY_1_FEE,
        ..Call::new(MANAGEMENT, "sign_with_ecdsa", candid::encode_one(ecdsa("key_1")).unwrap())
    };
    let mut messages: Vec<_> = (0..21).map(|_| canister.submit("call", call.clone())).collect();
    ic.tick();
    ic.tick();
    assert!(ic.ingress_status(messages[0].clone()).is_none());
    assert_relayed(
        ic.await_call(messages.pop().unwrap()),
        CanisterReject,
        "queue for key ecdsa:Secp256k1:key_1 is full",
    );
    assert!(messages.into_iter().all(|message| ic.await_call(message).is_ok()));
    assert_eq!(before - canister.balance(), 20 * u128::from(KEY_1_FEE));
    canister.update("call", call).unwrap();
}

#[test]
fn raw_rand_gives_32_new_bytes_in_a_later_round() {
    let ic = application();
    let canister = probe(&ic);
    let call = Call::new(MANAGEMENT, "raw_rand", candid::encode_args(()).unwrap());
    let messages = [canister.submit("call", call.clone()), canister.submit("call", call)];
    ic.tick();
    assert!(ic.ingress_status(messages[0].clone()).is_none());
    let [first, second] =
        messages.map(|message| candid::decode_one::<Vec<u8>>(&ic.await_call(message).unwrap()).unwrap());
    assert_eq!((first.len(), second.len()), (32, 32));
    assert_ne!(first, second);
}
