//! Reading the Bitcoin canister.

use std::rc::Rc;

use mooring_sdk::reader::Reader;
use mooring_sdk::testing::Failure;
use mooring_sdk::{Error, Event, Network, Policy};

use crate::world::*;

#[test]
fn all_2500_coins_are_seen_once_at_one_tip_while_blocks_arrive() {
    let world = World::new();
    let account = world.funded(Policy::P2wpkh, &[1_000; 1_500]);
    world.fund(&account, &[1_000; 1_000]);
    let (tip, expected) = (world.node.tip().unwrap(), world.node.coins(account.address()).unwrap());
    let listing = run_with(&world.ic, world.wallet.reader().utxos(account.address(), 0), |_| {
        world.deposit(&account, &[2_000]);
        world.node.mine(1).unwrap();
        world.import_blocks();
    });
    let listing = listing.unwrap();
    let mut expected: Vec<_> = expected.iter().map(|coin| coin.outpoint()).collect();
    expected.sort();
    assert_eq!((listing.coins().map(|coin| coin.outpoint).collect::<Vec<_>>(), expected.len()), (expected, 2_500));
    assert_eq!(listing.tip().hash.to_string(), tip.to_string());
}

#[test]
fn a_listing_starts_again_when_its_token_expires() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[1_000; 2_500]);
    ic.mine(1);
    let reorg_once = |reply| {
        if reply == 0 {
            ic.reorg(1);
        }
    };
    let listing = run_with(&ic, wallet.reader().utxos(account.address(), 0), reorg_once).unwrap();
    assert_eq!((listing.coins().len(), listing.tip().height), (2_500, 13));
    let never_still = run_with(&ic, wallet.reader().utxos(account.address(), 0), |_| ic.reorg(1));
    assert_eq!(never_still.unwrap_err(), Error::ChainMoved);
}

#[test]
fn a_coin_dropped_between_pages_is_not_lost() {
    let inbox = Inbox::default();
    let (ic, wallet, account) = in_memory_wallet(inbox.listen(config()), &[1_000; 1_200]);
    let spoil = |calls| (0..calls).for_each(|_| ic.fail_next("bitcoin_get_utxos", Failure::DroppedCoin));
    spoil(2);
    assert_eq!(ic.run(wallet.reader().utxos(account.address(), 0)).unwrap().coins().len(), 1_199);
    spoil(2);
    assert_eq!(ic.run(wallet.reader().balance(account.address(), 1)), Ok(sats(1_200_000)));

    account.watch(1).unwrap();
    poll(&ic, &wallet);
    for new_blocks in [0, 1] {
        ic.mine(new_blocks);
        spoil(4);
        assert_eq!(ic.run(account.balance()).unwrap().confirmed, 1_200_000);
    }
    poll(&ic, &wallet);
    let events = inbox.take();
    assert!(events.len() == 1_200 && events.iter().all(|event| matches!(event, Event::Deposit(_))));
}

#[test]
fn headers_come_in_pages_and_match_the_node() {
    let world = World::new();
    let headers = world.ic.run(world.wallet.reader().headers(1, 111)).unwrap();
    assert_eq!((headers.len(), headers[110].block_hash()), (111, world.node.block_hash(111).unwrap()));
    assert!(matches!(world.ic.run(world.wallet.reader().headers(1, 999)), Err(Error::CallFailed { .. })));
    assert!(matches!(world.ic.run(world.wallet.reader().headers(0, u32::MAX)), Err(Error::LimitExceeded { .. })));
}

#[test]
fn not_synced_is_its_own_error_and_a_short_chain_is_none() {
    let (ic, _, account) = in_memory_wallet(config().confirmations(100), &[5_000]);
    ic.fail_next("bitcoin_get_utxos", Failure::NotSynced);
    assert_eq!(ic.run(account.balance()), Err(Error::NotSynced));
    assert_eq!(ic.run(account.balance()).map(|balance| (balance.confirmed, balance.incoming)), Ok((0, 5_000)));
}

#[test]
fn each_network_gets_its_canister_and_its_cycles() {
    let networks =
        [(Network::Mainnet, "ghsi2", 100), (Network::Testnet, "g4xu7", 40), (Network::Regtest, "g4xu7", 100)];
    for (network, canister, percent) in networks {
        let (ic, account) = in_memory(&[5_000]);
        let (reader, transaction) = (Reader::new(Rc::new(ic.clone()), network), ic.mined().remove(0));
        ic.run(reader.utxos(account.address(), 0)).unwrap();
        ic.run(reader.headers(0, 0)).unwrap();
        assert_eq!(ic.run(reader.balance(account.address(), 0)), Ok(sats(5_000)));
        ic.run(reader.fee_percentiles()).unwrap();
        ic.run(reader.send(&transaction)).unwrap();
        let on_mainnet = [10_000, 10_000, 100, 100, 5_000 + 20 * transaction.total_size() as u128];
        let calls = ic.take_calls();
        assert_eq!(
            Vec::from_iter(calls.iter().map(|call| call.cycles)),
            on_mainnet.map(|millions| millions * 10_000 * percent)
        );
        assert!(calls.iter().all(|call| call.canister.to_text().starts_with(canister)));
    }
    let other = "ryjl3-tyaaa-aaaaa-aaaba-cai".parse().unwrap();
    let (ic, _, account) = in_memory_wallet(config().bitcoin_canister(other), &[]);
    ic.run(account.sync()).unwrap();
    assert!(ic.take_calls().iter().all(|call| call.canister == other));
}

#[test]
fn a_queued_payment_is_made_from_the_coins_last_seen_when_a_flood_passes_the_page_limit() {
    let (ic, wallet, account) = in_memory_wallet(config().page_limit(1), &[50_000]);
    ic.run(account.sync()).unwrap();
    for _ in 0..1_000 {
        ic.fund(account.address(), sats(330));
    }
    ic.mine(1);
    let payee = offline_script(mooring_sdk::Policy::P2wpkh);
    account.queue("payout", to(payee.address(), 40_000)).unwrap();
    poll(&ic, &wallet);
    ic.mine(1);
    assert!(matches!(ic.run(account.sync()), Err(Error::LimitExceeded { .. })));
    assert_eq!(ic.balance(payee.address()), sats(40_000));
}

#[test]
fn an_account_over_the_page_limit_is_freed_by_raising_it() {
    let (ic, _, account) = in_memory_wallet(config().page_limit(1), &[1_000; 1_001]);
    assert!(matches!(ic.run(account.balance()), Err(Error::LimitExceeded { limit: 1, .. })));
    let account = ic.install(config().page_limit(2)).unwrap().account("main", Policy::P2tr).unwrap();
    assert_eq!(ic.run(account.balance()).unwrap().confirmed, 1_001_000);
}
