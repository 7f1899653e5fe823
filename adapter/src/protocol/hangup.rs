use crate::wire::WireError;
use bitcoin::p2p::ServiceFlags;
use mooring_chain::{HeaderError, Height};

/// Why a connection ended. Each message completes a sentence about the peer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Hangup {
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("it closed the connection")]
    Closed,
    #[error("it hung up on our greeting; it may be starting, full, or on another network")]
    Rebuffed,
    #[error("it did not {0} in time")]
    TimedOut(&'static str),
    #[error("it does not read what we send")]
    Backlog,
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("its protocol version {0} is too old")]
    Outdated(u32),
    #[error("it does not serve all blocks with their witnesses: it offers {0}")]
    LacksServices(ServiceFlags),
    #[error("it is far behind, at height {0}")]
    Behind(Height),
    #[error("its chain has too little work")]
    TooLittleWork,
    #[error("it does not serve the blocks that it announced")]
    Withholds,
    #[error("it sent a bad header: {0}")]
    BadHeader(HeaderError),
    #[error("it {0}")]
    Misbehaved(&'static str),
    #[error("it is no longer needed")]
    Unneeded,
}

impl Hangup {
    /// Whether no honest node of our network could have caused this.
    pub(super) fn is_misbehaviour(&self) -> bool {
        matches!(self, Self::Wire(_) | Self::BadHeader(_) | Self::Misbehaved(_))
    }

    /// Whether the node was reached, and has shown that it is of no use.
    pub(super) fn is_unfit(&self) -> bool {
        matches!(
            self,
            Self::Outdated(_) | Self::LacksServices(_) | Self::Behind(_) | Self::TooLittleWork | Self::Withholds
        )
    }

    /// The label for metrics.
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Unreachable(_) => "unreachable",
            Self::TimedOut(_) | Self::Backlog => "slow",
            Self::Unneeded => "unneeded",
            _ if self.is_misbehaviour() => "misbehaved",
            _ if self.is_unfit() => "unfit",
            _ => "closed",
        }
    }
}
