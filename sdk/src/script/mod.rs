//! Addresses, and how the canister spends from them.
//!
//! The derivation paths and script templates here are a stored format: every address ever handed out depends on them.

mod checksum;
#[cfg(feature = "descriptors")]
mod descriptor;
mod unlock;

use bitcoin::opcodes::all::{OP_CHECKSIGVERIFY, OP_CSV};
use bitcoin::secp256k1::{PublicKey, Secp256k1, XOnlyPublicKey};
use bitcoin::{Address, CompressedPublicKey, ScriptBuf, TapNodeHash, taproot::LeafVersion};
use serde::{Deserialize, Serialize};
#[cfg(any(feature = "descriptors", feature = "psbt", test))]
pub(crate) use unlock::Sighash;
pub(crate) use unlock::{Digest, Unlock};

use crate::error::at_most;
use crate::keys::{CanisterKeys, Scheme};
use crate::{Error, Network, Result};

const MAX_NAME_BYTES: usize = 128;

/// Who can spend an account's coins, and with what kind of script.
// Stored by position: add variants at the end, and change none.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Policy {
    /// A legacy address (`1…`). A miner can change the txids of its payments, so their change is not spent unconfirmed.
    P2pkh,
    /// Segwit inside P2SH (`3…`).
    P2shP2wpkh,
    /// Native segwit (`bc1q…`).
    P2wpkh,
    /// Taproot with no script tree (`bc1p…`).
    P2tr,
    /// Taproot that the canister spends by the key path, and an outside key can spend once a coin is old enough:
    /// `tr(canister,and_v(v:pk(key),older(blocks)))`.
    P2trWithRecovery {
        /// The outside key.
        key: XOnlyPublicKey,
        /// A coin mined at height `h` can first be recovered in block `h + blocks`. At least 1.
        blocks: u16,
    },
    /// A `wsh` or `tr` miniscript descriptor of at most 4,000 bytes, in which `@canister` stands for this account's key
    /// and other keys are in hex: `wsh(multi(2,@canister,03a3…))`. Needs the `descriptors` feature.
    Descriptor(String),
}

impl Policy {
    /// Each kind has keys of its own, so that no signature made for one means anything for another.
    fn key_family(&self) -> (Scheme, &'static str) {
        match self {
            Self::P2pkh => (Scheme::Ecdsa, "p2pkh"),
            Self::P2shP2wpkh => (Scheme::Ecdsa, "p2sh-p2wpkh"),
            Self::P2wpkh => (Scheme::Ecdsa, "p2wpkh"),
            Self::P2tr => (Scheme::Schnorr, "p2tr"),
            Self::P2trWithRecovery { .. } => (Scheme::Schnorr, "p2tr-recovery"),
            Self::Descriptor(text) if crate::address::trim(text).starts_with("tr(") => (Scheme::Schnorr, "tr"),
            Self::Descriptor(_) => (Scheme::Ecdsa, "wsh"),
        }
    }
}

/// One address of the canister, with all that is needed to spend from it.
#[derive(Clone, Debug)]
pub struct Script {
    pub(crate) name: Vec<u8>,
    pub(crate) policy: Policy,
    pub(crate) network: Network,
    pub(crate) scheme: Scheme,
    pub(crate) path: Vec<Vec<u8>>,
    pub(crate) key: PublicKey,
    form: Form,
}

/// What a policy makes of a key.
#[derive(Clone, Debug)]
struct Form {
    address: Address,
    /// Without its checksum.
    descriptor: String,
    /// `None` if the canister cannot spend alone.
    unlock: Option<Unlock>,
}

impl Script {
    /// Derives the address called `name` (at most 128 bytes) under `policy`. It makes no call.
    pub fn new(keys: &CanisterKeys, network: Network, name: impl AsRef<[u8]>, policy: Policy) -> Result<Self> {
        let name = name.as_ref().to_vec();
        at_most(MAX_NAME_BYTES, "bytes in an account's name", name.len())?;
        let (scheme, family) = policy.key_family();
        let index = [b"mooring/", family.as_bytes(), b"/", &name].concat();
        let key = keys.root(scheme).child(&index).public_key();
        let form = Form::new(&policy, key, network.into())?;
        Ok(Self { name, policy, network, scheme, path: vec![index], key, form })
    }

