//! What each read answers, and how it refuses.

use bitcoin::{Address, Network::Bitcoin};
use ic_btc_interface::{GetBalanceRequest, GetBlockHeadersRequest, Network, NetworkInRequest::Regtest};
use mooring_bitcoin_canister::Error;
use mooring_bitcoin_canister::types::{GetBalanceBatchRequest, GetTransactionStatusRequest, HttpRequest};

use crate::support::*;

#[test]
fn bad_addresses_are_named() {
    let node = Node::new(&World::new(), 6);
    let balance = |address: &str| {
        node.get_balance(GetBalanceRequest { network: Regtest, address: address.into(), min_confirmations: None })
    };
    assert_eq!(balance(&address(0).to_uppercase()), Ok(0));
    for address in ["", "bcrt1", "ü", &format!(" {}", address(0)), &address(0)[1..], &"1".repeat(100_000)] {
        assert_eq!(balance(address), Err(Error::MalformedAddress));
    }
    for owner in 0..8 {
        let mainnet = Address::from_script(&script(owner), Bitcoin).unwrap().to_string();
        assert_eq!(balance(&mainnet), Err(Error::AddressForWrongNetwork { expected: Network::Regtest }));
    }

    let batch = |addresses| {
        node.get_balance_batch(GetBalanceBatchRequest { network: Regtest, addresses, min_confirmations: None })
    };
    let cause = Box::new(Error::MalformedAddress);
    assert_eq!(batch(vec![address(0), "x".into()]), Err(Error::AtAddress { index: 1, cause }));
    assert_eq!(batch(vec![address(0); 1_001]), Err(Error::TooManyAddresses { given: 1_001, max: 1_000 }));
    assert_eq!(batch(vec![]).unwrap().balances, [0; 0]);
}

#[test]
fn headers_come_a_hundred_at_a_time() {
    let mut world = World::new();
    let mut node = Node::new(&world, 60);
    let blocks = [vec![GENESIS], world.extend(GENESIS, 150)].concat();
    node.feed(&world, &blocks);
    let headers = |start_height, end_height| {
        let reply = node.get_block_headers(GetBlockHeadersRequest { network: Regtest, start_height, end_height })?;
        let expected = blocks[start_height as usize..=reply.tip_height as usize].iter();
        assert!(
            reply
                .block_headers
                .iter()
                .eq(expected.map(|&id| world.header_bytes(id).into_vec()).collect::<Vec<_>>().iter())
        );
        Ok(reply.tip_height)
    };
    assert_eq!(
        [headers(0, None), headers(0, Some(0)), headers(90, Some(93)), headers(100, None)],
        [99, 0, 93, 150].map(Ok)
    );
    assert_eq!(headers(151, None), Err(Error::StartHeightDoesNotExist { requested: 151, chain_height: 150 }));
    assert_eq!(
        headers(0, Some(u32::MAX)),
        Err(Error::EndHeightDoesNotExist { requested: u32::MAX, chain_height: 150 })
    );
    assert_eq!(headers(5, Some(4)), Err(Error::StartHeightLargerThanEndHeight { start_height: 5, end_height: 4 }));
}

#[test]
fn one_payment_gives_percentiles_for_good() {
    let mut world = World::new();
    let mut node = Node::new(&world, 3);
    let base = world.mine(GENESIS, vec![]);
    node.feed(&world, &[base]);
    assert_eq!(node.percentiles(), [0; 0]);

    let tx = payment(&[world.reward(base)], &[(0, REWARD - 820)]);
    assert_eq!(tx.vsize(), 82);
    let paying = world.mine(base, vec![tx]);
    for block in [vec![paying], world.extend(paying, 20)].concat() {
        node.feed(&world, &[block]);
        node.upgrade();
        assert_eq!(node.percentiles(), [10_000; 101]);
    }
}

#[test]
fn percentiles_are_over_the_newest_ten_thousand_transactions() {
    let mut world = World::new();
    let mut node = Node::new(&world, 2);
    let mut tip = world.mine(GENESIS, vec![]);
    node.feed(&world, &[tip]);
    for round in 0..4u64 {
        let (mut coin, mut amount) = (world.reward(tip), REWARD);
        let pay = |n| {
            amount -= 10_000 * round + n;
            let tx = payment(&[coin], &[(0, amount)]);
            coin = outpoints(&tx)[0];
            tx
        };
        tip = world.mine(tip, (0..4_000).map(pay).collect());
        node.feed(&world, &[tip]);
    }
    assert_eq!(node.percentiles(), world.ledger(tip).fee_percentiles());
    assert_eq!(node.percentiles()[0], 10_000 * 1_000 / 82);
}

#[test]
fn a_repeated_coinbase_overwrites_the_first_as_before_bip30() {
    let mut world = World::new();
    let mut node = Node::new(&world, 3);
    let coinbase = payment(&[bitcoin::OutPoint::null()], &[(1, REWARD)]);
    let first = world.mine_after(GENESIS, 600, vec![coinbase.clone()]);
    let between = world.extend(first, 12)[11];
    let second = world.mine_after(between, 600, vec![coinbase]);
    let spending = world.mine(second, vec![payment(&[world.reward(first)], &[(2, 1)])]);
    for (tip, heights) in [(between, vec![1]), (second, vec![14]), (spending, vec![])] {
        node.feed(&world, &world.branch(tip));
        assert_eq!(node.coins(1).iter().map(|coin| coin.0).collect::<Vec<_>>(), heights);
        assert_eq!(node.get_blockchain_info().utxos_length, world.ledger(tip).utxos.len() as u64);
    }
}

#[test]
fn a_transaction_is_found_only_on_the_best_chain_from_the_anchor_on() {
    let mut world = World::new();
    let mut node = Node::new(&world, 3);
    let base = world.mine(GENESIS, vec![]);
    let first = payment(&[world.reward(base)], &[(1, 7)]);
    let second = payment(&outpoints(&first), &[(2, 7)]);
    let status = |node: &Node, txid: &[u8]| {
        let status =
            node.get_transaction_status(GetTransactionStatusRequest { network: Regtest, txid: txid.to_vec().into() });
        status.map(|status| status.block.map(|block| (block.block_hash.into_vec(), block.confirmations)))
    };
    let (txid, block) = (first.compute_txid(), world.mine(base, vec![first, second]));
    let found = |confirmations| Ok(Some((world.hash(block)[..].to_vec(), confirmations)));
    let expected = [found(1), found(0), Ok(None), found(1), Ok(None)];
    let (rival, more) = (world.extend(base, 2), world.extend(block, 4));
    let steps: [&[BlockId]; 5] = [&[base, block], &rival[..1], &rival[1..], &more[..2], &more[2..]];
    for (blocks, expected) in steps.into_iter().zip(expected) {
        node.feed(&world, blocks);
        assert_eq!(status(&node, &txid[..]), expected);
    }
    assert_eq!(status(&node, &[0; 31]), Err(Error::MalformedTxid { len: 31 }));
}

#[test]
fn only_metrics_are_served_over_http() {
    let node = Node::new(&World::new(), 6);
    assert_eq!((node.metric("main_chain_height"), node.metric("api_access{flag=\"enabled\"}")), (0, 1));
    let request = HttpRequest { method: "GET".into(), url: "/".into(), headers: vec![], body: vec![].into() };
    assert_eq!(node.http_request(&request, NOW).status_code, 404);
}
