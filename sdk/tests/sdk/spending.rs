//! Each kind of address and of spend, mined by `bitcoind`.

use std::rc::Rc;

use mooring_sdk::script::Script;
use mooring_sdk::signer::Signer;
use mooring_sdk::{Error, Network, PaymentState, Policy, Spend};
use serde_json::{Value, json};

use crate::world::*;

fn all_policies() -> Vec<Policy> {
    let (key, x_only) = (outside_key().public_key(), outside_key().x_only_public_key().0);
    let scripts = [
        Policy::P2trWithRecovery { key: x_only, blocks: 1_000 },
        Policy::Descriptor(format!("wsh(multi(1,{key},@canister))")),
        Policy::Descriptor(format!("wsh(or_d(pk({key}),pkh(@canister)))")),
        Policy::Descriptor(format!("tr(@canister,pk({x_only}))")),
        Policy::Descriptor(format!("tr({x_only},{{pk(@canister),and_v(v:pk({x_only}),older(9))}})")),
    ];
    SINGLE_KEY_POLICIES.into_iter().chain(scripts).collect()
}

#[test]
fn every_kind_of_account_pays_and_settles() {
    let world = World::new();
    for (number, policy) in all_policies().into_iter().enumerate() {
        let (account, payee, key) = (world.funded(policy, &[60_000, 50_000]), throwaway_address(), number.to_string());
        let derived: Value = world.node.call("deriveaddresses", json!([account.descriptor()])).unwrap();
        assert_eq!(derived, json!([account.address().to_string()]));

        let sent = world.pay(&account, &key, to(&payee, 100_000));
        assert_eq!(sent.state, PaymentState::Sent);
        assert_eq!(world.node.mempool().unwrap(), [txid(&sent)]);
        assert_eq!(world.node.mempool_fee(txid(&sent)).unwrap(), sats(sent.fee));
        let balance = world.ic.run(account.balance()).unwrap();
        assert_eq!((balance.reserved, balance.confirmed, balance.unmined_change), (110_000, 0, 10_000 - sent.fee));

        world.mine(5);
        let mined = account.payment(&key).unwrap();
        assert_eq!((mined.state, mined.confirmations), (PaymentState::Mined, 5));
        world.mine(1);
        let settled = account.payment(&key).unwrap();
        assert_eq!((settled.state, settled.txid), (PaymentState::Settled, sent.txid));
        assert_eq!(world.holds(&payee), 100_000);
        assert_eq!(account.last_balance().confirmed, world.holds(account.address()));
        assert!(world.wallet.is_idle());
    }
}

#[test]
fn the_fee_covers_the_signed_size_at_exactly_the_minimum_rate() {
    let world = World::new();
    for (number, policy) in all_policies().into_iter().enumerate() {
        let account = world.account(policy);
        for inputs in [1, 2, 253] {
            world.fund(&account, &vec![5_000; inputs]);
            let (key, sweep) =
                (format!("{number}/{inputs}"), Spend::sweep(throwaway_address().to_string()).fee_rate(rate(1)));
            let quote = world.ic.run(account.quote(sweep.clone())).unwrap();
            world.pay(&account, &key, sweep);
            world.follow();
            let payment = account.payment(&key).unwrap();
            let signed = world.node.transaction(txid(&payment)).unwrap();
            assert_eq!((signed.input.len(), payment.fee, quote.fee), (inputs, quote.vsize, quote.vsize));
            // Only ECDSA signatures vary in length, and nearly always by one byte.
            let slack = if account.descriptor().starts_with("tr") { 0 } else { inputs as u64 + 1 };
            assert!((0..=slack).contains(&(quote.vsize - signed.vsize() as u64)), "{key}: {quote:?}");
        }
    }
}

#[test]
fn a_timelocked_spend_is_refused_one_block_early_and_accepted_at_the_first_legal_height() {
    let world = World::new();
    let (key, x_only) = (outside_key().public_key(), outside_key().x_only_public_key().0);
    for template in ["wsh(or_d(pk(KEY),and_v(v:pk(@canister),LOCK)))", "tr(XONLY,and_v(v:pk(@canister),LOCK))"] {
        for relative in [true, false] {
            let mined_at = world.node.height().unwrap() + 1;
            let lock = if relative { "older(5)".into() } else { format!("after({})", mined_at + 4) };
            let text =
                template.replace("KEY", &key.to_string()).replace("XONLY", &x_only.to_string()).replace("LOCK", &lock);
            let (account, payee) = (world.funded(Policy::Descriptor(text.clone()), &[50_000]), throwaway_address());
            let key = mined_at.to_string();

            world.mine(3);
            assert_eq!(
                world.ic.run(account.pay(&key, to(&payee, 10_000))),
                Err(Error::Timelocked { height: mined_at + 5 })
            );
            world.mine(1);
            let payment = world.pay(&account, &key, to(&payee, 10_000));
            let transaction = world.node.transaction(txid(&payment)).unwrap();
            // The node agrees that the block before was too early.
            let tip = world.node.tip().unwrap().to_string();
            world.node.call::<Value>("invalidateblock", json!([tip])).unwrap();
            assert!(world.node.refusal(&transaction).unwrap().unwrap().contains("final"), "{text}");
            world.node.call::<Value>("reconsiderblock", json!([tip])).unwrap();
            world.node.mine_only(&[transaction]).unwrap();
            assert_eq!(world.holds(&payee), 10_000);
        }
    }
}

