use ic_btc_interface::Network;
use mooring_chain::{Height, Params};

use crate::storage::WASM_PAGE_BYTES;

const MAINNET_ONE_BLOCK_ABOVE: Height = Height::new(750_000);
const TESTNET_DEPTH_MARGIN: u32 = 500;

/// What is fixed for a network. To run the canister natively on a chain of your own, start from [`Rules::of`] and
/// change fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The header rules.
    pub params: Params,
    /// Above this height only one block is taken from each reply, so that one block maker cannot deliver a whole fork.
    pub one_block_above: Option<Height>,
    /// A block on the best chain is also final once it lies δ plus this many blocks deep, whatever their work. It
    /// bounds the unstable blocks where easy blocks may follow a hard one.
    pub depth_margin: Option<u32>,
    /// The size of the store's pages, from 1,024 to 65,536 bytes. Small pages give a small chain a deep store. It
    /// counts only when the canister is installed.
    pub page_bytes: u32,
}

impl Rules {
    /// The rules that the canister runs with on the IC. `testnet` is testnet4.
    pub fn of(network: Network) -> Self {
        let is_mainnet = network == Network::Mainnet;
        Self {
            params: Params::of(bitcoin_network(network)),
            one_block_above: is_mainnet.then_some(MAINNET_ONE_BLOCK_ABOVE),
            depth_margin: (!is_mainnet).then_some(TESTNET_DEPTH_MARGIN),
            page_bytes: WASM_PAGE_BYTES as u32,
        }
    }
}

pub(crate) fn bitcoin_network(network: Network) -> bitcoin::Network {
    match network {
        Network::Mainnet => bitcoin::Network::Bitcoin,
        Network::Testnet => bitcoin::Network::Testnet4,
        Network::Regtest => bitcoin::Network::Regtest,
    }
}
