//! PocketIC's threshold keys. Their secrets come from a published seed, so they protect nothing.

use crate::subnet::Subnet;
use candid::Principal;
use pocket_ic::common::rest::SubnetKind;
use std::{collections::BTreeMap, fmt};

const SEED: [u8; 32] = [42; 32];

/// The keys that an instance holds: the fee for a signature, by key name.
pub type KeyFees = BTreeMap<&'static str, u128>;

/// The names of the keys that a subnet holds, each for every scheme.
pub fn held_by(subnet: &Subnet) -> &'static [&'static str] {
    match subnet.kind {
        SubnetKind::II | SubnetKind::Fiduciary => &["key_1"],
        SubnetKind::TestThresholdKeys => &["test_key_1", "dfx_test_key"],
        _ => &[],
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Ecdsa,
    Bip340,
    Ed25519,
}

#[derive(Clone, PartialEq, Eq)]
pub struct KeyId {
    pub scheme: Scheme,
    pub name: String,
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let scheme = match self.scheme {
            Scheme::Ecdsa => "ecdsa:Secp256k1",
            Scheme::Bip340 => "schnorr:Bip340Secp256k1",
            Scheme::Ed25519 => "schnorr:Ed25519",
        };
        write!(f, "{scheme}:{}", self.name)
    }
}

/// A canister's key at one derivation path.
pub struct DerivedKey {
    secret: Secret,
    pub chain_code: [u8; 32],
}

enum Secret {
    Ecdsa(ic_secp256k1::PrivateKey),
    Bip340(ic_secp256k1::PrivateKey),
    Ed25519(Box<ic_ed25519::DerivedPrivateKey>),
}

impl DerivedKey {
    pub fn new(key: &KeyId, canister: Principal, path: &[Vec<u8>]) -> Self {
        // A master key is the seed's child under the key's name, and starts again from a zero chain code.
        let name = key.name.as_bytes().to_vec();
        if key.scheme == Scheme::Ed25519 {
            use ic_ed25519::{DerivationIndex, DerivationPath, PrivateKey};
            let (master, _) =
                PrivateKey::generate_from_seed(&SEED).derive_subkey(&DerivationPath::new(vec![DerivationIndex(name)]));
            let (secret, chain_code) =
                master.derive_subkey(&DerivationPath::from_canister_id_and_path(canister.as_slice(), path));
            return Self { secret: Secret::Ed25519(Box::new(secret)), chain_code };
        }
        use ic_secp256k1::{DerivationIndex, DerivationPath, PrivateKey};
        let (master, _) =
            PrivateKey::generate_from_seed(&SEED).derive_subkey(&DerivationPath::new(vec![DerivationIndex(name)]));
        let (secret, chain_code) =
            master.derive_subkey(&DerivationPath::from_canister_id_and_path(canister.as_slice(), path));
        let secret = if key.scheme == Scheme::Ecdsa { Secret::Ecdsa(secret) } else { Secret::Bip340(secret) };
        Self { secret, chain_code }
    }

    pub fn public_key(&self) -> Vec<u8> {
        match &self.secret {
            Secret::Ecdsa(secret) | Secret::Bip340(secret) => secret.public_key().serialize_sec1(true),
            Secret::Ed25519(secret) => secret.public_key().serialize_raw().to_vec(),
        }
    }

    /// `merkle_root`, empty or 32 bytes, asks a BIP340 key for the BIP341 tweak.
    pub fn sign(&self, message: &[u8], merkle_root: Option<&[u8]>) -> [u8; 64] {
        match (&self.secret, merkle_root) {
            (Secret::Ecdsa(secret), _) => secret.sign_digest_with_ecdsa(message),
            (Secret::Bip340(secret), None) => secret.sign_message_with_bip340_no_rng(message),
            (Secret::Bip340(secret), Some(root)) => {
                secret.sign_message_with_bip341_no_rng(message, root).expect("the root's length was checked")
            }
            (Secret::Ed25519(secret), _) => secret.sign_message(message),
        }
    }
}
