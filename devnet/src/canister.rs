//! Calling and managing one canister.

use crate::{Devnet, Error, Module, owner};
use candid::{CandidType, Principal, utils::ArgumentEncoder};
use pocket_ic::{RejectResponse, common::rest::RawMessageId};
use serde::de::DeserializeOwned;

/// Rounds that a call gets before the clock starts moving for it.
const ROUNDS_IN_NO_TIME: usize = 100;

/// A canister on a [`Devnet`], and the principal that calls it. Arguments are tuples, such as `()` or `(amount,)`.
///
/// ```no_run
/// # use mooring_devnet::{Devnet, identity};
/// let devnet = Devnet::start()?;
/// let counter = devnet.deploy("counter", ())?;
/// counter.as_caller(identity("alice")).update::<()>("add", (2u64,))?;
/// assert_eq!(counter.query::<u64>("total", ())?, 2);
/// # Ok::<(), mooring_devnet::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Canister<'a> {
    devnet: &'a Devnet,
    id: Principal,
    caller: Principal,
}

impl<'a> Canister<'a> {
    pub(crate) fn new(devnet: &'a Devnet, id: Principal, caller: Principal) -> Self {
        Self { devnet, id, caller }
    }

    /// The canister's id.
    pub fn id(&self) -> Principal {
        self.id
    }

    /// The same canister, called by someone else. Managing it stays with [`owner`].
    #[must_use]
    pub fn as_caller(&self, caller: Principal) -> Self {
        Self { caller, ..*self }
    }

    /// Makes an update call and waits for its result. A transaction that it sent has reached the node by then.
    pub fn update<R: CandidType + DeserializeOwned>(
        &self,
        method: &str,
        args: impl ArgumentEncoder,
    ) -> Result<R, Error> {
        decode(method, &self.update_raw(method, encode(method, args)?)?)
    }

    /// Makes a query call.
    pub fn query<R: CandidType + DeserializeOwned>(
        &self,
        method: &str,
        args: impl ArgumentEncoder,
    ) -> Result<R, Error> {
        decode(method, &self.query_raw(method, encode(method, args)?)?)
    }

    /// Begins an update call without running a round, so that several can interleave. See [`finish`](Self::finish).
    pub fn submit(&self, method: &str, args: impl ArgumentEncoder) -> Result<Call, Error> {
        self.submit_raw(method, encode(method, args)?)
    }

    /// Waits for the result of a call from [`submit`](Self::submit).
    pub fn finish<R: CandidType + DeserializeOwned>(&self, call: Call) -> Result<R, Error> {
        decode(&call.method, &self.finish_raw(&call)?)
    }

    /// [`update`](Self::update) with encoded arguments and result.
    pub fn update_raw(&self, method: &str, args: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.finish_raw(&self.submit_raw(method, args)?)
    }

    /// [`query`](Self::query) with encoded arguments and result.
    pub fn query_raw(&self, method: &str, args: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.devnet.ic.query_call(self.id, self.caller, method, args).map_err(self.rejected(method))
    }

    /// Stops the canister, upgrades it and starts it again, which is the only safe way to upgrade.
    pub fn upgrade(&self, module: &Module, args: impl ArgumentEncoder) -> Result<(), Error> {
        self.upgrade_raw(module, encode("upgrade", args)?)
    }

    /// [`upgrade`](Self::upgrade) with encoded arguments. If the upgrade fails, the old module runs on.
    pub fn upgrade_raw(&self, module: &Module, args: Vec<u8>) -> Result<(), Error> {
        self.stop()?;
        let upgraded = self.devnet.ic.upgrade_canister(self.id, module.bytes().to_vec(), args, Some(owner()));
        self.start()?;
        upgraded.map_err(self.rejected("upgrade"))
    }

    /// Installs a module afresh, erasing the canister's memory.
    pub fn reinstall(&self, module: &Module, args: impl ArgumentEncoder) -> Result<(), Error> {
        self.reinstall_raw(module, encode("install", args)?)
    }

    /// [`reinstall`](Self::reinstall) with encoded arguments.
    pub fn reinstall_raw(&self, module: &Module, args: Vec<u8>) -> Result<(), Error> {
        let installed = self.devnet.ic.reinstall_canister(self.id, module.bytes().to_vec(), args, Some(owner()));
        installed.map_err(self.rejected("install"))
    }

    /// Stops the canister, once its open calls have ended.
    pub fn stop(&self) -> Result<(), Error> {
        self.devnet.ic.stop_canister(self.id, Some(owner())).map_err(self.rejected("stop_canister"))
    }

    /// Starts a stopped canister.
    pub fn start(&self) -> Result<(), Error> {
        self.devnet.ic.start_canister(self.id, Some(owner())).map_err(self.rejected("start_canister"))
    }

    /// The canister's balance of cycles.
    pub fn cycles(&self) -> u128 {
        self.devnet.ic.cycle_balance(self.id)
    }

    /// What the canister printed, and its traps, oldest first.
    pub fn logs(&self) -> Result<Vec<String>, Error> {
        let records =
            self.devnet.ic.fetch_canister_logs(self.id, owner()).map_err(self.rejected("fetch_canister_logs"))?;
        Ok(records.iter().map(|record| String::from_utf8_lossy(&record.content).into_owned()).collect())
    }

    /// An update that the courier makes, and that therefore must not call on the courier.
    pub(crate) fn update_directly<R: CandidType + DeserializeOwned>(
        &self,
        method: &str,
        args: impl ArgumentEncoder,
    ) -> Result<R, Error> {
        let reply = self.devnet.ic.update_call(self.id, self.caller, method, encode(method, args)?);
        decode(method, &reply.map_err(self.rejected(method))?)
    }

    fn submit_raw(&self, method: &str, args: Vec<u8>) -> Result<Call, Error> {
        let message = self.devnet.ic.submit_call(self.id, self.caller, method, args).map_err(self.rejected(method))?;
        Ok(Call { method: method.to_owned(), message })
    }

    fn finish_raw(&self, call: &Call) -> Result<Vec<u8>, Error> {
        let result = || self.devnet.ic.ingress_status(call.message.clone());
        let prompt = (0..ROUNDS_IN_NO_TIME).find_map(|_| {
            self.devnet.ic.tick();
            result()
        });
        let reply = match prompt {
            Some(reply) => reply,
            None => self.devnet.wait_for(&format!("the reply to {} from {}", call.method, self.id), || Ok(result()))?,
        };
        self.devnet.carry_transactions();
        reply.map_err(self.rejected(&call.method))
    }

    fn rejected(&self, method: &str) -> impl FnOnce(RejectResponse) -> Error {
        move |reject| Error::Rejected { canister: self.id, method: method.to_owned(), reject }
    }
}

/// An update call that has begun.
#[derive(Debug)]
#[must_use]
pub struct Call {
    method: String,
    message: RawMessageId,
}

fn encode(method: &str, args: impl ArgumentEncoder) -> Result<Vec<u8>, Error> {
    candid::encode_args(args).map_err(|error| Error::Candid { method: method.to_owned(), cause: error.to_string() })
}

fn decode<R: CandidType + DeserializeOwned>(method: &str, reply: &[u8]) -> Result<R, Error> {
    candid::decode_one(reply).map_err(|error| Error::Candid { method: method.to_owned(), cause: format!("{error:#}") })
}
