//! Fee estimates, limits and coin selection.

use bitcoin::hashes::Hash;
use mooring_sdk::build::Utxo;
use mooring_sdk::script::Script;
use mooring_sdk::{Error, FeeRate, OutPoint, Policy, Spend, Txid};

use crate::world::*;

fn coins(values: impl IntoIterator<Item = u64>) -> Vec<Utxo> {
    values
        .into_iter()
        .zip(0..)
        .map(|(value, vout)| Utxo::new(OutPoint::new(Txid::all_zeros(), vout), sats(value), 1))
        .collect()
}

fn p2wpkh() -> Script {
    offline_script(Policy::P2wpkh)
}

#[test]
fn the_estimate_keeps_between_the_floor_and_the_cap_and_has_a_fallback() {
    let world = World::with(config().fallback_fee_rate(rate(7)));
    let account = world.funded(Policy::P2tr, &[1_000_000; 3]);
    let tenth = FeeRate::from_sat_per_kwu(25);
    for (recent, expected) in [(Some(tenth), 1), (Some(rate(5_000)), 500), (None, 7)] {
        world.ic.set_fee_rate(recent);
        let payment = world.pay(&account, &expected.to_string(), to(&throwaway_address(), 10_000));
        let vsize = world.node.transaction(txid(&payment)).unwrap().vsize() as u64;
        assert_eq!(world.node.mempool_fee(txid(&payment)).unwrap(), sats(expected * vsize));
    }
}

#[test]
fn a_named_rate_or_fee_out_of_bounds_is_refused_before_any_signature() {
    let (ic, account) = in_memory(&[100_000]);
    let spend = to(&throwaway_address(), 10_000);
    let pay = |spend| ic.run(account.pay("key", spend)).unwrap_err();
    assert_eq!(pay(spend.clone().fee_rate(FeeRate::ZERO)), Error::FeeRateTooLow { minimum: 1_000 });
    assert_eq!(pay(spend.clone().fee_rate(FeeRate::MAX)), Error::FeeRateTooHigh { maximum: 500_000 });
    assert_eq!(pay(spend.max_fee(sats(200))), Error::FeeTooHigh { fee: 284, limit: 200 });
    assert_eq!(signatures(&ic), 0);
}

#[test]
fn building_from_one_coin_ends_whatever_is_left_over() {
    let (script, payee) = (p2wpkh(), throwaway_address());
    for sats_per_vbyte in [2, 10, 50] {
        let (alone, with_change) = (110 * u64::from(sats_per_vbyte), 141 * u64::from(sats_per_vbyte));
        for over in 0..=10_000 {
            let built = to(&payee, 100_000 - over).build(&script, coins([100_000]), 1, rate(sats_per_vbyte));
            let outcome = built.map(|draft| (draft.fee().to_sat(), draft.change().map(|(_, value)| value.to_sat())));
            let expected = match over {
                _ if over < alone => {
                    Err(Error::InsufficientFunds { needed: 100_000 - over + alone, available: 100_000 })
                }
                _ if over < with_change + 294 => Ok((over, None)),
                _ => Ok((with_change, Some(over - with_change))),
            };
            assert_eq!(outcome, expected, "{over} sat over at {sats_per_vbyte} sat/vB");
        }
    }
}

#[test]
fn the_node_takes_the_payments_at_the_edges_of_change_and_dust() {
    let world = World::new();
    let account = world.account(Policy::P2wpkh);
    for (sats_per_vbyte, over) in
        [2, 10, 50].into_iter().flat_map(|r| [(r, 110 * r), (r, 141 * r + 293), (r, 141 * r + 294)])
    {
        let coin = world.fund(&account, &[100_000]);
        let spend = to(&throwaway_address(), 100_000 - u64::from(over)).fee_rate(rate(sats_per_vbyte)).coins([coin]);
        world.pay(&account, &coin.to_string(), spend);
    }
    world.fund(&account, &[100_000]);
    for (policy, minimum) in SINGLE_KEY_POLICIES.into_iter().zip([546, 540, 294, 330]) {
        let payee = world.wallet.account("payee", policy).unwrap();
        let refusal = world.ic.run(account.pay("dust", to(payee.address(), minimum - 1)));
        assert_eq!(refusal, Err(Error::Dust { recipient: 0, amount: minimum - 1, minimum }));
        world.pay(&account, &minimum.to_string(), to(payee.address(), minimum));
    }
    // Pay-to-anchor has a limit of its own, and is so short that a sweep to it would not relay.
    world.pay(&account, "anchor", Spend::to("bcrt1pfeesnyr2tx", sats(240)).keep_change());
    let too_short =
        world.ic.run(account.pay("short", Spend::sweep("bcrt1pfeesnyr2tx").coins([world.fund(&account, &[9_000])])));
    assert!(matches!(too_short, Err(Error::InvalidRequest { .. })), "{too_short:?}");
}

