use thiserror::Error;

/// Why bytes are not in Bitcoin's encoding.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParseError {
    /// The bytes end before what they describe does.
    #[error("the bytes end too early")]
    CutOff,
    /// More bytes follow the end.
    #[error("{0} trailing bytes")]
    TrailingBytes(usize),
    /// A count or length is not written in the fewest bytes.
    #[error("a length is not in its shortest form")]
    LongLength,
    /// The transaction has no inputs, or a flag other than SegWit's.
    #[error("no inputs")]
    NoInputs,
    /// The transaction has no outputs.
    #[error("no outputs")]
    NoOutputs,
    /// The transaction is marked as having witnesses, and all of them are empty.
    #[error("a witness marker without witnesses")]
    EmptyWitnesses,
}

/// Why bytes are not the block that their header stands for.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockError {
    /// The fault is outside any one transaction.
    #[error("malformed block: {0}")]
    Malformed(#[from] ParseError),
    /// A transaction is malformed.
    #[error("transaction {index} is malformed: {cause}")]
    Transaction {
        /// Its place in the block.
        index: usize,
        /// What is wrong with it.
        cause: ParseError,
    },
    /// The block is over [`MAX_WEIGHT`](super::MAX_WEIGHT).
    #[error("the block weighs at least {weight}, over the limit of {}", super::MAX_WEIGHT)]
    TooHeavy {
        /// A lower bound on its weight.
        weight: usize,
    },
    /// The block is empty, or starts with another transaction than a coinbase.
    #[error("the block does not start with a coinbase")]
    NoCoinbase,
    /// A later transaction is a coinbase too.
    #[error("transaction {index} is a second coinbase")]
    SecondCoinbase {
        /// Its place in the block.
        index: usize,
    },
    /// The header commits to other transactions.
    #[error("the transactions do not match the header's merkle root")]
    WrongMerkleRoot,
    /// Transactions are repeated in a way that keeps the merkle root (CVE-2012-2459).
    #[error("the block repeats transactions")]
    Mutated,
    /// There are witnesses, and the coinbase commits to none.
    #[error("the block has witnesses but no witness commitment")]
    UncommittedWitnesses,
    /// The coinbase commits to other witnesses.
    #[error("the witnesses do not match the coinbase's commitment")]
    WrongWitnessCommitment,
    /// The witnesses were stripped, and the caller requires them.
    #[error("the block commits to witnesses but has none")]
    MissingWitnesses,
}
