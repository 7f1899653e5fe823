use crate::Status;
use bitcoin::{Network, Txid};
use candid::Principal;
use pocket_ic::RejectResponse;
use std::{fmt, io, path::PathBuf};

/// Why the devnet could not do as asked. `Debug` prints the message, since that is what a failing test shows.
#[derive(thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum Error {
    /// A tool or a module is not to be had.
    #[error(transparent)]
    Toolchain(#[from] mooring_toolchain::Error),
    /// `bitcoind` failed or refused.
    #[error(transparent)]
    Node(#[from] mooring_bitcoind::Error),
    /// A part of the stack did not start.
    #[error("cannot start {part}: {cause}")]
    Start { part: &'static str, cause: String },
    /// A module's file cannot be read.
    #[error("cannot read the module {path:?}: {cause}")]
    Module { path: PathBuf, cause: io::Error },
    /// A canister rejected a call or trapped, or the IC refused it.
    #[error("{method} on {canister} was rejected ({:?}): {}", reject.error_code, reject.reject_message)]
    Rejected { canister: Principal, method: String, reject: RejectResponse },
    /// Arguments or a result are not of the expected Candid type.
    #[error("the Candid of {method} does not fit the Rust type: {cause}")]
    Candid { method: String, cause: String },
    /// A text is no address of the devnet's network.
    #[error("{text:?} is not a {network} address: {cause}")]
    Address { text: String, network: Network, cause: String },
    /// There is no adapter with this number.
    #[error("there is no adapter {index}: the devnet has {count}, numbered from 0")]
    NoSuchAdapter { index: usize, count: usize },
    /// A wait reached its limit.
    #[error("gave up waiting for {waiting_for}\n{status}")]
    Timeout { waiting_for: String, status: Box<Status> },
    /// A canister sent a transaction that `bitcoind` will not take.
    #[error("a canister sent {txid}, but bitcoind refuses it: {reason}")]
    TransactionRefused { txid: Txid, reason: String },
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Error {
    /// The text with which a canister, or the IC, rejected a call.
    pub fn reject_message(&self) -> Option<&str> {
        match self {
            Self::Rejected { reject, .. } => Some(&reject.reject_message),
            _ => None,
        }
    }

    pub(crate) fn starting(part: &'static str, cause: impl fmt::Display) -> Self {
        Self::Start { part, cause: cause.to_string() }
    }
}
