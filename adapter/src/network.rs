//! What the adapter must know of each network beyond its header rules. Seeds and work are Bitcoin Core 31's.

use bitcoin::Network;
use mooring_chain::{Height, Work};

pub const NETWORKS: [Network; 5] =
    [Network::Bitcoin, Network::Testnet, Network::Testnet4, Network::Signet, Network::Regtest];

pub struct NetworkFacts {
    pub port: u16,
    pub seeds: &'static [&'static str],
    /// The paper's t_l and t_u.
    pub address_limits: (usize, usize),
    /// Work that the real chain is known to have.
    pub min_chain_work: Work,
    /// The first block that must bring the witnesses it commits to.
    pub segwit_height: Height,
    /// Above this anchor height, a reply holds one block.
    pub single_block_height: Option<Height>,
}

impl NetworkFacts {
    pub fn of(network: Network) -> Self {
        let testnet = |port, seeds, min_chain_work, segwit_height| Self {
            port,
            seeds,
            address_limits: (100, 1000),
            min_chain_work: Work::new(min_chain_work),
            segwit_height: Height::new(segwit_height),
            single_block_height: None,
        };
        match network {
            Network::Bitcoin => Self {
                port: 8333,
                seeds: MAINNET_SEEDS,
                address_limits: (500, 2000),
                min_chain_work: Work::new(0x1_1287_50f8_2f4c_3661_53a3_a030),
                segwit_height: Height::new(481_824),
                single_block_height: Some(Height::new(750_000)),
            },
            Network::Testnet => testnet(18333, TESTNET3_SEEDS, 0x17dd_e1c6_49f3_708d_14b6, 834_624),
            Network::Testnet4 => testnet(48333, TESTNET4_SEEDS, 0x09a0_fe15_d017_7d08_6304, 1),
            Network::Signet => testnet(38333, SIGNET_SEEDS, 0x0b46_3ea0_a4b8, 1),
            Network::Regtest => Self { address_limits: (1, 1), ..testnet(18444, &[], 0, 0) },
        }
    }
}

const MAINNET_SEEDS: &[&str] = &[
    "dnsseed.bluematt.me.",
    "seed.bitcoin.jonasschnelli.ch.",
    "seed.btc.petertodd.net.",
    "seed.bitcoin.sprovoost.nl.",
    "dnsseed.emzy.de.",
    "seed.bitcoin.wiz.biz.",
    "seed.mainnet.achownodes.xyz.",
];
const TESTNET3_SEEDS: &[&str] = &[
    "testnet-seed.bitcoin.jonasschnelli.ch.",
    "seed.tbtc.petertodd.net.",
    "seed.testnet.bitcoin.sprovoost.nl.",
    "testnet-seed.bluematt.me.",
    "seed.testnet.achownodes.xyz.",
];
const TESTNET4_SEEDS: &[&str] = &["seed.testnet4.bitcoin.sprovoost.nl.", "seed.testnet4.wiz.biz."];
const SIGNET_SEEDS: &[&str] = &["seed.signet.bitcoin.sprovoost.nl.", "seed.signet.achownodes.xyz."];
