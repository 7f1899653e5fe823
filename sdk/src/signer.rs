//! Threshold signatures.

use std::rc::Rc;

use bitcoin::Transaction;
use bitcoin::hashes::Hash;
use bitcoin::key::TapTweak;
use bitcoin::secp256k1::{Message, PublicKey, Secp256k1, XOnlyPublicKey, ecdsa, schnorr};
use candid::Principal;
use futures_util::future::{join, join_all};
use ic_management_canister_types as wire;

use crate::build::Draft;
use crate::keys::{CanisterKeys, ExtendedKey, Scheme};
use crate::runtime::{Call, Runtime, reject_code};
use crate::script::{Digest, Script};
use crate::{Error, Result};

/// The signatures asked for at once. The IC queues about 20 for each key, for all canisters together.
pub(crate) const WINDOW: usize = 16;
/// How often a request that finds the queue full is made. Each try takes a round trip.
const ATTEMPTS: usize = 10;

/// A client of the IC's threshold signer. It verifies each signature before handing it on.
///
/// With [`Reader`](crate::reader::Reader) and [`Spend::build`](crate::Spend::build) it makes a send that keeps no
/// record; guarding against double payment is then up to the caller.
///
/// ```no_run
/// use std::rc::Rc;
/// use mooring_sdk::{FeeRate, Network, Policy, Result, Spend};
/// use mooring_sdk::{reader::Reader, runtime::Ic, script::Script, signer::Signer};
///
/// async fn sweep(to: &str) -> Result<()> {
///     let (signer, reader) = (Signer::new(Rc::new(Ic), "key_1"), Reader::new(Rc::new(Ic), Network::Regtest));
///     let script = Script::new(&signer.keys().await?, Network::Regtest, "main", Policy::P2wpkh)?;
///     let listing = reader.utxos(script.address(), 1).await?;
///     let draft = Spend::sweep(to).build(&script, listing.coins(), listing.tip().height, FeeRate::from_sat_per_vb_u32(2))?;
///     reader.send(&signer.sign(&script, &draft).await?).await
/// }
/// ```
#[derive(Clone)]
pub struct Signer {
    runtime: Rc<dyn Runtime>,
    key_name: String,
}

impl Signer {
    /// A client for the threshold key called `key_name`.
    pub fn new(runtime: Rc<dyn Runtime>, key_name: impl Into<String>) -> Self {
        Self { runtime, key_name: key_name.into() }
    }

    /// Fetches the canister's root keys, with one call for each scheme.
    pub async fn keys(&self) -> Result<CanisterKeys> {
        let ecdsa = wire::EcdsaPublicKeyArgs { canister_id: None, derivation_path: vec![], key_id: self.ecdsa_key() };
        let schnorr =
            wire::SchnorrPublicKeyArgs { canister_id: None, derivation_path: vec![], key_id: self.schnorr_key() };
        let (ecdsa, schnorr) = join(
            self.root_key(Call::new(Principal::management_canister(), "ecdsa_public_key", ecdsa, 0)),
            self.root_key(Call::new(Principal::management_canister(), "schnorr_public_key", schnorr, 0)),
        )
        .await;
        Ok(CanisterKeys::new(ecdsa?, schnorr?))
    }

    /// Signs every input of `draft`, 16 at a time, asking again while the signer's queue is full.
    pub async fn sign(&self, script: &Script, draft: &Draft) -> Result<Transaction> {
        let inputs: Vec<usize> = (0..draft.inputs().len()).collect();
        draft.signed(script, &self.sign_all(script, &draft.digests(script, &inputs)?).await?)
    }

    /// Encoded signatures for all of `digests`, or an error.
    pub(crate) async fn sign_all(&self, script: &Script, digests: &[Digest]) -> Result<Vec<Vec<u8>>> {
        self.afford(self.cost(script.scheme)? * digests.len() as u128)?;
        let mut signatures = Vec::new();
        for window in digests.chunks(WINDOW) {
            for outcome in self.sign_window(script, window).await {
                signatures.push(outcome?);
            }
        }
        Ok(signatures)
    }

    pub(crate) async fn sign_window(&self, script: &Script, digests: &[Digest]) -> Vec<Result<Vec<u8>>> {
        let sign_patiently = |digest: Digest| async move {
            for _ in 0..ATTEMPTS {
                match self.sign_once(script, digest).await {
                    Err(error) if is_congestion(&error) => {}
                    outcome => return outcome,
                }
            }
            Err(Error::SignerBusy)
        };
        join_all(digests.iter().copied().map(sign_patiently)).await
    }

