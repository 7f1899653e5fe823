//! The IC, behind one trait.

mod ic;

use std::future::Future;
use std::pin::Pin;

use candid::{CandidType, Principal};
pub use ic::Ic;
use serde::de::DeserializeOwned;

use crate::error::excerpt;
use crate::keys::Scheme;
use crate::{Error, Result};

/// All that the SDK asks of the system. [`Ic`] is the real one.
pub trait Runtime {
    /// Calls another canister. Calls that are polled together are in flight together.
    fn call(&self, call: Call) -> Reply;

    /// Nanoseconds since 1970.
    fn now(&self) -> u64;

    /// Whether the canister has been asked to stop. Every loop of calls ends when it has.
    fn is_stopping(&self) -> bool;

    /// The cycles that the canister can spend.
    fn liquid_cycles(&self) -> u128;

    /// The cycles that one signature costs, or `None` if there is no such key.
    fn signature_cost(&self, scheme: Scheme, key_name: &str) -> Option<u128>;

    /// The canister's id. With it, a wallet notices that its memory has been copied to another canister.
    fn canister_id(&self) -> Option<Principal> {
        None
    }

    /// Says that [`Wallet::tick`](crate::Wallet::tick) has work, and should run soon.
    fn wake(&self) {}
}

/// A [`Call`] that is under way.
pub type Reply = Pin<Box<dyn Future<Output = Answer>>>;

/// How a [`Call`] ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// The Candid-encoded reply, or why there is none.
    pub outcome: Result<Vec<u8>, CallError>,
    /// The attached cycles that came back.
    pub refund: u128,
}

impl Answer {
    /// An answer with these parts.
    pub fn new(outcome: Result<Vec<u8>, CallError>, refund: u128) -> Self {
        Self { outcome, refund }
    }
}

/// A call to another canister.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call {
    /// Whom to call.
    pub canister: Principal,
    /// The method's name.
    pub method: &'static str,
    /// The Candid-encoded argument.
    pub argument: Vec<u8>,
    /// The cycles to attach.
    pub cycles: u128,
    /// Whether the system may give up waiting.
    pub bounded_wait: bool,
}

/// Why a [`Call`] has no reply.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum CallError {
    /// The call was not made.
    InsufficientCycles {
        /// What it would take.
        needed: u128,
        /// What the canister can spend.
        available: u128,
    },
    /// The call was not made, since the account's [`Allowance`](crate::Allowance) does not cover it.
    OverAllowance {
        /// What it would take.
        needed: u128,
        /// What the allowance has for it.
        left: u128,
    },
    /// The system or the callee rejected the call, or the callee trapped.
    Rejected {
        /// The IC's reject code.
        code: u32,
        /// The reject message.
        message: String,
    },
}

/// The IC's reject codes.
pub(crate) mod reject_code {
    pub const SYS_TRANSIENT: u32 = 2;
    pub const CANISTER_ERROR: u32 = 5;
    pub const SYS_UNKNOWN: u32 = 6;
}

impl Call {
    pub(crate) fn new(canister: Principal, method: &'static str, argument: impl CandidType, cycles: u128) -> Self {
        let argument = candid::encode_one(argument).expect("the IC's argument types always encode");
        Self { canister, method, argument, cycles, bounded_wait: true }
    }

    /// Makes the call, unless the canister is stopping.
    pub(crate) async fn send(self, runtime: &dyn Runtime) -> Result<Vec<u8>> {
        if runtime.is_stopping() {
            return Err(Error::Stopping);
        }
        let method = self.method;
        runtime.call(self).await.outcome.map_err(|error| match error {
            CallError::InsufficientCycles { needed, available } => Error::InsufficientCycles { needed, available },
            CallError::OverAllowance { needed, left } => Error::OverAllowance { needed, left },
            CallError::Rejected { code, message } => {
                Error::CallFailed { method: method.into(), code, message: excerpt(&message) }
            }
        })
    }

    pub(crate) async fn ask<T: CandidType + DeserializeOwned>(self, runtime: &dyn Runtime) -> Result<T> {
        let method = self.method;
        candid::decode_one(&self.send(runtime).await?).map_err(|error| Error::bad_reply(method, error))
    }
}
