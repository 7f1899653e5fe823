use bitcoin::{Amount, Txid};

/// Why the node could not be started or did not do as asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum Error {
    /// There is no `bitcoind` to run.
    #[error(transparent)]
    Toolchain(#[from] mooring_toolchain::Error),
    /// The node did not come up, or did not go down.
    #[error("bitcoind {problem}; the end of its log:\n{log}")]
    Process { problem: String, log: String },
    /// The node answered with an error.
    #[error("bitcoind refused {method}: {message} (code {code})")]
    Refused { method: String, code: i32, message: String },
    /// The node did not answer, or not as expected.
    #[error("no usable answer from bitcoind to {method}: {cause}")]
    NoAnswer { method: String, cause: String },
    /// The faucet holds too little.
    #[error("the faucet has {available} free, less than the {needed} asked for; mining refills it")]
    FaucetShort { needed: Amount, available: Amount },
    /// Only the faucet's coins can be spent without a key.
    #[error("cannot double-spend {txid}: it spends no confirmed coin of the faucet")]
    NotAFaucetPayment { txid: Txid },
    /// The chain is not that long, or the depth is zero.
    #[error("cannot reorganise {depth} blocks: the depth must be from 1 to the chain's height, {height}")]
    ReorgDepth { depth: u32, height: u32 },
}