#[test]
fn selection_finds_a_changeless_match_and_otherwise_the_smallest_coin_that_will_do() {
    let (script, payee) = (p2wpkh(), throwaway_address());
    let spent = |amount| {
        let draft =
            to(&payee, amount).build(&script, coins([90_000, 50_000, 31_000, 20_000, 9_190, 60]), 1, rate(1)).unwrap();
        (draft.inputs().iter().map(|coin| coin.value.to_sat()).collect::<Vec<_>>(), draft.change().is_some())
    };
    assert_eq!(spent(40_000), (vec![31_000, 9_190], false));
    assert_eq!(spent(25_000), (vec![31_000], true));
    assert_eq!(spent(100_000), (vec![90_000, 20_000], true));
    let sweep = Spend::sweep(payee.to_string()).build(&script, coins([9_000, 68, 69]), 1, rate(1)).unwrap();
    assert_eq!(sweep.inputs().len(), 2, "a coin worth no more than its fee stays");
}

#[test]
fn random_spends_balance_and_pay_their_rate() {
    let (script, payee, mut random) = (p2wpkh(), throwaway_address(), fastrand::Rng::with_seed(1));
    let mut built = 0;
    for _ in 0..3_000 {
        let values: Vec<u64> = (0..random.usize(0..40)).map(|_| random.u64(1..30_000)).collect();
        let (amount, sats_per_vbyte) = (random.u64(330..200_000), random.u32(1..30));
        let keep_change = random.bool();
        let spend = if keep_change { to(&payee, amount).keep_change() } else { to(&payee, amount) };
        let (per_vbyte, change_cost) = (u64::from(sats_per_vbyte), 31 * u64::from(sats_per_vbyte) + 294);
        match spend.build(&script, coins(values.clone()), 1, rate(sats_per_vbyte)) {
            Ok(draft) => {
                let due = draft.weight().to_vbytes_ceil() * per_vbyte;
                let most = if draft.change().is_some() { due } else { due + change_cost - 1 };
                assert!((due..=most).contains(&draft.fee().to_sat()), "{draft:?}");
                assert_eq!(draft.outputs()[0].value, sats(amount));
                assert!(draft.change().map_or(!keep_change, |(_, value)| value >= sats(294)));
                built += 1;
            }
            Err(error) => {
                let usable: u64 = values.iter().map(|value| value.saturating_sub(68 * per_vbyte)).sum();
                assert!(matches!(error, Error::InsufficientFunds { .. }), "{error}");
                assert!(usable < amount + 42 * per_vbyte + if keep_change { change_cost } else { 0 });
            }
        }
    }
    assert!((1_000..2_900).contains(&built), "{built}");
}

#[test]
fn a_quote_signs_nothing_and_is_what_the_payment_then_costs() {
    use mooring_sdk::runtime::Runtime;
    let (ic, account) = in_memory(&[30_000; 16]);
    let spend = to(&throwaway_address(), 460_000);
    let quote = ic.run(account.quote(spend.clone())).unwrap();
    assert_eq!((signatures(&ic), account.last_balance().reserved, quote.inputs), (0, 0, 16));

    let (cycles, round_trips) = (ic.liquid_cycles(), ic.round_trips());
    let payment = ic.run(account.pay("key", spend)).unwrap();
    assert_eq!((payment.fee, payment.payouts), (quote.fee, quote.payouts));
    assert_eq!(cycles - ic.liquid_cycles(), quote.cycles);
    assert!(account.cycles_for(16, 2).unwrap() >= quote.cycles);
    assert_eq!(ic.round_trips() - round_trips, 3);
}

#[test]
fn the_limit_on_a_fee_holds_for_an_automatic_merge_and_for_bumps_of_a_cancellation() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[1_000; 1_800]);
    account.queue("key", Spend::sweep(throwaway_address().to_string()).max_fee(sats(5_000))).unwrap();
    poll(&ic, &wallet);
    assert!(matches!(account.payment("key").unwrap().problem, Some(Error::FeeTooHigh { limit: 5_000, .. })));
    assert_eq!(signatures(&ic), 0);

    let (ic, account) = in_memory(&[100_000]);
    ic.run(account.pay("key", to(&throwaway_address(), 1_000).max_fee(sats(284)))).unwrap();
    ic.run(account.cancel("key")).unwrap();
    assert!(matches!(ic.run(account.bump("key", None)), Err(Error::FeeTooHigh { limit: 284, .. })));
}

