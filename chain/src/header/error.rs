use crate::{Height, Timestamp};
use bitcoin::{BlockHash, CompactTarget};

/// The rule that a header breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum HeaderError {
    /// The header names another parent.
    #[error("link: the header follows {found}, not {expected}")]
    Link { expected: BlockHash, found: BlockHash },
    /// Within a difficulty period, the header has the wrong target.
    #[error("target: block {height} must have bits {expected:08x}, not {found:08x}")]
    Target { height: Height, expected: CompactTarget, found: CompactTarget },
    /// The first header of a difficulty period has the wrong target.
    #[error("retarget: block {height} starts a period and must have bits {expected:08x}, not {found:08x}")]
    Retarget { height: Height, expected: CompactTarget, found: CompactTarget },
    /// The header is not later than the median of the eleven before it.
    #[error("median time past: the time {time} of block {height} is not after {median}")]
    MedianTimePast { height: Height, time: Timestamp, median: Timestamp },
    /// The first header of a period is over ten minutes older than its parent (BIP94).
    #[error("time warp: block {height} starts a period, and its time {time} is before {earliest}")]
    TimeWarp { height: Height, time: Timestamp, earliest: Timestamp },
    /// The header is over two hours ahead of the clock. Unlike the others, this passes with time.
    #[error("two hours ahead: the time {time} of block {height} is over 7200 s after the clock's {now}")]
    TooFarAhead { height: Height, time: Timestamp, now: Timestamp },
    /// The header's hash is above its target.
    #[error("proof of work: the hash {hash} is above the target {bits:08x}")]
    ProofOfWork { hash: BlockHash, bits: CompactTarget },
}
