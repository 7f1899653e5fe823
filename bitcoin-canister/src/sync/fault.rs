use bitcoin::BlockHash;
use mooring_chain::{HeaderError, block::BlockError};
use thiserror::Error;

/// Something from the block source that the canister ignored, and why.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what the variant and its fields are")]
pub enum Fault {
    #[error("the call failed: {0:?}")]
    CallFailed(String),
    #[error("the reply is not of the agreed Candid type: {0:?}")]
    MalformedReply(String),
    #[error("a piece of a block came that was not asked for")]
    UnexpectedPiece,
    #[error("the pieces of a block add up to more than a block can hold")]
    OversizedBlock,
    #[error("a reply has more than {max} blocks or headers; the rest were ignored")]
    TooMany { max: usize },
    #[error("{len} bytes are not a header")]
    MalformedHeader { len: usize },
    #[error("header {hash} is invalid: {cause}")]
    Header { hash: BlockHash, cause: HeaderError },
    #[error("header {hash} follows no known header")]
    UnknownParent { hash: BlockHash },
    #[error("block {hash} came before its parent")]
    Orphan { hash: BlockHash },
    #[error("block {hash} is invalid: {cause}")]
    Block { hash: BlockHash, cause: BlockError },
}