#[test]
fn recipients_who_bear_the_fee_do_not_pay_for_earlier_payments() {
    let (world, payee) = (World::new(), throwaway_address());
    let account = world.funded(Policy::P2tr, &[100_000]);
    world.pay(&account, "cheap", to(&throwaway_address(), 10_000).fee_rate(rate(1)));
    let dear = world.pay(&account, "dear", to(&payee, 20_000).fee_from_recipients().fee_rate(rate(50)));
    world.mine(1);
    assert_eq!((dear.fee, world.holds(&payee)), (142 * 99, 20_000 - 142 * 50));
}

#[test]
fn outputs_that_can_never_fit_cause_no_endless_consolidation() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[5_000_000; 2]);
    let program = bitcoin::WitnessProgram::new(bitcoin::WitnessVersion::V2, &[7; 40]).unwrap();
    let address = bitcoin::Address::from_witness_program(program, bitcoin::Network::Regtest).to_string();
    let batch = Spend::to_many(vec![(address.clone(), sats(1_000)); 2_000]);
    assert!(matches!(account.queue("batch", batch), Err(Error::LimitExceeded { .. })));

    // How many shares are too small to send, and so whether this fits, depends on the coins.
    account.queue("split", Spend::split(vec![(address, 1); 2_000])).unwrap();
    for _ in 0..10 {
        poll(&ic, &wallet);
        ic.mine(1);
    }
    assert_eq!(ic.take_sent().len(), 1);
}

#[test]
fn a_bump_does_not_move_the_fee_of_a_mined_parent_onto_the_recipients() {
    let (world, payee) = (World::new(), throwaway_address());
    let account = world.funded(Policy::P2tr, &[100_000]);
    let cheap = world.pay(&account, "cheap", to(&throwaway_address(), 10_000).fee_rate(rate(1)));
    world.pay(&account, "dear", to(&payee, 20_000).fee_from_recipients().fee_rate(rate(50)));
    world.node.mine_only(&[world.node.transaction(txid(&cheap)).unwrap()]).unwrap();
    world.follow();
    for sats_per_vbyte in [51, 60] {
        world.ic.run(account.bump("dear", Some(rate(sats_per_vbyte)))).unwrap();
        world.relay();
    }
    world.mine(1);
    assert_eq!(world.holds(&payee), 20_000 - 142 * 60);
}

#[test]
fn unmined_change_stays_if_it_is_worth_less_than_its_parent_would_cost() {
    let (world, payee) = (World::new(), throwaway_address());
    let account = world.account(Policy::P2tr);
    let spent = world.fund(&account, &[100_000, 50_000]);
    // The change pays for its input at 50 sat/vB, but not for its parent too.
    world.pay(&account, "cheap", to(&throwaway_address(), 95_000).coins([spent]).fee_rate(rate(1)));
    let sweep = world.pay(&account, "sweep", Spend::sweep(payee.to_string()).fee_rate(rate(50)));
    world.mine(1);
    assert_eq!((world.holds(&payee), sweep.fee), (50_000 - 99 * 50, 99 * 50));
    assert_eq!(world.holds(account.address()), 5_000 - 142);
}

#[test]
fn the_limit_on_coins_counts_mined_and_unmined_ones_together() {
    let (ic, account) = in_memory(&[100_000, 100_000, 100_000, 50_000]);
    let payee = throwaway_address();
    for (key, amount) in [("a", 90_000), ("b", 80_000), ("c", 70_000)] {
        ic.run(account.pay(key, to(&payee, amount).fee_rate(rate(1)))).unwrap();
    }
    let largest_first = [50_000, 30_000 - 142, 20_000 - 142, 10_000 - 142];
    for count in 1..=4 {
        let quote = ic.run(account.quote(Spend::sweep(payee.to_string()).max_coins(count))).unwrap();
        assert_eq!(quote.payouts[0].amount + quote.fee, largest_first[..count].iter().sum::<u64>());
    }
    let too_much = ic.run(account.quote(to(&payee, 90_000).max_coins(2)));
    assert!(matches!(too_much, Err(Error::InsufficientFunds { .. })), "{too_much:?}");
}
