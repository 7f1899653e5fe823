//! Everything that can go wrong.

use candid::CandidType;
use candid::types::{Serializer, Type};
use serde::{Deserialize, Serialize};

/// The result of an SDK operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Declares each error once, for Rust and for Candid.
macro_rules! errors {
    ($(#[error($message:tt)] $name:ident $({ $($field:ident: $type:ty),* })?,)*) => {
        /// Why an operation was refused or failed. Amounts are in satoshis and rates in millisatoshis per virtual byte.
        ///
        /// A canister method can return it as it is. In Candid it is `record { message : text; cause : opt variant {…} }`,
        /// so a client that does not know a later release's cause still gets the message.
        #[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize, thiserror::Error)]
        #[serde(from = "BitcoinError", into = "BitcoinError")]
        #[non_exhaustive]
        #[allow(missing_docs, reason = "each message explains its variant and fields")]
        pub enum Error {
            $(#[error($message)] $name $({ $($field: $type),* })?,)*
            /// Decoded from a canister with a later release of the SDK.
            #[error("{message}")]
            Unrecognised { message: String },
        }

        #[derive(CandidType, Deserialize, Serialize)]
        enum Cause {
            $($name $({ $($field: $type),* })?,)*
        }

        impl From<Error> for BitcoinError {
            fn from(error: Error) -> Self {
                let message = error.to_string();
                let cause = match error {
                    $(Error::$name $({ $($field),* })? => Some(Cause::$name $({ $($field),* })?),)*
                    Error::Unrecognised { .. } => None,
                };
                Self { message, cause }
            }
        }

        impl From<BitcoinError> for Error {
            fn from(BitcoinError { message, cause }: BitcoinError) -> Self {
                match cause {
                    $(Some(Cause::$name $({ $($field),* })?) => Self::$name $({ $($field),* })?,)*
                    None => Self::Unrecognised { message },
                }
            }
        }
    };
}

// Payments store their last error by position: add variants at the end, and change none.
errors! {
    #[error("the canister's public keys have not arrived yet; try again in a few seconds")]
    NotReady,
    #[error("the Bitcoin canister is behind the Bitcoin network; try again later")]
    NotSynced,
    #[error("the chain kept changing while it was being read; try again")]
    ChainMoved,
    #[error("the canister is stopping")]
    Stopping,
    #[error("this needs {needed} cycles, and the canister can spend {available}")]
    InsufficientCycles { needed: u128, available: u128 },
    #[error("the threshold signer's queue stayed full; try again")]
    SignerBusy,
    #[error("{method} failed with reject code {code}: {message}")]
    CallFailed { method: String, code: u32, message: String },
    #[error("{method} gave an unusable reply: {reason}")]
    BadReply { method: String, reason: String },
    #[error("the Bitcoin canister cannot count as many as {asked} confirmations")]
    TooManyConfirmations { asked: u32 },
    #[error("{address:?} is not a Bitcoin address: {reason}")]
    InvalidAddress { address: String, reason: String },
    #[error("{address:?} has a wrong checksum; look for a typing mistake")]
    BadChecksum { address: String },
    #[error("{address:?} is not an address on {expected}")]
    WrongNetwork { address: String, expected: String },
    #[error("recipient {recipient} (counting from 0) would get {amount} sat, and nodes relay no less than {minimum}")]
    Dust { recipient: u32, amount: u64, minimum: u64 },
    #[error("the amounts come to more than 21 million bitcoin")]
    AmountOverflow,
    #[error("this needs {needed} sat with its fee, and {available} sat can be spent now")]
    InsufficientFunds { needed: u64, available: u64 },
    #[error("the transaction would weigh {weight}, and nodes relay at most {limit}; consolidate the coins first")]
    TooLarge { weight: u64, limit: u64 },
    #[error("too many unconfirmed transactions come before this one; wait for a block")]
    ChainTooLong,
    #[error("the coins are locked, and can first be spent in block {height}")]
    Timelocked { height: u32 },
    #[error("the coin {outpoint} is missing, unconfirmed, frozen or reserved")]
    CoinUnavailable { outpoint: String },
    #[error("the fee rate must be at least {minimum} millisatoshis per virtual byte")]
    FeeRateTooLow { minimum: u64 },
    #[error("the fee rate may be at most {maximum} millisatoshis per virtual byte")]
    FeeRateTooHigh { maximum: u64 },
    #[error("the fee would be {fee} sat, over the limit of {limit}")]
    FeeTooHigh { fee: u64, limit: u64 },
    #[error("over the limit of {limit} {what}")]
    LimitExceeded { what: String, limit: u64 },
    #[error("invalid request: {reason}")]
    InvalidRequest { reason: String },
    #[error("the key {key:?} already names a different payment")]
    KeyReused { key: String },
    #[error("no payment has the key {key:?}")]
    UnknownPayment { key: String },
    #[error("the payment cannot be changed: {reason}")]
    CannotChange { reason: String },
    #[error("the payment is being signed or sent; try again")]
    Busy,
    #[error("invalid descriptor: {reason}")]
    InvalidDescriptor { reason: String },
    #[error("the canister cannot spend from this account alone; use a PSBT")]
    NeedsOtherSigners,
    #[error("invalid PSBT: {reason}")]
    InvalidPsbt { reason: String },
    #[error("this would take {amount} sat from the account, over the limit of {limit}")]
    SpendTooHigh { amount: u64, limit: u64 },
    #[error("invalid signature: {reason}")]
    InvalidSignature { reason: String },
    #[error("the caller is not on the owner's list, and has prepaid {prepaid} of the {needed} cycles needed")]
    NotPrepaid { needed: u128, prepaid: u128 },
    #[error("the stored wallet cannot be opened: {reason}")]
    Incompatible { reason: String },
    #[error("this needs {needed} cycles, and the account's allowance has {left} for it")]
    OverAllowance { needed: u128, left: u128 },
}

/// An [`Error`] as it is sent and stored. A bare Candid variant could never gain a case.
#[derive(CandidType, Deserialize, Serialize)]
struct BitcoinError {
    message: String,
    cause: Option<Cause>,
}

impl CandidType for Error {
    fn _ty() -> Type {
        BitcoinError::ty()
    }

    fn idl_serialize<S: Serializer>(&self, serializer: S) -> Result<(), S::Error> {
        BitcoinError::from(self.clone()).idl_serialize(serializer)
    }
}

impl Error {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::InvalidRequest { reason: reason.into() }
    }

    pub(crate) fn cannot_change(reason: &str) -> Self {
        Self::CannotChange { reason: reason.into() }
    }

    pub(crate) fn bad_reply(method: &str, reason: impl ToString) -> Self {
        Self::BadReply { method: method.into(), reason: excerpt(&reason.to_string()) }
    }
}

/// Refuses a `count` over `limit`.
pub(crate) fn at_most(limit: usize, what: &str, count: usize) -> Result<()> {
    if count > limit { Err(Error::LimitExceeded { what: what.into(), limit: limit as u64 }) } else { Ok(()) }
}

/// The start of somebody else's text, short enough to keep in an error.
pub(crate) fn excerpt(text: &str) -> String {
    text.chars().take(300).collect()
}

#[test]
fn a_client_keeps_the_message_of_a_cause_that_it_does_not_know() {
    #[derive(CandidType)]
    enum LaterCause {
        Busy,
        Flooded { coins: u32 },
    }
    #[derive(CandidType)]
    struct LaterError {
        message: &'static str,
        cause: Option<LaterCause>,
    }
    let from_later = |cause| {
        let reply = candid::encode_one(Err::<(), _>(LaterError { message: "in words", cause: Some(cause) }));
        candid::decode_one::<Result<()>>(&reply.unwrap()).unwrap()
    };
    assert_eq!(from_later(LaterCause::Busy), Err(Error::Busy));
    assert_eq!(from_later(LaterCause::Flooded { coins: 7 }), Err(Error::Unrecognised { message: "in words".into() }));
}
