//! The Bitcoin networks that the IC serves.

use std::fmt;

use candid::{CandidType, Principal};
use serde::{Deserialize, Serialize};

/// A Bitcoin network, with the Candid names that the Bitcoin canister uses.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Network {
    /// Real money.
    #[serde(rename = "mainnet")]
    Mainnet,
    /// Testnet4.
    #[serde(rename = "testnet")]
    Testnet,
    /// A local chain.
    #[serde(rename = "regtest")]
    Regtest,
}

impl Network {
    /// The id of this network's public Bitcoin canister.
    pub fn bitcoin_canister(self) -> Principal {
        let id = match self {
            Self::Mainnet => "ghsi2-tqaaa-aaaan-aaaca-cai",
            Self::Testnet | Self::Regtest => "g4xu7-jiaaa-aaaan-aaaaq-cai",
        };
        Principal::from_text(id).expect("both ids are well formed")
    }
}

impl From<Network> for bitcoin::Network {
    fn from(network: Network) -> Self {
        match network {
            Network::Mainnet => Self::Bitcoin,
            Network::Testnet => Self::Testnet4,
            Network::Regtest => Self::Regtest,
        }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mainnet => "mainnet",
            Self::Testnet => "testnet",
            Self::Regtest => "regtest",
        })
    }
}
