//! Threshold ECDSA and Schnorr: public keys at once, signatures for a fee and through a bounded queue.

use super::{Handled, encode};
use crate::{
    ic::{
        Ic,
        message::{Message, Request},
    },
    keys::{DerivedKey, KeyFees, KeyId, Scheme},
    reject::{Answer, Reject, grouped},
    wasm::Input,
};
use candid::Principal;
use ic_management_canister_types::*;
use pocket_ic::{ErrorCode, common::rest::SubnetKind};

/// Requests that may wait for one key.
const QUEUE_CAPACITY: usize = 20;
const MAX_PATH_LENGTH: usize = 255;

#[derive(Default)]
pub struct Signer {
    queue: Vec<(Request, Job)>,
}

pub struct Job {
    key: KeyId,
    path: Vec<Vec<u8>>,
    message: Vec<u8>,
    merkle_root: Option<Vec<u8>>,
}

fn ecdsa_key(id: EcdsaKeyId) -> Result<KeyId, Reject> {
    match id.curve {
        EcdsaCurve::Secp256k1 => Ok(KeyId { scheme: Scheme::Ecdsa, name: id.name }),
        EcdsaCurve::Secp256r1 => Err(Reject::unsupported("threshold ECDSA over secp256r1")),
    }
}

fn schnorr_key(id: SchnorrKeyId) -> KeyId {
    let scheme = match id.algorithm {
        SchnorrAlgorithm::Bip340secp256k1 => Scheme::Bip340,
        SchnorrAlgorithm::Ed25519 => Scheme::Ed25519,
    };
    KeyId { scheme, name: id.name }
}

/// The key's fee, if the instance has the key and the path is within bounds.
fn look_up(fees: &KeyFees, method: &str, key: &KeyId, path: &[Vec<u8>]) -> Result<u128, Reject> {
    if path.len() > MAX_PATH_LENGTH {
        let message =
            format!("The derivation path has {} elements, over the maximum of {MAX_PATH_LENGTH}.", path.len());
        return Err(Reject::invalid_payload(message));
    }
    fees.get(key.name.as_str()).copied().ok_or_else(|| {
        let (disabled, enabled) = if method.starts_with("sign_") { (" or disabled", " enabled") } else { ("", "") };
        let existing: Vec<_> = fees.keys().map(|&name| KeyId { name: name.into(), ..*key }.to_string()).collect();
        let message = format!(
            "Unable to route management canister request {method}: ChainKeyError(\"Requested unknown{disabled} \
             threshold key: {key}, existing{enabled} keys: [{}]\"). `with_ii_subnet` or `with_fiduciary_subnet` adds \
             key_1; `with_test_threshold_keys_subnet` adds test_key_1 and dfx_test_key.",
            existing.join(", ")
        );
        Reject::new(ErrorCode::CanisterNotFound, message)
    })
}

fn public_key(
    fees: &KeyFees,
    input: &Input,
    key: &KeyId,
    owner: Option<Principal>,
    path: &[Vec<u8>],
) -> Result<(Vec<u8>, Vec<u8>), Reject> {
    look_up(fees, &input.method, key, path)?;
    let derived = DerivedKey::new(key, owner.unwrap_or(input.caller), path);
    Ok((derived.public_key(), derived.chain_code.into()))
}

pub fn ecdsa_public_key(fees: &KeyFees, input: &Input, args: EcdsaPublicKeyArgs) -> Answer {
    let key = ecdsa_key(args.key_id)?;
    let (public_key, chain_code) = public_key(fees, input, &key, args.canister_id, &args.derivation_path)?;
    Ok(encode(EcdsaPublicKeyResult { public_key, chain_code }))
}

pub fn schnorr_public_key(fees: &KeyFees, input: &Input, args: SchnorrPublicKeyArgs) -> Answer {
    let key = schnorr_key(args.key_id);
    let (public_key, chain_code) = public_key(fees, input, &key, args.canister_id, &args.derivation_path)?;
    Ok(encode(SchnorrPublicKeyResult { public_key, chain_code }))
}

impl Job {
    pub fn ecdsa(args: SignWithEcdsaArgs) -> Result<Self, Reject> {
        let SignWithEcdsaArgs { message_hash: message, derivation_path: path, key_id } = args;
        if message.len() != 32 {
            return Err(Reject::invalid_payload(format!("message_hash must be 32 bytes, not {}", message.len())));
        }
        Ok(Self { key: ecdsa_key(key_id)?, path, message, merkle_root: None })
    }

    pub fn schnorr(args: SignWithSchnorrArgs) -> Result<Self, Reject> {
        let key = schnorr_key(args.key_id);
        let merkle_root = args.aux.map(|SchnorrAux::Bip341(aux)| aux.merkle_root_hash);
        match merkle_root.as_ref().map(Vec::len) {
            Some(_) if key.scheme != Scheme::Bip340 => Err(Reject::refused("Schnorr aux is only supported for BIP340")),
            None | Some(0 | 32) => Ok(Self { key, path: args.derivation_path, message: args.message, merkle_root }),
            Some(len) => {
                Err(Reject::refused(format!("Invalid aux: merkle_root_hash must be 0 or 32 bytes, not {len}")))
            }
        }
    }
}

impl Ic {
    /// Takes the fee for a signature that can be queued.
    pub(super) fn accept_signing(&self, request: &mut Request, job: Job) -> Result<Handled, Reject> {
        let Input { method, attached_cycles, .. } = &mut request.input;
        let fee = look_up(&self.env.key_fees, method, &job.key, &job.path)?;
        let from_nns = self.topology.subnet(request.subnet.as_slice()).is_some_and(|from| from.kind == SubnetKind::NNS);
        let Some(rest) = attached_cycles.checked_sub(if from_nns { 0 } else { fee }) else {
            let (sent, fee) = (grouped(*attached_cycles), grouped(fee));
            return Err(Reject::refused(format!(
                "{method} request sent with {sent} cycles, but {fee} cycles are required."
            )));
        };
        if self.signer.queue.iter().filter(|(_, queued)| queued.key == job.key).count() >= QUEUE_CAPACITY {
            return Err(Reject::refused(format!(
                "{method} request failed: request queue for key {} is full.",
                job.key
            )));
        }
        *attached_cycles = rest;
        Ok(Handled::Signing(job))
    }
}

impl Signer {
    pub fn enqueue(&mut self, request: Request, job: Job) {
        self.queue.push((request, job));
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn sign_queued(&mut self) -> impl Iterator<Item = Message> {
        self.queue.drain(..).map(|(request, job)| {
            let key = DerivedKey::new(&job.key, request.input.caller, &job.path);
            let signature = key.sign(&job.message, job.merkle_root.as_deref()).into();
            // The Schnorr result has the same shape.
            request.answer(Ok(encode(SignWithEcdsaResult { signature })))
        })
    }
}
