//! A block source that pages, repeats itself, fails or sends rubbish.

use bitcoin::{Amount, Witness, consensus};
use mooring_bitcoin_canister::{Fault, SuccessorsReply, SuccessorsRequest};
use mooring_chain::block::{BlockError, ParseError};
use mooring_chain::{HeaderError, Height, Timestamp};
use serde_bytes::ByteBuf;

use crate::support::*;

fn only(block: impl Into<ByteBuf>) -> SuccessorsReply {
    SuccessorsReply::Complete { blocks: vec![block.into()], next: vec![] }
}

fn first_piece(bytes: &[u8], remaining_follow_ups: u8) -> SuccessorsReply {
    SuccessorsReply::Partial { partial_block: bytes.to_vec().into(), next: vec![], remaining_follow_ups }
}

fn piece(bytes: &[u8]) -> SuccessorsReply {
    SuccessorsReply::FollowUp(bytes.to_vec().into())
}

/// A canister at height 1, and a block for height 2 that pays owner 1.
fn at_height_one() -> (World, Node, BlockId) {
    let mut world = World::new();
    let mut node = Node::new(&world, 6);
    let base = world.mine(GENESIS, vec![]);
    node.feed(&world, &[base]);
    let block = world.mine(base, vec![payment(&[world.reward(base)], &[(1, 7)])]);
    (world, node, block)
}

#[test]
fn a_block_may_come_in_pieces() {
    let (world, mut node, block) = at_height_one();
    let bytes = world.bytes(block);
    node.take(first_piece(&bytes[..50], 2));
    assert_eq!(node.request(), Some(SuccessorsRequest::FollowUp(0)));
    node.take(piece(&bytes[50..100]));
    assert_eq!(node.request(), Some(SuccessorsRequest::FollowUp(1)));
    node.take(piece(&bytes[100..]));
    assert_eq!((node.best(), node.take_faults()), (world.hash(block), vec![]));
}

#[test]
fn syncing_starts_over_after_any_break_between_pieces() {
    let breaks: [fn(&mut Node); 6] = [
        |node| node.take(first_piece(&[0; 100], 2)),
        Node::upgrade,
        |node| node.receive_failure("timed out"),
        |node| node.receive_candid(b"rubbish", NOW),
        |node| node.take(SuccessorsReply::Complete { blocks: vec![], next: vec![] }),
        |node| node.take(piece(&vec![0; 4_000_000])),
    ];
    for interrupt in breaks {
        let (world, mut node, block) = at_height_one();
        let (before, bytes) = (node.request(), world.bytes(block));
        node.take(first_piece(&bytes[..100], 2));
        interrupt(&mut node);
        assert_eq!(node.request(), before);
        node.take(piece(&bytes[100..]));
        assert_eq!(node.take_faults().last(), Some(&Fault::UnexpectedPiece));
        node.feed(&world, &[block]);
        assert_eq!(node.coins(1).len(), 1);
    }
}

#[test]
fn a_spoilt_block_leaves_no_trace_and_the_sound_one_still_passes() {
    let (world, mut node, id) = at_height_one();
    let (block, hash, before) = (world.block(id), world.hash(id), node.request());
    let spoilt = |spoil: fn(&mut bitcoin::Block)| {
        let mut block = block.clone();
        spoil(&mut block);
        consensus::serialize(&block)
    };
    let cases = [
        (spoilt(|block| block.txdata[1].output[0].value = Amount::ONE_BTC), BlockError::WrongMerkleRoot),
        (spoilt(|block| block.txdata.clear()), BlockError::NoCoinbase),
        (
            spoilt(|block| block.txdata[1].input[0].witness = Witness::from_slice(&[[1]])),
            BlockError::UncommittedWitnesses,
        ),
        ([&world.bytes(id)[..], &[0]].concat(), ParseError::TrailingBytes(1).into()),
        (world.header_bytes(id).into_vec(), ParseError::CutOff.into()),
    ];
    for (bytes, cause) in &cases {
        node.take(only(bytes.clone()));
        assert_eq!(node.take_faults(), [Fault::Block { hash, cause: *cause }]);
        assert_eq!((node.request(), node.metric("header_height")), (before.clone(), 1));
    }
    node.take(SuccessorsReply::Complete { blocks: vec![cases[0].0.clone().into(), world.bytes(id)], next: vec![] });
    assert_eq!(node.best(), hash);
}

#[test]
fn a_spoilt_block_does_not_take_an_announced_header_with_it() {
    let (world, mut node, id) = at_height_one();
    node.take(complete(&world, &[], &[id]));
    node.take(only(world.header_bytes(id)));
    assert_eq!(node.metric("header_height"), 2);
}

#[test]
fn a_block_with_one_transaction_twice_is_refused() {
    let (mut world, mut node, id) = at_height_one();
    let (base, tx) = (world.parent(id), world.block(id).txdata[1].clone());
    let twice = world.mine(base, vec![tx.clone(), tx]);
    node.take(complete(&world, &[twice], &[]));
    assert_eq!(node.take_faults(), [Fault::Block { hash: world.hash(twice), cause: BlockError::Mutated }]);
}

