//! Data certificates. One public test key is the root key of every instance and signs them without a delegation.

use candid::Principal;
use ic_certification::{Certificate, fork, labeled, leaf};
use ic_verify_bls_signature::PrivateKey;
use serde::Serialize;
use std::sync::LazyLock;

/// What precedes a BLS12-381 public key in the IC's DER encoding.
const DER_PREFIX: &str = "308182301d060d2b0601040182dc7c0503010201060c2b0601040182dc7c05030201036100";

pub static ROOT_KEY: LazyLock<Vec<u8>> = LazyLock::new(|| {
    [&hex::decode(DER_PREFIX).expect("the prefix is hex")[..], &secret().public_key().serialize()].concat()
});

fn secret() -> PrivateKey {
    PrivateKey::deserialize(&[42; 32]).expect("the scalar is below the group order")
}

pub fn certify(canister: Principal, certified_data: &[u8], time: u64) -> Vec<u8> {
    let mut leb128_time = vec![];
    candid::Nat::from(time).encode(&mut leb128_time).expect("a vector takes any write");
    let tree = fork(
        labeled("canister", labeled(canister.as_slice(), labeled("certified_data", leaf(certified_data)))),
        labeled("time", leaf(leb128_time)),
    );
    let signature = secret().sign(&[&b"\x0dic-state-root"[..], &tree.digest()].concat()).serialize().to_vec();
    let mut cbor = serde_cbor::Serializer::new(vec![]);
    cbor.self_describe()
        .and_then(|()| Certificate { tree, signature, delegation: None }.serialize(&mut cbor))
        .expect("a vector takes any write");
    cbor.into_inner()
}