#[test]
fn a_split_gives_every_satoshi_to_a_party_or_the_miner() {
    let world = World::new();
    let account = world.funded(Policy::P2tr, &[70_001, 30_000]);
    let parties = [throwaway_address(), throwaway_address(), throwaway_address(), throwaway_address()];
    let shares = [(parties[1].to_string(), 7_000), (parties[2].to_string(), 1), (parties[3].to_string(), 3_000)];
    let payment = world.pay(&account, "ruling", Spend::split(shares).and(parties[0].to_string(), sats(1_000)));
    world.mine(6);

    let rest = 100_001 - 1_000 - payment.fee;
    let expected = [1_000, rest - rest * 3 / 10, 0, rest * 3 / 10];
    assert_eq!(parties.each_ref().map(|party| world.holds(party)), expected);
    let settled = account.payment("ruling").unwrap();
    assert_eq!((settled.state, &settled.txid), (PaymentState::Settled, &payment.txid));
    let payouts: Vec<_> = settled.payouts.iter().map(|payout| (payout.amount, payout.vout)).collect();
    assert_eq!(payouts, [(expected[0], Some(0)), (expected[1], Some(1)), (0, None), (expected[3], Some(2))]);
    assert_eq!(world.holds(account.address()), 0);
}

#[test]
fn a_waterfall_meets_its_claim_first_from_the_largest_coins() {
    let (world, seller, buyer) = (World::new(), throwaway_address(), throwaway_address());
    let account = world.funded(Policy::P2tr, &[60_000, 40_000, 20_000, 10_000, 5_000]);
    let spend = Spend::waterfall([(seller.to_string(), sats(75_000))], buyer.to_string()).max_coins(2);
    let ample = world.pay(&account, "more than the claim", spend.clone());
    let short = world.pay(&account, "less than the claim", spend);
    world.mine(1);

    let excess = (100_000 - ample.fee) / 4;
    assert_eq!(world.holds(&buyer), excess);
    assert_eq!(world.holds(&seller), (100_000 - ample.fee - excess) + (30_000 - short.fee));
    assert_eq!(world.holds(account.address()), 5_000);
}

#[test]
fn recipients_can_bear_the_fee_and_data_can_ride_along() {
    let world = World::new();
    let (account, alice, bob) = (world.funded(Policy::P2wpkh, &[100_000]), throwaway_address(), throwaway_address());
    let spend = to(&alice, 30_000).and(bob.to_string(), sats(20_000)).fee_from_recipients().op_return([0xab; 80]);
    let payment = world.pay(&account, "both", spend.fee_rate(rate(3)));
    let data = world.node.transaction(txid(&payment)).unwrap().output[2].clone();
    assert!(data.script_pubkey.is_op_return() && data.script_pubkey.as_bytes().ends_with(&[0xab; 80]));
    world.mine(1);
    assert_eq!(world.holds(&alice), 30_000 - payment.fee.div_ceil(2));
    assert_eq!(world.holds(&bob), 20_000 - payment.fee / 2);
    assert_eq!(world.holds(account.address()), 50_000);
}