/// An adapter walks breadth-first, and on mainnet sends only the first block that the request does not name.
#[test]
fn blocks_that_only_the_canister_refuses_do_not_stop_syncing() {
    let (mut world, mut node, id) = at_height_one();
    let (base, tx) = (world.parent(id), world.block(id).txdata[1].clone());
    let repeats_a_transaction = world.mine(base, vec![tx.clone(), payment(&outpoints(&tx), &[(1, 1)]), tx.clone()]);
    let its_child = world.mine(repeats_a_transaction, vec![]);
    let lacks_a_coinbase = world.mine_after(base, 600, vec![tx]);
    let real = world.extend(id, 2);
    let walk = [repeats_a_transaction, lacks_a_coinbase, id, its_child, real[0], real[1]];
    for _ in 0..50 {
        let (_, named) = node.held();
        let first = walk.iter().copied().find(|&block| !named.contains(&world.hash(block)));
        node.take(complete(&world, first.as_slice(), &[]));
    }
    assert_eq!(node.best(), world.hash(real[1]));
}

#[test]
fn spoilt_copies_keep_the_sound_block_out_of_no_two_requests_in_a_row() {
    let (world, mut node, id) = at_height_one();
    let mut was_named = false;
    for _ in 0..6 {
        node.take(only(world.bytes(id)[..100].to_vec()));
        let is_named = node.held().1.contains(&world.hash(id));
        assert!(!(was_named && is_named));
        was_named = is_named;
    }
}

#[test]
fn headers_are_checked() {
    let (mut world, mut node, id) = at_height_one();
    let child = world.mine(id, vec![]);
    let mut unmined = world.block(id).header;
    while unmined.validate_pow(unmined.target()).is_ok() {
        unmined.nonce += 1;
    }
    let next =
        vec![vec![0; 79].into(), world.bytes(id), world.header_bytes(child), consensus::serialize(&unmined).into()];
    node.take(SuccessorsReply::Complete { blocks: vec![ByteBuf::new()], next });
    let faults = node.take_faults();
    assert!(
        matches!(
            faults[..],
            [
                Fault::MalformedHeader { len: 0 },
                Fault::MalformedHeader { len: 79 },
                Fault::MalformedHeader { .. },
                Fault::UnknownParent { .. },
                Fault::Header { cause: HeaderError::ProofOfWork { .. }, .. }
            ]
        ),
        "{faults:?}"
    );

    let too_early = Timestamp::from_secs(world.tip(id).time().to_secs() - 7_201);
    node.receive(complete(&world, &[id], &[]), too_early);
    assert!(matches!(node.take_faults()[..], [Fault::Header { cause: HeaderError::TooFarAhead { .. }, .. }]));
    node.take(complete(&world, &[], &[id]));
    node.take(complete(&world, &[child], &[]));
    assert_eq!(node.take_faults(), [Fault::Orphan { hash: world.hash(child) }]);
    node.feed(&world, &[id, child]);
    assert_eq!(node.best(), world.hash(child));
}

#[test]
fn repeated_blocks_change_nothing() {
    let (mut world, mut node, id) = at_height_one();
    let tip = *world.extend(id, 20).last().unwrap();
    let all = world.branch(tip);
    node.feed(&world, &all.iter().skip(1).flat_map(|&id| [id, id]).collect::<Vec<_>>());
    let before = (node.request(), node.metric("source_blocks"));
    node.feed(&world, &all);
    assert_eq!((node.request(), node.metric("source_blocks")), before);
    assert_eq!(node.read(1, None).unwrap(), (world.hash(tip), world.ledger(tip).coins(1)));
}

#[test]
fn above_the_set_height_one_block_is_taken_from_each_reply() {
    let mut world = World::new();
    world.rules.one_block_above = Some(Height::new(2));
    let mut node = Node::new(&world, 10);
    let blocks = world.extend(GENESIS, 6);
    for height in [3, 4, 5, 6] {
        node.feed(&world, &blocks);
        assert_eq!(node.get_blockchain_info().height, height);
    }
}

#[test]
fn a_read_never_sees_half_a_block() {
    let (mut world, mut node, id) = at_height_one();
    let many = payment(&[world.reward(id)], &[(2, 1); 1_000]);
    let moves = outpoints(&many).into_iter().map(|coin| payment(&[coin], &[(3, 1)])).collect();
    let made = world.mine(id, vec![many]);
    let moved = world.mine(made, moves);
    node.feed(&world, &[id, made]);
    node.receive(complete(&world, &[moved], &[]), NOW);
    let mut seen = Vec::new();
    while node.has_work() {
        assert_eq!(node.request(), None);
        node.work(&mut || true);
        seen.push((node.get_blockchain_info().height, node.coins(2).len(), node.coins(3).len()));
    }
    assert!(seen.len() > 10);
    seen.dedup();
    assert_eq!(seen, [(3, 1_000, 0), (4, 0, 1_000)]);
}

#[test]
fn damaged_replies_never_panic_or_change_the_answers() {
    let (mut world, mut node, id) = at_height_one();
    let next = world.extend(id, 2);
    let (reply, mut rng) = (candid::encode_one(complete(&world, &[id], &next)).unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..2_000 {
        let mut damaged = reply.clone();
        (0..rng.u8(1..4)).for_each(|_| damaged[rng.usize(..reply.len())] = rng.u8(..));
        damaged.truncate(if rng.u8(..8) == 0 { rng.usize(..reply.len()) } else { reply.len() });
        node.receive_candid(&damaged, NOW);
        node.work(&mut || false);
    }
    // Regtest's work is so slight that some damaged headers are valid, so the real chain must be longer than they.
    let tip = *world.extend(next[1], 3).last().unwrap();
    node.take(complete(&world, &world.branch(tip), &[]));
    assert_eq!(node.read(1, None).unwrap(), (world.hash(tip), world.ledger(tip).coins(1)));
}