    pub(crate) fn cost(&self, scheme: Scheme) -> Result<u128> {
        let cost = self.runtime.signature_cost(scheme, &self.key_name);
        cost.ok_or_else(|| Error::invalid(format!("there is no threshold key called {:?}", self.key_name)))
    }

    /// Refuses to start what the canister cannot pay for to the end.
    pub(crate) fn afford(&self, needed: u128) -> Result<()> {
        let available = self.runtime.liquid_cycles();
        if available < needed { Err(Error::InsufficientCycles { needed, available }) } else { Ok(()) }
    }

    async fn sign_once(&self, script: &Script, digest: Digest) -> Result<Vec<u8>> {
        let (management, cycles) = (Principal::management_canister(), self.cost(script.scheme)?);
        let (message, derivation_path) = (digest.hash.to_vec(), script.path.clone());
        let call = match script.scheme {
            Scheme::Ecdsa => {
                let request =
                    wire::SignWithEcdsaArgs { message_hash: message, derivation_path, key_id: self.ecdsa_key() };
                Call::new(management, "sign_with_ecdsa", request, cycles)
            }
            Scheme::Schnorr => {
                let aux = digest.tweak.map(|root| {
                    let merkle_root_hash = root.map_or(vec![], |root| root.to_byte_array().into());
                    wire::SchnorrAux::Bip341(wire::Bip341 { merkle_root_hash })
                });
                let request = wire::SignWithSchnorrArgs { message, derivation_path, key_id: self.schnorr_key(), aux };
                Call::new(management, "sign_with_schnorr", request, cycles)
            }
        };
        let method = call.method;
        // A bounded wait could lose both the cycles and the knowledge of whether a signature exists.
        // Both schemes reply with the same record.
        let reply: wire::SignWithEcdsaResult = Call { bounded_wait: false, ..call }.ask(&*self.runtime).await?;
        verify_and_encode(script.scheme, script.key, digest, &reply.signature)
            .map_err(|error| Error::bad_reply(method, error))
    }

    async fn root_key(&self, call: Call) -> Result<ExtendedKey> {
        let method = call.method;
        let reply: wire::EcdsaPublicKeyResult = call.ask(&*self.runtime).await?;
        let key = PublicKey::from_slice(&reply.public_key).map_err(|error| Error::bad_reply(method, error))?;
        let chain_code = reply.chain_code.try_into().map_err(|_| Error::bad_reply(method, "malformed chain code"))?;
        Ok(ExtendedKey::new(key, chain_code))
    }

    fn ecdsa_key(&self) -> wire::EcdsaKeyId {
        wire::EcdsaKeyId { curve: wire::EcdsaCurve::Secp256k1, name: self.key_name.clone() }
    }

    fn schnorr_key(&self) -> wire::SchnorrKeyId {
        wire::SchnorrKeyId { algorithm: wire::SchnorrAlgorithm::Bip340secp256k1, name: self.key_name.clone() }
    }
}

/// The signature as a script wants it.
pub(crate) fn verify_and_encode(
    scheme: Scheme,
    key: PublicKey,
    digest: Digest,
    raw: &[u8],
) -> Result<Vec<u8>, bitcoin::secp256k1::Error> {
    let (secp, message) = (Secp256k1::verification_only(), Message::from_digest(digest.hash));
    match scheme {
        Scheme::Ecdsa => {
            let mut signature = ecdsa::Signature::from_compact(raw)?;
            // Nodes relay only a low S, which the IC does not promise.
            signature.normalize_s();
            secp.verify_ecdsa(&message, &signature, &key)?;
            Ok(bitcoin::ecdsa::Signature::sighash_all(signature).to_vec())
        }
        Scheme::Schnorr => {
            let key = XOnlyPublicKey::from(key);
            let key = digest.tweak.map_or(key, |root| key.tap_tweak(&secp, root).0.to_x_only_public_key());
            secp.verify_schnorr(&schnorr::Signature::from_slice(raw)?, &message, &key)?;
            Ok(raw.to_vec())
        }
    }
}

fn is_congestion(error: &Error) -> bool {
    let Error::CallFailed { code, message, .. } = error else { return false };
    !may_have_signed(error)
        && (*code == reject_code::SYS_TRANSIENT || message.contains("queue") && message.contains("full"))
}

/// Whether a signature may exist although the request for it ended in `error`.
pub(crate) fn may_have_signed(error: &Error) -> bool {
    matches!(
        error,
        Error::CallFailed { code: reject_code::CANISTER_ERROR | reject_code::SYS_UNKNOWN, .. } | Error::BadReply { .. }
    )
}
