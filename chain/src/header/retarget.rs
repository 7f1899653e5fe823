//! The difficulty adjustment.
//!
//! The `bitcoin` crate's version overflows for targets near 2²⁵⁶, which chains made for tests need.

use crate::Params;
use bitcoin::{CompactTarget, Target};

const MAX_FACTOR: u64 = 4;

/// The target after a period that had the target `bits` and took `elapsed` seconds.
pub(super) fn retarget(bits: CompactTarget, elapsed: u32, params: &Params) -> CompactTarget {
    let intended = u64::from(params.target_spacing.get()) * u64::from(params.retarget_interval.get());
    let elapsed = u64::from(elapsed).clamp(intended / MAX_FACTOR, intended.saturating_mul(MAX_FACTOR));
    match scale(Target::from_compact(bits), elapsed, intended) {
        Some(target) if target < Target::from_compact(params.pow_limit) => target.to_compact_lossy(),
        _ => params.pow_limit,
    }
}

/// `target × numerator / denominator`, rounded down, if that fits in 256 bits.
fn scale(target: Target, numerator: u64, denominator: u64) -> Option<Target> {
    let mut digits = [0; 40];
    digits[..32].copy_from_slice(&target.to_le_bytes());
    let mut carry = 0;
    for digit in &mut digits {
        carry += u128::from(*digit) * u128::from(numerator);
        *digit = carry as u8;
        carry >>= 8;
    }
    let mut remainder = 0;
    for digit in digits.iter_mut().rev() {
        remainder = remainder << 8 | u128::from(*digit);
        *digit = (remainder / u128::from(denominator)) as u8;
        remainder %= u128::from(denominator);
    }
    let (low, high) = digits.split_first_chunk()?;
    high.iter().all(|&digit| digit == 0).then(|| Target::from_le_bytes(*low))
}

#[cfg(test)]
mod tests {
    use super::*;
    use bitcoin::Network;
    use proptest::{prelude::*, test_runner::RngSeed};

    const TWO_WEEKS: u32 = 1_209_600;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn agrees_with_the_bitcoin_crate_on_mainnet(
            exponent in 0x10..0x1du32,
            mantissa in 0x8000..0x80_0000u32,
            elapsed in 0..6 * TWO_WEEKS,
        ) {
            let bits = CompactTarget::from_consensus(exponent << 24 | mantissa);
            let expected = CompactTarget::from_next_work_required(bits, elapsed.into(), Network::Bitcoin);
            prop_assert_eq!(retarget(bits, elapsed, &Params::of(Network::Bitcoin)), expected);
        }
    }

    #[test]
    fn a_target_near_the_top_of_the_range_does_not_wrap() {
        let params = Params::of(Network::Regtest);
        assert_eq!(retarget(params.pow_limit, 4 * TWO_WEEKS, &params), params.pow_limit);
        assert_eq!(retarget(params.pow_limit, 0, &params).to_consensus(), 0x201f_ffff);
    }
}
