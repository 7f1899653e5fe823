//! The edges of each rule, on chains mined for the purpose.

use crate::mining::{LATER, header, mine};
use bitcoin::{CompactTarget, Network};
use mooring_chain::{HeaderError, Params, Timestamp, Tip, Work};

/// A network's rules with regtest's easy target and a period of 16 blocks.
fn easy(network: Network) -> Params {
    let (mut params, regtest) = (Params::of(network), Params::of(Network::Regtest));
    (params.genesis, params.pow_limit) = (regtest.genesis, regtest.pow_limit);
    params.retarget_interval = 16.try_into().unwrap();
    params
}

fn chain(blocks: u32, gap: i64, params: &Params) -> Tip {
    (0..blocks).fold(Tip::genesis(params), |tip, _| mine(&tip, gap, 0, params))
}

fn try_gap(tip: &Tip, gap: i64, params: &Params) -> Result<Tip, HeaderError> {
    tip.extend(&header(tip, gap, 0, params), params, LATER)
}

#[test]
fn a_time_must_exceed_the_median_of_eleven() {
    let params = Params::of(Network::Regtest);
    let tip = chain(20, 100, &params);
    assert!(matches!(try_gap(&tip, -500, &params), Err(HeaderError::MedianTimePast { .. })));
    assert!(try_gap(&tip, -499, &params).is_ok());
}

#[test]
fn near_genesis_the_median_is_of_the_blocks_there_are() {
    let params = Params::of(Network::Regtest);
    let after_genesis =
        |blocks| chain(blocks, 100, &params).median_time_past().to_secs() - u64::from(params.genesis.time);
    assert_eq!([0, 1, 2, 3].map(after_genesis), [0, 100, 100, 200]);
}

#[test]
fn a_time_may_be_exactly_two_hours_ahead() {
    let params = Params::of(Network::Regtest);
    let tip = Tip::genesis(&params);
    let next = header(&tip, 10_000, 0, &params);
    let behind = |seconds| Timestamp::from_secs(u64::from(next.time) - seconds);
    assert!(tip.extend(&next, &params, behind(7200)).is_ok());
    assert!(matches!(tip.extend(&next, &params, behind(7201)), Err(HeaderError::TooFarAhead { .. })));
}

#[test]
fn the_easiest_target_needs_over_twenty_minutes_and_lasts_one_block() {
    let params = easy(Network::Testnet);
    let tip = chain(17, 1, &params);
    assert_eq!(tip.work(), Work::new(8));
    assert_eq!(mine(&tip, 1200, 0, &params).work(), Work::new(8));
    let easy_block = mine(&tip, 1201, 0, &params);
    assert_eq!(easy_block.work(), Work::new(2));
    assert_eq!(mine(&easy_block, 1, 0, &params).work(), Work::new(8));
}

#[test]
fn mainnet_and_signet_have_no_easy_blocks() {
    for params in [Network::Bitcoin, Network::Signet].map(easy) {
        assert_eq!(mine(&chain(17, 1, &params), 100_000, 0, &params).work(), Work::new(8));
    }
}

#[test]
fn only_bip94_forbids_a_time_warp_and_only_between_periods() {
    let (testnet3, testnet4) = (easy(Network::Testnet), easy(Network::Testnet4));
    let period_end = chain(15, 600, &testnet4);
    assert!(try_gap(&period_end, -600, &testnet4).is_ok());
    assert!(matches!(try_gap(&period_end, -601, &testnet4), Err(HeaderError::TimeWarp { .. })));
    assert!(try_gap(&period_end, -601, &testnet3).is_ok());
    assert!(try_gap(&chain(14, 600, &testnet4), -601, &testnet4).is_ok());
}

#[test]
fn regtest_never_retargets() {
    let params = Params::of(Network::Regtest);
    assert_eq!(chain(2020, 1, &params).chain_work(), Work::new(2) * 2021);
}

#[test]
fn work_comes_from_the_target() {
    let work = |bits| Work::of_target(CompactTarget::from_consensus(bits)).to_u128();
    assert_eq!(work(0x1d00_ffff), 0x1_0001_0001);
    assert_eq!(work(0x207f_ffff), 2);
    assert_eq!(work(0x0300_0001), u128::MAX);
    assert_eq!(work(0), 0);
    assert_eq!(work(0x1d80_ffff), 0, "a negative target");
}
