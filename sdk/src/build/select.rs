//! Coin selection, over values sorted from largest to smallest.
//!
//! An account's inputs all weigh the same, so the fee depends only on their number. Each also costs a threshold
//! signature, so few inputs come first, and avoiding change second.

use std::ops::{Range, RangeInclusive};

const MAX_STEPS: usize = 100_000;

pub(super) struct Values {
    values: Vec<u64>,
    /// `sums[n]` is the sum of the `n` largest.
    sums: Vec<u64>,
}

impl Values {
    pub fn new(values: Vec<u64>) -> Self {
        let mut sums = vec![0];
        for value in &values {
            sums.push(sums[sums.len() - 1] + value);
        }
        Self { values, sums }
    }

    pub fn sum(&self, range: Range<usize>) -> u64 {
        self.sums[range.end] - self.sums[range.start]
    }

    /// The `count - 1` largest, and the smallest other that brings the sum to `target`, which the `count` largest reach.
    pub fn least_reaching(&self, count: usize, target: u64) -> Vec<usize> {
        let Some(largest) = count.checked_sub(1) else { return vec![] };
        let missing = target.saturating_sub(self.sums[largest]);
        (0..largest).chain([self.values.partition_point(|&value| value >= missing) - 1]).collect()
    }

    /// Branch and bound: exactly `count` values whose sum lies in `window`, if the search finds some in time.
    pub fn exact(&self, count: usize, window: RangeInclusive<u64>) -> Option<Vec<usize>> {
        let len = self.values.len();
        let mut chosen: Vec<usize> = Vec::new();
        let (mut sum, mut from) = (0, 0);
        for _ in 0..MAX_STEPS {
            let wanted = count - chosen.len();
            if wanted == 0 && window.contains(&sum) {
                return Some(chosen);
            }
            if wanted > 0 && from + wanted <= len {
                // Skip the values that overshoot even with the smallest ones for company.
                let least = sum + self.sum(len + 1 - wanted..len);
                let next = from + self.values[from..].partition_point(|value| least + value > *window.end());
                if next + wanted <= len && sum + self.sum(next..next + wanted) >= *window.start() {
                    chosen.push(next);
                    (sum, from) = (sum + self.values[next], next + 1);
                    continue;
                }
            }
            // Another coin of the same value would fail in the same way.
            let failed = self.values[chosen.pop()?];
            (sum, from) = (sum - failed, self.values.partition_point(|&value| value >= failed));
        }
        None
    }
}
