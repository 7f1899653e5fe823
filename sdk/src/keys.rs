//! The IC's key derivation, done locally.
//!
//! It is BIP32's public derivation with indices of any length, and SLIP-10's rule for retries.

use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha512};
use bitcoin::secp256k1::{PublicKey, Scalar, Secp256k1};
use candid::Principal;
use serde::{Deserialize, Serialize};

/// A threshold signature scheme.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Scheme {
    /// ECDSA on secp256k1.
    Ecdsa,
    /// BIP340 Schnorr.
    Schnorr,
}

/// A public key from which others can be derived.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct ExtendedKey {
    key: PublicKey,
    chain_code: [u8; 32],
}

impl ExtendedKey {
    /// A key and its chain code. The chain code of a subnet's master key is all zeros.
    pub fn new(key: PublicKey, chain_code: [u8; 32]) -> Self {
        Self { key, chain_code }
    }

    /// The public key.
    pub fn public_key(&self) -> PublicKey {
        self.key
    }

    /// The chain code.
    pub fn chain_code(&self) -> [u8; 32] {
        self.chain_code
    }

    /// The key one step further along a derivation path.
    pub fn child(&self, index: &[u8]) -> Self {
        self.child_and_offset(index).0
    }

    /// The child, and what is added to the secret key to get the child's.
    pub(crate) fn child_and_offset(&self, index: &[u8]) -> (Self, Scalar) {
        let mut seed = self.key.serialize();
        loop {
            let mut mac = HmacEngine::<sha512::Hash>::new(&self.chain_code);
            mac.input(&seed);
            mac.input(index);
            let output = Hmac::from_engine(mac).to_byte_array();
            let (&[offset, chain_code], _) = output.as_chunks::<32>() else { unreachable!("SHA-512 gives 64 bytes") };
            if let Ok(offset) = Scalar::from_be_bytes(offset)
                && let Ok(key) = self.key.add_exp_tweak(&Secp256k1::verification_only(), &offset)
            {
                return (Self { key, chain_code }, offset);
            }
            seed[0] = 1;
            seed[1..].copy_from_slice(&chain_code);
        }
    }
}

/// A canister's two root keys, from which all of its addresses follow.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct CanisterKeys {
    ecdsa: ExtendedKey,
    schnorr: ExtendedKey,
}

impl CanisterKeys {
    /// From the keys that the management canister gives for the empty derivation path.
    pub fn new(ecdsa: ExtendedKey, schnorr: ExtendedKey) -> Self {
        Self { ecdsa, schnorr }
    }

    /// The keys of `canister` on the IC's main network, with no call. `None` unless `key_name` is `key_1` or
    /// `test_key_1`. PocketIC has different keys under the same names.
    ///
    /// ```
    /// use mooring_sdk::{Network, Policy, keys::CanisterKeys, script::Script};
    ///
    /// let canister = "ryjl3-tyaaa-aaaaa-aaaba-cai".parse().unwrap();
    /// let keys = CanisterKeys::mainnet("key_1", canister).unwrap();
    /// let script = Script::new(&keys, Network::Mainnet, "main", Policy::P2tr).unwrap();
    /// assert!(script.address().to_string().starts_with("bc1p"));
    /// ```
    pub fn mainnet(key_name: &str, canister: Principal) -> Option<Self> {
        let masters = match key_name {
            "key_1" => [
                "02121bc3a5c38f38ca76487c72007ebbfd34bc6c4cb80a671655aa94585bbd0a02",
                "02246e29785f06d37a8a50c49f6152a34df74738f8c13a44f59fef4cbe90eb13ac",
            ],
            "test_key_1" => [
                "02f9ac345f6be6db51e1c5612cddb59e72c3d0d493c994d12035cf13257e3b1fa7",
                "037a651a2e5ef3d1ef63e84c4c4caa029fa4a43a347a91e4d84a8e846853d51be1",
            ],
            _ => return None,
        };
        let [ecdsa, schnorr] = masters.map(|master| {
            ExtendedKey::new(master.parse().expect("the master keys are valid"), [0; 32]).child(canister.as_slice())
        });
        Some(Self { ecdsa, schnorr })
    }

    /// The root key of one scheme.
    pub fn root(&self, scheme: Scheme) -> ExtendedKey {
        match scheme {
            Scheme::Ecdsa => self.ecdsa,
            Scheme::Schnorr => self.schnorr,
        }
    }
}
