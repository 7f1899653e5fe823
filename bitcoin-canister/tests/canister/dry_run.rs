//! `bitcoin_check_transaction_query`.

use bitcoin::{OutPoint, Transaction, consensus};
use ic_btc_interface::{NetworkInRequest::Regtest, SendTransactionRequest};

use crate::support::*;

#[test]
fn each_problem_is_named() {
    let mut world = World::new();
    let mut node = Node::new(&world, 6);
    let blocks = world.extend(GENESIS, 101);
    let confirmed = payment(&[world.reward(blocks[0])], &[(1, 10_000)]);
    let tip = world.mine(blocks[100], vec![confirmed.clone()]);
    node.feed(&world, &world.branch(tip));
    // The next block is number 103, so the reward of block 3 is the newest that it may spend.
    let (coin, mature, immature) = (outpoints(&confirmed)[0], world.reward(blocks[2]), world.reward(blocks[3]));
    let mut tiny = payment(&[coin], &[(0, 0)]);
    tiny.output[0].script_pubkey = vec![0x6a].into();

    type Problems = &'static [(&'static str, Option<u32>)];
    let cases: [(Transaction, Problems, Option<u64>); 11] = [
        (payment(&[coin, mature], &[(0, REWARD), (0, 294), (1, 546)]), &[], Some(9_160)),
        (confirmed.clone(), &[("already_confirmed", None)], None),
        (payment(&[coin, world.reward(blocks[0])], &[(0, 1_000)]), &[("spent_input", Some(1))], None),
        (payment(&[OutPoint { vout: 1, ..coin }], &[(0, 1_000)]), &[("unknown_input", Some(0))], None),
        (payment(&[OutPoint::null()], &[(0, 1_000)]), &[("unknown_input", Some(0))], None),
        (payment(&[coin, coin], &[(0, 1_000)]), &[("duplicate_input", Some(1))], None),
        (payment(&[immature], &[(0, REWARD)]), &[("immature_coinbase", Some(0))], Some(0)),
        (payment(&[coin], &[(0, u64::MAX), (0, 1_000)]), &[("outputs_above_inputs", None)], None),
        (payment(&[coin], &[(0, 293), (1, 545)]), &[("dust", Some(0)), ("dust", Some(1))], Some(9_162)),
        (payment(&[mature], &[(0, 1_000); 3_300]), &[("too_large", None)], None),
        (tiny, &[("too_small", None)], Some(10_000)),
    ];
    for (tx, problems, fee) in cases {
        let request = SendTransactionRequest { network: Regtest, transaction: consensus::serialize(&tx) };
        let report = node.check_transaction(request).unwrap();
        let found: Vec<_> = report.problems.iter().map(|problem| (problem.kind.as_str(), problem.index)).collect();
        assert_eq!((&found[..], report.fee, report.vsize), (problems, fee, tx.vsize() as u64));
    }
}