    /// The address.
    pub fn address(&self) -> &Address {
        &self.form.address
    }

    /// The public descriptor with its checksum, as `bitcoind` takes it.
    pub fn descriptor(&self) -> String {
        checksum::append(&self.form.descriptor)
    }

    /// The canister's key in this script, before any taproot tweak.
    pub fn public_key(&self) -> PublicKey {
        self.key
    }

    /// The path under which the management canister knows that key.
    pub fn derivation_path(&self) -> &[Vec<u8>] {
        &self.path
    }

    /// Whether the account of this name and policy has the same key.
    pub(crate) fn has_key_of(&self, name: &[u8], policy: &Policy) -> bool {
        self.name == name && self.policy.key_family() == policy.key_family()
    }

    pub(crate) fn script_pubkey(&self) -> ScriptBuf {
        self.form.address.script_pubkey()
    }

    pub(crate) fn unlock(&self) -> Result<&Unlock> {
        self.form.unlock.as_ref().ok_or(Error::NeedsOtherSigners)
    }

    /// Whether a miner can change the txid of a spend.
    pub(crate) fn is_malleable(&self) -> bool {
        self.policy == Policy::P2pkh
    }

    /// Whether nobody but the canister can have spent a coin that has so many confirmations.
    pub(crate) fn is_exclusive_at(&self, confirmations: u32) -> bool {
        match self.policy {
            Policy::P2pkh | Policy::P2shP2wpkh | Policy::P2wpkh | Policy::P2tr => true,
            Policy::P2trWithRecovery { blocks, .. } => confirmations <= u32::from(blocks),
            Policy::Descriptor(_) => false,
        }
    }
}

impl Form {
    fn new(policy: &Policy, key: PublicKey, network: bitcoin::Network) -> Result<Self> {
        let full = CompressedPublicKey(key);
        let x_only = XOnlyPublicKey::from(key);
        let taproot = |root| Address::p2tr(&Secp256k1::verification_only(), x_only, root, network);
        let (address, descriptor, unlock) = match policy {
            Policy::P2pkh => (Address::p2pkh(full, network), format!("pkh({key})"), Unlock::p2pkh(full)),
            Policy::P2shP2wpkh => {
                (Address::p2shwpkh(&full, network), format!("sh(wpkh({key}))"), Unlock::p2sh_p2wpkh(full))
            }
            Policy::P2wpkh => (Address::p2wpkh(&full, network), format!("wpkh({key})"), Unlock::p2wpkh(full)),
            Policy::P2tr => (taproot(None), format!("tr({x_only})"), Unlock::key_path(None)),
            Policy::P2trWithRecovery { blocks: 0, .. } => {
                return Err(Error::invalid("a recovery path must be locked for at least one block"));
            }
            Policy::P2trWithRecovery { key: outside, blocks } => {
                let leaf = ScriptBuf::builder()
                    .push_x_only_key(outside)
                    .push_opcode(OP_CHECKSIGVERIFY)
                    .push_int((*blocks).into())
                    .push_opcode(OP_CSV)
                    .into_script();
                let root = Some(TapNodeHash::from_script(&leaf, LeafVersion::TapScript));
                (taproot(root), format!("tr({x_only},and_v(v:pk({outside}),older({blocks})))"), Unlock::key_path(root))
            }
            #[cfg(feature = "descriptors")]
            Policy::Descriptor(template) => return descriptor::form(template, key, policy.key_family().0, network),
            #[cfg(not(feature = "descriptors"))]
            Policy::Descriptor(_) => {
                return Err(Error::InvalidDescriptor { reason: "mooring-sdk's `descriptors` feature is off".into() });
            }
        };
        Ok(Self { address, descriptor, unlock: Some(unlock) })
    }
}
