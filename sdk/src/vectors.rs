//! Published vectors for the private steps of signing. Those for the public API are in `tests/sdk/vectors.rs`.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::hashes::Hash;
use bitcoin::hex::FromHex;
use bitcoin::secp256k1::PublicKey;
use bitcoin::sighash::SighashCache;
use bitcoin::{Amount, ScriptBuf, TapNodeHash, Transaction, TxOut, Witness};
use serde_json::Value;

use crate::keys::Scheme;
use crate::script::{Digest, Sighash};
use crate::signer::verify_and_encode;
use crate::{Network, bip322, parse_address};

/// `None` where the data is not there, which has then been said.
fn read(file: &str) -> Option<String> {
    Some(std::fs::read_to_string(mooring_toolchain::test_data()?.join("vectors").join(file)).unwrap())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn accepts(x_only_key: &str, digest: Digest, signature: &str) -> bool {
    let verifies = |key| verify_and_encode(Scheme::Schnorr, key, digest, &Vec::from_hex(signature).unwrap()).is_ok();
    format!("02{x_only_key}").parse::<PublicKey>().is_ok_and(verifies)
}

#[test]
fn bip340_signatures_of_hashes() {
    let Some(table) = read("bip340_test_vectors.csv") else { return };
    let rows = table.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>());
    let of_hashes: Vec<_> = rows.filter_map(|row| Some((<[u8; 32]>::from_hex(row[4]).ok()?, row))).collect();
    assert_eq!(of_hashes.len(), 15);
    for (hash, row) in of_hashes {
        assert_eq!(accepts(row[2], Digest { hash, tweak: None }, row[5]), row[6] == "TRUE", "{row:?}");
    }
}

#[test]
fn bip341_key_path_hash_and_tweaks() {
    let Some(file) = read("bip341_wallet_test_vectors.json") else { return };
    let case = &serde_json::from_str::<Value>(&file).unwrap()["keyPathSpending"][0];
    let transaction: Transaction = deserialize_hex(text(&case["given"]["rawUnsignedTx"])).unwrap();
    let output = |coin: &Value| TxOut {
        value: Amount::from_sat(coin["amountSats"].as_u64().unwrap()),
        script_pubkey: ScriptBuf::from_hex(text(&coin["scriptPubKey"])).unwrap(),
    };
    let spent: Vec<TxOut> = case["given"]["utxosSpent"].as_array().unwrap().iter().map(output).collect();
    let mut with_our_hash_type = 0;
    for input in case["inputSpending"].as_array().unwrap() {
        let (given, steps) = (&input["given"], &input["intermediary"]);
        let merkle_root =
            given["merkleRoot"].as_str().map(|root| TapNodeHash::from_byte_array(FromHex::from_hex(root).unwrap()));
        let index = given["txinIndex"].as_u64().unwrap() as usize;
        let ours =
            Sighash::KeyPath { merkle_root }.digest(&mut SighashCache::new(&transaction), index, &spent).unwrap();
        let hash = <[u8; 32]>::from_hex(text(&steps["sigHash"])).unwrap();
        assert_eq!(ours.hash == hash, given["hashType"] == 0);
        assert!(accepts(
            text(&steps["internalPubkey"]),
            Digest { hash, ..ours },
            &text(&input["expected"]["witness"][0])[..128]
        ));
        with_our_hash_type += usize::from(ours.hash == hash);
    }
    assert_eq!(with_our_hash_type, 1);
}

#[test]
fn bip322_transactions() {
    let Some(file) = read("bip322_basic_test_vectors.json") else { return };
    let cases = serde_json::from_str::<Value>(&file).unwrap()["tx_hashes"].take();
    for case in (0..3).map(|number| &cases[number]) {
        let address = parse_address(text(&case["address"]), Network::Mainnet).unwrap();
        let to_spend = bip322::to_spend(&address, text(&case["message"]).as_bytes()).unwrap();
        assert_eq!(to_spend.compute_txid().to_string(), text(&case["to_spend_tx_hash"]));
        assert_eq!(
            bip322::to_sign(&to_spend, Witness::new()).compute_txid().to_string(),
            text(&case["to_sign_tx_hash"])
        );
    }
}
