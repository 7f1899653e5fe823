//! What differs between Bitcoin's networks, as far as headers are concerned.

use crate::Height;
use bitcoin::{CompactTarget, Network, block::Header, constants::genesis_block};
use std::num::NonZeroU32;

const TWO_WEEKS_OF_BLOCKS: NonZeroU32 = NonZeroU32::new(2016).unwrap();
const TEN_MINUTES: NonZeroU32 = NonZeroU32::new(600).unwrap();

/// The header rules of one chain. For a chain of your own, start from [`Params::of`] and change fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Params {
    /// The first header, which is valid by definition.
    pub genesis: Header,
    /// The easiest target that a block may have.
    pub pow_limit: CompactTarget,
    /// The intended seconds between blocks.
    pub target_spacing: NonZeroU32,
    /// The blocks in one difficulty period.
    pub retarget_interval: NonZeroU32,
    /// Whether the target changes between periods.
    pub retargets: bool,
    /// Whether a block more than two spacings after its parent has the easiest target, as on the testnets.
    pub min_difficulty_blocks: bool,
    /// Whether BIP94 holds: retarget from a period's first block, and no time warp across periods.
    pub bip94: bool,
}

impl Params {
    /// The rules of a public network or of regtest. `Signet` is the default signet.
    pub fn of(network: Network) -> Self {
        let genesis = genesis_block(network).header;
        Self {
            genesis,
            pow_limit: genesis.bits,
            target_spacing: TEN_MINUTES,
            retarget_interval: TWO_WEEKS_OF_BLOCKS,
            retargets: network != Network::Regtest,
            min_difficulty_blocks: !matches!(network, Network::Bitcoin | Network::Signet),
            bip94: network == Network::Testnet4,
        }
    }

    /// Whether the block at `height` is the first of a difficulty period.
    pub fn starts_period(&self, height: Height) -> bool {
        height.to_u32() % self.retarget_interval == 0
    }
}
