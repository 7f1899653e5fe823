//! Published test vectors, and DFINITY's own key derivation.

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Address, ScriptBuf};
use candid::Principal;
use ic_secp256k1::{MasterPublicKeyId, PublicKey};
use mooring_sdk::keys::{CanisterKeys, Scheme};
use mooring_sdk::psbt::{self, Limits};
use mooring_sdk::script::Script;
use mooring_sdk::{Amount, Error, Network, Policy, bip322, parse_address};
use serde_json::Value;

use crate::world::*;

/// `None` where the data is not there, which has then been said.
fn vectors(file: &str) -> Option<Value> {
    let path = mooring_toolchain::test_data()?.join("vectors").join(file);
    Some(serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap())
}

fn list(value: &Value) -> &[Value] {
    Some(&value.as_array().unwrap()[..]).filter(|list| !list.is_empty()).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn mainnet(address: &Value) -> Address {
    parse_address(text(address), Network::Mainnet).unwrap()
}

#[test]
fn derivation_agrees_with_dfinitys_from_the_mainnet_master_keys() {
    let masters = [
        ("key_1", Scheme::Ecdsa, MasterPublicKeyId::EcdsaKey1, Policy::P2wpkh),
        ("key_1", Scheme::Schnorr, MasterPublicKeyId::SchnorrKey1, Policy::P2tr),
        ("test_key_1", Scheme::Ecdsa, MasterPublicKeyId::EcdsaTestKey1, Policy::P2pkh),
        ("test_key_1", Scheme::Schnorr, MasterPublicKeyId::SchnorrTestKey1, Policy::P2tr),
    ];
    let mut random = fastrand::Rng::with_seed(2);
    let mut bytes = |most| (0..random.usize(0..=most)).map(|_| random.u8(..)).collect::<Vec<u8>>();
    for (name, scheme, master, policy) in masters.into_iter().cycle().take(60) {
        let (canister, path) = (Principal::from_slice(&bytes(29)), [bytes(0), bytes(4), bytes(300)]);
        let keys = CanisterKeys::mainnet(name, canister).unwrap();
        let ours = path.iter().fold(keys.root(scheme), |key, index| key.child(index));
        let (theirs, chain_code) = PublicKey::derive_mainnet_key(master, &canister, &path);
        assert_eq!(
            (ours.public_key().serialize().to_vec(), ours.chain_code()),
            (theirs.serialize_sec1(true), chain_code)
        );

        let script = Script::new(&keys, Network::Mainnet, bytes(128), policy).unwrap();
        let (theirs, _) = PublicKey::derive_mainnet_key(master, &canister, script.derivation_path());
        assert_eq!(script.public_key().serialize().to_vec(), theirs.serialize_sec1(true));
    }
}

#[test]
fn bitcoin_cores_addresses() {
    let (Some(valid), Some(invalid)) = (vectors("key_io_valid.json"), vectors("key_io_invalid.json")) else { return };
    for case in list(&valid) {
        let network = match text(&case[2]["chain"]) {
            "main" => Network::Mainnet,
            "regtest" => Network::Regtest,
            _ => Network::Testnet,
        };
        let script = parse_address(text(&case[0]), network).ok().map(|address| address.script_pubkey());
        let expected = (case[2]["isPrivkey"] == false).then(|| ScriptBuf::from_hex(text(&case[1])).unwrap());
        assert_eq!(script, expected, "{case}");
    }
    for case in list(&invalid) {
        for network in [Network::Mainnet, Network::Testnet, Network::Regtest] {
            assert!(parse_address(text(&case[0]), network).is_err(), "{case}");
        }
    }
}

#[test]
fn bip174_and_bip371_psbts() {
    let (ic, account) = in_memory(&[]);
    for file in ["bip174_test_vectors.json", "bip371_test_vectors.json"] {
        let Some(vectors) = vectors(file) else { return };
        for case in list(&vectors["invalid psbts"]) {
            assert!(matches!(psbt::parse(text(&case["encoded psbt"])), Err(Error::InvalidPsbt { .. })), "{case}");
        }
        for case in list(&vectors["valid psbts"]) {
            let parsed = psbt::parse(text(&case["encoded psbt"])).unwrap_or_else(|error| panic!("{error}: {case}"));
            assert_eq!(psbt::parse(parsed.serialize()), Ok(parsed));
        }
        for case in vectors["signer check failures"].as_array().into_iter().flatten() {
            let parsed = psbt::parse(text(&case["encoded psbt"])).unwrap();
            let refusal = ic.run(account.sign_psbt(parsed, Limits::new(Amount::MAX, Amount::MAX)));
            assert!(matches!(refusal, Err(Error::InvalidPsbt { .. })) && ic.take_calls().is_empty(), "{case}");
        }
    }
}

#[test]
fn bip322_signatures() {
    for file in ["bip322_basic_test_vectors.json", "bip322_generated_test_vectors.json"] {
        let Some(vectors) = vectors(file) else { return };
        for format in ["simple", "full", "proof_of_funds"] {
            for case in vectors[format].as_array().into_iter().flatten() {
                let supported = format != "proof_of_funds" && !text(&case["type"]).contains("time-lock");
                for signature in list(&case["bip322_signatures"]) {
                    let outcome = bip322::verify(&mainnet(&case["address"]), text(&case["message"]), text(signature));
                    assert_eq!(outcome.is_ok(), supported, "{outcome:?}: {case}");
                }
            }
        }
        for case in list(&vectors["error"]) {
            let outcome = bip322::verify(&mainnet(&case["address"]), text(&case["message"]), text(&case["signature"]));
            assert!(matches!(outcome, Err(Error::InvalidSignature { .. })), "{case}");
        }
    }
}

#[test]
fn bip341_addresses() {
    let Some(vectors) = vectors("bip341_wallet_test_vectors.json") else { return };
    for case in list(&vectors["scriptPubKey"]) {
        let script = mainnet(&case["expected"]["bip350Address"]).script_pubkey();
        assert_eq!(script.as_bytes().to_lower_hex_string(), text(&case["expected"]["scriptPubKey"]));
        assert_eq!(script.as_bytes()[2..], Vec::from_hex(text(&case["intermediary"]["tweakedPubkey"])).unwrap());
    }
}
