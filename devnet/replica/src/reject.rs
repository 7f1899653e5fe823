//! Why a call failed. Codes and wording follow the IC, because test suites match on them.

use candid::Principal;
use pocket_ic::{ErrorCode, RejectCode, RejectResponse};
use std::fmt::Display;

/// A reply or a reject.
pub type Answer = Result<Vec<u8>, Reject>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Reject {
    pub code: ErrorCode,
    pub message: String,
}

impl Reject {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::CanisterRejectedMessage, message)
    }

    pub fn unsupported(what: impl Display) -> Self {
        Self::refused(unsupported(what))
    }

    pub fn violation(message: impl Display) -> Self {
        Self::new(ErrorCode::CanisterContractViolation, format!("Canister violated contract: {message}"))
    }

    pub fn trapped(cause: impl Display) -> Self {
        Self::new(ErrorCode::CanisterTrapped, format!("Canister trapped: {cause}"))
    }

    pub fn invalid_wasm(cause: impl Display) -> Self {
        Self::new(ErrorCode::CanisterInvalidWasm, format!("Canister's Wasm module is not valid: {cause}"))
    }

    pub fn engine(cause: impl Display) -> Self {
        Self::new(ErrorCode::CanisterWasmEngineError, format!("Canister encountered a Wasm engine error: {cause:#}"))
    }

    pub fn invalid_payload(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::InvalidManagementPayload, message)
    }

    pub fn not_found(canister: Principal) -> Self {
        Self::new(ErrorCode::CanisterNotFound, format!("Canister {canister} not found"))
    }

    pub fn no_module(canister: Principal) -> Self {
        let message = "Attempted to execute a message, but the canister contains no Wasm module";
        Self::new(ErrorCode::CanisterWasmModuleNotFound, message).raised_by(canister)
    }

    pub fn no_reply(canister: Principal) -> Self {
        Self::new(ErrorCode::CanisterDidNotReply, format!("Canister {canister} did not reply to the call"))
    }

    pub fn out_of_cycles(canister: Principal, missing: u128) -> Self {
        let advice = format!("please top up the canister with at least {} additional cycles", grouped(missing));
        Self::new(ErrorCode::CanisterOutOfCycles, format!("Canister {canister} is out of cycles: {advice}"))
    }

    /// Names the canister whose code failed.
    pub fn raised_by(self, canister: Principal) -> Self {
        Self::new(self.code, format!("Error from Canister {canister}: {}.", self.message.trim_end_matches('.')))
    }

    /// The hundreds digit of an error code is its reject code.
    pub fn reject_code(&self) -> RejectCode {
        RejectCode::try_from(self.code as u64 / 100).expect("error codes run from 100 to 699")
    }

    pub fn into_response(self, certified: bool) -> RejectResponse {
        RejectResponse {
            reject_code: self.reject_code(),
            reject_message: self.message,
            error_code: self.code,
            certified,
        }
    }
}

/// The one wording for everything that DFINITY's server has and this one lacks.
pub fn unsupported(what: impl Display) -> String {
    format!("mooring-replica does not support {what}; set POCKET_IC_BIN to DFINITY's PocketIC server to use it")
}

/// Writes cycles as the IC does: `26_153_846_153`.
pub fn grouped(cycles: u128) -> String {
    match cycles {
        ..1000 => cycles.to_string(),
        _ => format!("{}_{:03}", grouped(cycles / 1000), cycles % 1000),
    }
}