#[test]
fn a_queued_batch_of_1000_is_paid_from_2000_small_coins() {
    let world = World::new();
    let account = world.funded(Policy::P2tr, &[3_000; 2_000]);
    let staff: Vec<_> = (0..1_000).map(|_| throwaway_address()).collect();
    let wages = Spend::to_many(staff.iter().map(|address| (address.to_string(), sats(5_500)))).keep_change();

    // Asked to pay at once, it refuses before buying a signature.
    assert!(matches!(world.ic.run(account.pay("wages", wages.clone())), Err(Error::TooLarge { .. })));
    assert!(world.ic.take_calls().iter().all(|call| !call.method.starts_with("sign")));

    account.queue("wages", wages).unwrap();
    for _transaction in 0..2 {
        while world.node.mempool().unwrap().is_empty() {
            world.tick();
            world.relay();
            assert_eq!(account.payment("wages").unwrap().problem, None);
        }
        world.mine(1);
    }
    world.mine(5);
    let payment = account.payment("wages").unwrap();
    assert_eq!(payment.state, PaymentState::Settled);
    let mined = world.node.transaction(txid(&payment)).unwrap();
    for (payout, address) in payment.payouts.iter().zip(&staff) {
        let output = &mined.output[payout.vout.unwrap() as usize];
        assert_eq!((output.value, &output.script_pubkey), (sats(5_500), &address.script_pubkey()));
    }
    let fees: Vec<u64> = account.history(None, 10).payments.iter().map(|payment| payment.fee).collect();
    assert_eq!(fees.len(), 2);
    assert_eq!(world.holds(account.address()), 6_000_000 - 5_500_000 - fees[0] - fees[1]);
}

#[test]
fn frozen_coins_stay_and_chosen_coins_go() {
    let world = World::new();
    let account = world.account(Policy::P2tr);
    let (inscription, chosen) = (world.fund(&account, &[90_000]), world.fund(&account, &[20_000, 30_000, 40_000]));
    let payee = throwaway_address();
    account.freeze(inscription).unwrap();
    let refusal = world.ic.run(account.pay("frozen", to(&payee, 1_000).coins([inscription])));
    assert_eq!(refusal, Err(Error::CoinUnavailable { outpoint: inscription.to_string() }));

    let payment = world.pay(&account, "chosen", to(&payee, 1_000).coins([chosen]));
    assert_eq!(world.node.transaction(txid(&payment)).unwrap().input[0].previous_output, chosen);
    assert!(matches!(account.freeze(chosen), Err(Error::CoinUnavailable { .. })));
    world.pay(&account, "merge", Spend::consolidate());
    world.pay(&account, "all", Spend::sweep(payee.to_string()));
    world.mine(1);
    assert_eq!((world.holds(account.address()), account.last_balance().frozen), (90_000, 90_000));

    account.unfreeze(inscription).unwrap();
    world.pay(&account, "thawed", Spend::sweep(payee.to_string()));
    world.mine(1);
    assert_eq!(world.holds(account.address()), 0);
}

#[test]
fn a_payment_from_a_coinbase_is_sent_until_that_matures() {
    let world = World::new();
    let (account, payee) = (world.account(Policy::P2tr), throwaway_address());
    world.node.mine_to(1, account.address()).unwrap();
    world.follow();
    world.ic.run(account.pay("key", to(&payee, 10_000).fee_rate(rate(2)))).unwrap();
    let early = world.ic.take_sent().remove(0);
    world.node.mine(98).unwrap();
    assert!(world.node.refusal(&early).unwrap().unwrap().contains("premature-spend-of-coinbase"));

    world.node.mine(1).unwrap();
    world.ic.advance_time(std::time::Duration::from_secs(600));
    world.follow();
    world.mine(6);
    assert_eq!((account.payment("key").unwrap().state, world.holds(&payee)), (PaymentState::Settled, 10_000));
}

#[test]
fn a_second_name_for_one_script_cannot_pay_with_the_key_of_the_first() {
    let (ic, wallet, _) = in_memory_wallet(config(), &[1_000]);
    let keys = ic.run(Signer::new(Rc::new(ic.clone()), "key_1").keys()).unwrap();
    let [owners, heirs] = ["owner", "heir"].map(|name| {
        Script::new(&keys, Network::Regtest, name, Policy::Descriptor("wsh(pk(@canister))".into()))
            .unwrap()
            .public_key()
    });
    let will =
        |now: &str, later: &str| Policy::Descriptor(format!("wsh(or_d(pk({now}),and_v(v:pk({later}),older(1000))))"));
    let owner = wallet.account("owner", will("@canister", &heirs.to_string())).unwrap();
    let heir = wallet.account("heir", will(&owners.to_string(), "@canister")).unwrap();
    assert_eq!(owner.address(), heir.address());
    ic.fund(owner.address(), sats(100_000));
    ic.mine(1);
    ic.run(owner.sync()).unwrap();

    let sweep = Spend::sweep(throwaway_address().to_string());
    let refusal = heir.queue("key", sweep.clone());
    assert!(matches!(&refusal, Err(Error::InvalidRequest { reason }) if reason.contains("another")), "{refusal:?}");
    poll(&ic, &wallet);
    assert_eq!(signatures(&ic), 0);
    assert_eq!(ic.run(owner.pay("key", sweep)).unwrap().state, PaymentState::Sent);
}
