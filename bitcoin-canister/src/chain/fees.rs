use serde::{Deserialize, Serialize};

/// The percentiles are over this many of the newest transactions.
const SAMPLE: usize = 10_000;

/// Fee rates, in millisatoshis per virtual byte.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FeeHistory {
    /// A sample's worth from the stable chain, the newest block first.
    stable: Vec<u64>,
    percentiles: Vec<u64>,
}

impl FeeHistory {
    /// The 101 nearest-rank percentiles, or none if the chain has had no payment yet.
    pub fn percentiles(&self) -> &[u64] {
        &self.percentiles
    }

    /// Takes in blocks that have become stable, newest first. `append` adds a block's rates to a list.
    pub fn add_stable<B>(&mut self, blocks: impl Iterator<Item = B>, append: impl Fn(B, &mut Vec<u64>)) {
        self.stable = self.sample(blocks, append);
    }

    /// Works out the percentiles from the unstable blocks of the best chain, newest first.
    pub fn measure<B>(&mut self, blocks: impl Iterator<Item = B>, append: impl Fn(B, &mut Vec<u64>)) {
        let mut rates = self.sample(blocks, append);
        rates.sort_unstable();
        let nearest_rank = |percent: usize| rates.get((percent * rates.len()).div_ceil(100).max(1) - 1).copied();
        self.percentiles = (0..=100).filter_map(nearest_rank).collect();
    }

    fn sample<B>(&self, mut blocks: impl Iterator<Item = B>, append: impl Fn(B, &mut Vec<u64>)) -> Vec<u64> {
        let mut rates = Vec::new();
        while rates.len() < SAMPLE
            && let Some(block) = blocks.next()
        {
            append(block, &mut rates);
        }
        rates.truncate(SAMPLE);
        rates.extend(self.stable.iter().take(SAMPLE - rates.len()));
        rates
    }
}
