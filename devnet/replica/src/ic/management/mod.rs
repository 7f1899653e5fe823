//! The management canister, `aaaaa-aa`.

mod access;
mod changes;
mod method;
mod signer;

pub use method::decode;
pub use signer::Signer;

use super::{Env, Ic, canister::Canister, message::Request};
use crate::{
    reject::{Answer, Reject},
    wasm::Input,
};
use candid::{CandidType, Nat, Principal};
use ic_management_canister_types::{CanisterMetadataResult, FetchCanisterLogsResult, SubnetInfoResult};
use method::Method;
use pocket_ic::ErrorCode;
use sha2::{Digest, Sha256};
use std::mem;

/// What became of a request that was not rejected.
enum Handled {
    Reply(Vec<u8>),
    /// The canister answers when it has stopped.
    Stopping(Principal),
    /// The signer answers in the next round.
    Signing(signer::Job),
}

fn encode(value: impl CandidType) -> Vec<u8> {
    candid::encode_one(value).expect("the management canister's results are valid Candid")
}

fn nothing((): ()) -> Vec<u8> {
    candid::encode_args(()).expect("the empty tuple is valid Candid")
}

fn cycles(amount: &Nat) -> u128 {
    u128::try_from(&amount.0).unwrap_or(u128::MAX)
}

impl Ic {
    pub(super) fn manage(&mut self, mut request: Request) {
        let method = Method::parse(&request.input);
        let target = method.as_ref().ok().and_then(|method| method.access().1);
        let answer = match method.and_then(|method| self.dispatch(&mut request, method)) {
            Ok(Handled::Reply(reply)) => Ok(reply),
            Ok(Handled::Stopping(id)) => {
                return self.canisters.get_mut(&id).expect("its controllers were checked").stop(request, self.env.time);
            }
            Ok(Handled::Signing(job)) => return self.signer.enqueue(request, job),
            Err(reject) => Err(reject),
        };
        // The answer waits for a long install or message of the canister that it is about.
        match target.and_then(|id| self.canisters.get_mut(&id)) {
            Some(canister) => canister.emit(&mut self.env, request.answer(answer)),
            None => self.env.outbox.push(request.answer(answer)),
        }
    }

    /// Cycles that a method takes are removed from the request; the rest go back with the answer.
    fn dispatch(&mut self, request: &mut Request, method: Method) -> Result<Handled, Reject> {
        let caller = request.input.caller;
        if let (_, Some(target)) = method.access() {
            self.check_route(request, target)?;
        }
        self.authorize(&method, caller)?;
        let fees = &*self.env.key_fees;
        let reply = match method {
            Method::Create(args) => encode(self.create_for_cycles(request, args)?),
            Method::ProvisionalCreate(args) => encode(self.create_provisionally(request, args)?),
            Method::UpdateSettings(args) => nothing(self.update_settings(request, args)?),
            Method::Install(args) => nothing(self.install(request, args)?),
            Method::InstallChunked(args) => nothing(self.install_chunked(request, args)?),
            Method::Uninstall(args) => nothing(self.uninstall(request, &args)?),
            Method::Delete(args) => nothing(self.delete(caller, args.canister_id)?),
            Method::ProvisionalTopUp(args) => {
                self.change(args.canister_id, |canister, _| canister.deposit(cycles(&args.amount)))?
            }
            Method::DepositCycles(args) => self.change(args.canister_id, |canister, _| {
                canister.deposit(mem::take(&mut request.input.attached_cycles))
            })?,
            Method::UploadChunk(args) => encode(self.callee(args.canister_id)?.0.upload_chunk(args.chunk)?),
            Method::StoredChunks(args) => encode(self.callee(args.canister_id)?.0.stored_chunks()),
            Method::ClearChunks(args) => self.change(args.canister_id, |canister, _| canister.clear_chunks())?,
            Method::Start(args) => self.change(args.canister_id, Canister::start)?,
            Method::Stop(args) => return Ok(Handled::Stopping(args.canister_id)),
            Method::Status(_) | Method::FetchLogs(_) => self.read(&method)?,
            Method::Info(args) => {
                encode(self.callee(args.canister_id)?.0.info(args.num_requested_changes.unwrap_or(0)))
            }
            Method::Metadata(args) => {
                encode(CanisterMetadataResult { value: self.callee(args.canister_id)?.0.metadata(&args.name, caller)? })
            }
            Method::SubnetInfo(args) => encode(self.subnet_info(args.subnet_id)?),
            Method::RawRand => encode(self.random_bytes()),
            Method::EcdsaPublicKey(args) => signer::ecdsa_public_key(fees, &request.input, args)?,
            Method::SchnorrPublicKey(args) => signer::schnorr_public_key(fees, &request.input, args)?,
            Method::SignWithEcdsa(args) => return self.accept_signing(request, signer::Job::ecdsa(args)?),
            Method::SignWithSchnorr(args) => return self.accept_signing(request, signer::Job::schnorr(args)?),
        };
        Ok(Handled::Reply(reply))
    }

    /// A change to one canister that cannot fail and has no result.
    fn change(&mut self, id: Principal, change: impl FnOnce(&mut Canister, &mut Env)) -> Answer {
        self.callee(id).map(|(canister, env)| change(canister, env)).map(nothing)
    }

    pub(super) fn query_management(&mut self, subnet: Principal, input: &Input) -> Answer {
        let method = Method::parse(input)?;
        if let (_, Some(target)) = method.access()
            && self.callee(target)?.0.subnet.id != subnet
        {
            return Err(Reject::not_found(target));
        }
        self.authorize(&method, input.caller)?;
        self.read(&method)
    }

    /// The methods that are queries as well.
    fn read(&mut self, method: &Method) -> Answer {
        Ok(match method {
            Method::Status(args) => encode(self.callee(args.canister_id)?.0.describe()),
            Method::FetchLogs(args) => {
                let canister_log_records = self.callee(args.canister_id)?.0.log.records(args.filter.as_ref());
                encode(FetchCanisterLogsResult { canister_log_records })
            }
            _ => {
                let message = "Query method not found: this method of the management canister takes update calls only.";
                return Err(Reject::new(ErrorCode::CanisterMethodNotFound, message));
            }
        })
    }

    fn subnet_info(&self, subnet: Principal) -> Result<SubnetInfoResult, Reject> {
        if self.topology.subnet(subnet.as_slice()).is_none() {
            return Err(Reject::new(ErrorCode::CanisterNotFound, format!("No route to subnet {subnet}")));
        }
        let replica_version = concat!("mooring-replica-", env!("CARGO_PKG_VERSION")).into();
        Ok(SubnetInfoResult { replica_version, registry_version: 1 })
    }

    /// The same in every run, as in PocketIC.
    fn random_bytes(&mut self) -> Vec<u8> {
        self.random_draws += 1;
        Sha256::new().chain_update("raw_rand").chain_update(self.random_draws.to_be_bytes()).finalize().to_vec()
    }
}
