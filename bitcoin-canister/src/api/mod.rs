//! The public Bitcoin API.

mod blocks;
mod coins;
mod endpoints;
mod error;
mod metrics;
mod page_token;
mod tariff;
mod transactions;
pub mod types;

use bitcoin::{BlockHash, hashes::Hash};
use ic_btc_interface::NetworkInRequest;
use serde_bytes::ByteBuf;

pub use endpoints::{Answer, Call, Method};
pub use error::Error;

use crate::Canister;

/// The paper's τ: by how many blocks the headers may be ahead while the canister still answers.
const MAX_BLOCKS_BEHIND: u32 = 2;

impl Canister {
    fn check_enabled(&self, network: NetworkInRequest) -> Result<(), Error> {
        let (expected, given) = (self.settings.network, network.into());
        if !self.settings.api_access {
            return Err(Error::ApiDisabled);
        }
        if given == expected { Ok(()) } else { Err(Error::WrongNetwork { expected, given }) }
    }

    fn check_synced(&self) -> Result<(), Error> {
        let (known, held) = self.chain.window().known_and_held_heights();
        if known.above(held) <= MAX_BLOCKS_BEHIND { Ok(()) } else { Err(Error::NotSynced { held, known }) }
    }

    fn check_readable(&self, network: NetworkInRequest) -> Result<(), Error> {
        self.check_enabled(network)?;
        if let Some(fork) = self.chain.heavier_deep_fork() {
            let anchor = self.chain.window().anchor().tip.height();
            return Err(Error::ForkBelowAnchor { tip: fork.hash(), height: fork.height(), anchor });
        }
        if self.settings.disable_api_if_not_fully_synced { self.check_synced() } else { Ok(()) }
    }
}

fn hash_bytes(hash: BlockHash) -> ByteBuf {
    ByteBuf::from(hash.to_byte_array())
}
