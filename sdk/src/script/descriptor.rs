//! Accounts described by miniscript.

use bitcoin::secp256k1::{self, XOnlyPublicKey};
use bitcoin::taproot::LeafVersion;
use bitcoin::{TapLeafHash, TapSighashType, absolute, ecdsa, relative, taproot};
use miniscript::policy::Liftable;
use miniscript::{DefiniteDescriptorKey, Descriptor, ForEachKey, Satisfier, ToPublicKey};

use super::{Form, Sighash, Unlock};
use crate::error::{at_most, excerpt};
use crate::keys::Scheme;
use crate::{Error, Result};

const PLACEHOLDER: &str = "@canister";
const MAX_BYTES: usize = 4_000;
/// Parts of miniscript recurse, and a canister's stack is small.
const MAX_NESTING: usize = 40;
const MAX_LOCKS: usize = 8;
/// BIP68 reads a flag for time, and sixteen bits.
const RELATIVE_LOCK_BITS: u32 = 1 << 22 | 0xffff;
/// Stands where the canister's signature will.
const MARKER: [u8; 64] = [0x5a; 64];

type Parsed = Descriptor<DefiniteDescriptorKey>;

pub(super) fn form(
    template: &str,
    key: secp256k1::PublicKey,
    scheme: Scheme,
    network: bitcoin::Network,
) -> Result<Form> {
    let descriptor = parse(crate::address::trim(template), key, scheme)?;
    let address = descriptor.address(network).map_err(invalid)?;
    Ok(Form { address, descriptor: format!("{descriptor:#}"), unlock: earliest_unlock(&descriptor, key)? })
}

fn parse(template: &str, key: secp256k1::PublicKey, scheme: Scheme) -> Result<Parsed> {
    at_most(MAX_BYTES, "bytes in a descriptor", template.len())?;
    at_most(MAX_NESTING, "levels of nesting in a descriptor", nesting(template))?;
    if !template.starts_with("wsh(") && !template.starts_with("tr(") {
        return Err(invalid("it must be wsh(…) or tr(…)"));
    }
    if !template.contains(PLACEHOLDER) || template.contains('#') {
        return Err(invalid("it must name the key @canister, and have no checksum"));
    }
    let key = if scheme == Scheme::Schnorr { XOnlyPublicKey::from(key).to_string() } else { key.to_string() };
    let descriptor: Parsed = template.replace(PLACEHOLDER, &key).parse().map_err(invalid)?;
    descriptor.sanity_check().map_err(invalid)?;
    // Deriving a public key through a hardened step is impossible, and miniscript panics on it.
    if !descriptor
        .for_each_key(|key| matches!(key.as_descriptor_public_key(), miniscript::DescriptorPublicKey::Single(_)))
    {
        return Err(invalid("outside keys must be single public keys in hex"));
    }
    Ok(descriptor)
}

/// An upper bound on the depth of the expression, in which each wrapper, such as the `v` of `v:pk`, is a level.
fn nesting(template: &str) -> usize {
    let mut levels = vec![0];
    let mut deepest = 0;
    for piece in template.split_inclusive(['(', '{', ')', '}', ',']) {
        let depth = levels.last().unwrap_or(&0) + 1 + piece.rfind(':').unwrap_or(0);
        deepest = deepest.max(depth);
        if piece.ends_with(['(', '{']) {
            levels.push(depth);
        } else if piece.ends_with([')', '}']) {
            levels.pop();
        }
    }
    deepest
}

/// A way for the canister to spend alone, if there is one: that with the lowest absolute lock, and among those the
/// shortest relative one. Locks by time are not tried.
fn earliest_unlock(descriptor: &Parsed, key: secp256k1::PublicKey) -> Result<Option<Unlock>> {
    let policy = descriptor.lift().map_err(invalid)?;
    let (relative, absolute) = (policy.relative_timelocks(), policy.absolute_timelocks());
    at_most(MAX_LOCKS, "different timelocks in a descriptor", relative.len() + absolute.len())?;
    if let Some(lock) = relative.iter().find(|&lock| lock & !RELATIVE_LOCK_BITS != 0) {
        return Err(invalid(format!("older({lock}) is over 65,535, and Bitcoin would read it as a shorter lock")));
    }
    let olders: Vec<u16> = [0].into_iter().chain(relative.into_iter().filter_map(|n| n.try_into().ok())).collect();
    let afters = [0].into_iter().chain(absolute.into_iter().filter(|&n| n < absolute::LOCK_TIME_THRESHOLD));
    let mut attempts = afters.flat_map(|after| olders.iter().map(move |&older| (older, after)));
    Ok(attempts.find_map(|(older, after)| Canister { key, older, after }.unlock(descriptor)))
}

/// What the canister can show to a script once the given locks have run out.
struct Canister {
    key: secp256k1::PublicKey,
    older: u16,
    after: u32,
}

impl Canister {
    /// For taproot only, where a key and its negation are the same.
    fn holds(&self, key: &DefiniteDescriptorKey) -> bool {
        key.to_x_only_pubkey() == self.key.into()
    }

    fn unlock(&self, descriptor: &Parsed) -> Option<Unlock> {
        if let Descriptor::Tr(tree) = descriptor
            && self.holds(tree.internal_key())
        {
            return Some(Unlock::key_path(tree.spend_info().merkle_root()));
        }
        let (witness, _) = descriptor.get_satisfaction(self).ok()?;
        let (sighash, marker) = match descriptor {
            Descriptor::Tr(_) => {
                let script = bitcoin::Script::from_bytes(witness.iter().nth_back(1)?);
                (
                    Sighash::ScriptPath { leaf: TapLeafHash::from_script(script, LeafVersion::TapScript) },
                    MARKER.to_vec(),
                )
            }
            _ => (Sighash::Segwit { script_code: descriptor.explicit_script().ok()? }, ecdsa_marker()?.to_vec()),
        };
        let stack = witness.into_iter().map(|item| (item != marker).then_some(item)).collect();
        Some(Unlock { older: self.older, after: self.after, ..Unlock::new(sighash, stack) })
    }
}

fn ecdsa_marker() -> Option<ecdsa::Signature> {
    secp256k1::ecdsa::Signature::from_compact(&MARKER).ok().map(ecdsa::Signature::sighash_all)
}

impl Satisfier<DefiniteDescriptorKey> for Canister {
    fn lookup_ecdsa_sig(&self, key: &DefiniteDescriptorKey) -> Option<ecdsa::Signature> {
        ecdsa_marker().filter(|_| key.to_public_key().inner == self.key)
    }

    fn lookup_tap_leaf_script_sig(&self, key: &DefiniteDescriptorKey, _: &TapLeafHash) -> Option<taproot::Signature> {
        let signature = secp256k1::schnorr::Signature::from_slice(&MARKER).ok().filter(|_| self.holds(key))?;
        Some(taproot::Signature { signature, sighash_type: TapSighashType::Default })
    }

    fn check_older(&self, lock: relative::LockTime) -> bool {
        lock.is_implied_by(relative::LockTime::from_height(self.older))
    }

    fn check_after(&self, lock: absolute::LockTime) -> bool {
        lock.is_implied_by(absolute::LockTime::from_consensus(self.after))
    }
}

fn invalid(reason: impl ToString) -> Error {
    Error::InvalidDescriptor { reason: excerpt(&reason.to_string()) }
}
