//! Bitcoin's P2P encoding: bytes in, checked messages out, and back.
//!
//! All the hashing that a message needs is done here, so that it can run apart from the protocol's state.

mod envelope;
mod message;

use crate::network::NETWORKS;
use bitcoin::{Network, p2p::Magic};
pub use envelope::{Envelope, frame, frame_payload};
pub use message::{CheckedBlock, MAX_HEADERS, Message, Version, version};
use mooring_chain::block::BlockError;

/// Why bytes from a peer are not a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it answers in HTTP, so this is probably bitcoind's RPC port; name its P2P port")]
    Http,
    #[error("it is on another network: {0}")]
    OtherNetwork(Network),
    #[error("it does not speak Bitcoin's P2P protocol: wrong magic {0}")]
    WrongMagic(Magic),
    #[error("it announced a {command:?} message of {length} bytes, over the limit of {limit}")]
    TooLong { command: String, length: usize, limit: usize },
    #[error("its {0:?} message has a wrong checksum")]
    WrongChecksum(String),
    #[error("its {command:?} message is malformed: {cause}")]
    Malformed { command: String, cause: String },
    #[error("it sent a bad block: {0}")]
    Block(#[from] BlockError),
}

impl WireError {
    fn of_magic(bytes: [u8; 4]) -> Self {
        let magic = Magic::from_bytes(bytes);
        match NETWORKS.into_iter().find(|network| network.magic() == magic) {
            Some(network) => Self::OtherNetwork(network),
            None if &bytes == b"HTTP" => Self::Http,
            None => Self::WrongMagic(magic),
        }
    }
}
