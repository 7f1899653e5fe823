use super::{regtest, seconds};
use crate::support::{
    chain::{Chain, frame, transaction},
    node::{Conduct, Conduct::*, Node},
    simulation::{Simulation, address},
};
use bitcoin::{
    Network,
    p2p::{message::NetworkMessage, message_blockdata::Inventory},
};
use std::sync::Arc;

fn connected<const N: usize>(conducts: [Conduct; N]) -> (Simulation, [Arc<Node>; N]) {
    let nodes = conducts.map(|conduct| Node::new(conduct, Chain::regtest()));
    let mut simulation = Simulation::named(regtest(), 1, &nodes);
    simulation.run(seconds(1));
    (simulation, nodes)
}

#[test]
fn every_peer_gets_it_once_with_its_witness_also_one_that_ignored_the_first_announcement() {
    let (mut simulation, [new, old, deaf]) = connected([Honest, Old, IgnoresFirstInv]);
    let sent = transaction(1, 70);
    simulation.send(&sent);
    assert_eq!(new.record().announcements, [Inventory::WTx(sent.compute_wtxid())]);
    assert_eq!(old.record().announcements, [Inventory::Transaction(sent.compute_txid())]);
    simulation.run(seconds(300));
    for (node, announcements) in [(new, 1), (old, 1), (deaf, 2)] {
        let record = node.record();
        assert_eq!(
            (&record.transactions[..], record.announcements.len()),
            (std::slice::from_ref(&sent), announcements)
        );
    }
}

#[test]
fn a_peer_that_connects_within_ten_minutes_gets_it_in_the_order_sent() {
    let (mut simulation, [node]) = connected([Honest]);
    let up = std::mem::replace(&mut simulation.hosts, Box::new(|_| None));
    simulation.cut(address(0));
    simulation.run(seconds(1));
    let sent: Vec<_> = (0..20).map(|number| transaction(number, 70)).collect();
    simulation.send(&transaction(99, 70));
    simulation.run(seconds(10));
    sent.iter().for_each(|transaction| simulation.send(transaction));
    simulation.run(seconds(595));
    simulation.hosts = up;
    simulation.run(seconds(4));
    assert_eq!(node.record().transactions, sent);
    simulation.run(seconds(2));
    assert_eq!(simulation.status().transactions, 0);
}

#[test]
fn sending_again_announces_again_and_renews_the_ten_minutes() {
    let (mut simulation, [node]) = connected([Honest]);
    for _ in 0..2 {
        simulation.send(&transaction(1, 70));
        simulation.run(seconds(400));
    }
    assert_eq!((node.record().transactions.len(), simulation.status().transactions), (2, 1));
}

#[test]
fn a_second_witness_for_the_same_txid_is_relayed_too() {
    let (mut simulation, [node]) = connected([Honest]);
    let versions = [transaction(1, 70), transaction(1, 71)];
    versions.iter().for_each(|version| simulation.send(version));
    simulation.run(seconds(1));
    assert_eq!(node.record().transactions.len(), 2);
    assert!(versions.iter().all(|version| node.record().transactions.contains(version)));
}

#[test]
fn a_flood_is_bounded_by_count_and_by_bytes() {
    let (mut simulation, []) = connected([]);
    (0..5100).for_each(|number| simulation.send(&transaction(number, 0)));
    assert_eq!(simulation.status().transactions, 5000);
    (0..20).for_each(|number| simulation.send(&transaction(number, 1 << 20)));
    assert_eq!(simulation.status().transactions, 15);
}

#[test]
fn a_peer_cannot_have_one_sent_without_end() {
    let (mut simulation, [node]) = connected([Honest]);
    let sent = transaction(1, 70);
    simulation.send(&sent);
    let request = NetworkMessage::GetData(vec![Inventory::WitnessTransaction(sent.compute_txid()); 1000]);
    simulation.inject(address(0), frame(Network::Regtest, request));
    simulation.run(seconds(1));
    assert_eq!(node.record().transactions.len(), 3);
}
