//! Seeded fuzzing of the parsers that we wrote. `MOORING_FUZZ_ROUNDS` makes it longer. The header cache's is in `cache`.

use crate::support::{
    chain::{Chain, ENVELOPE_BYTES, frame, transaction},
    follower::Follower,
    node::{Conduct::Honest, Node},
    simulation::{Simulation, address},
};
use bitcoin::{
    Block, Network,
    consensus::{deserialize, serialize},
    hashes::{Hash, sha256d},
    p2p::{
        ServiceFlags,
        address::{AddrV2, AddrV2Message, Address},
        message::{NetworkMessage, RawNetworkMessage},
        message_blockdata::Inventory,
        message_network::VersionMessage,
    },
};
use bytes::Bytes;
use fastrand::Rng;
use mooring_adapter::{
    Config,
    internals::{Envelope, Message, Transaction, WireError},
};
use serde_json::json;
use std::{env, time::Duration};

fn rounds() -> u64 {
    env::var("MOORING_FUZZ_ROUNDS").map_or(20_000, |rounds| rounds.parse().unwrap())
}

fn mutate(original: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=bytes.len());
        let end = bytes.len().min(at + rng.usize(1..9));
        match rng.u8(..6) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => bytes.insert(at, rng.u8(..)),
            3 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
            4 => bytes[at..end].fill([0, 0xfd, 0xfe, 0xff][rng.usize(..4)]),
            _ => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte ^= 1 << rng.u8(..8)),
        }
    }
    bytes
}

/// Mutates the payload and mends the envelope, so that the damage gets past the checksum.
fn mutate_payload(frame: &[u8], rng: &mut Rng) -> Vec<u8> {
    let payload = mutate(&frame[ENVELOPE_BYTES..], rng);
    [&frame[..16], &(payload.len() as u32).to_le_bytes(), &sha256d::Hash::hash(&payload)[..4], &payload].concat()
}

fn corpus(chain: &Chain) -> Vec<Bytes> {
    let node = Address::new(&address(1), ServiceFlags::NETWORK | ServiceFlags::WITNESS);
    let v2 = |addr| AddrV2Message { time: 1, services: node.services, addr, port: 8333 };
    let items = vec![Inventory::WitnessBlock(chain.hash(2)), Inventory::WTx(transaction(1, 8).compute_wtxid())];
    let messages = [
        NetworkMessage::Version(VersionMessage::new(node.services, 1, node.clone(), node.clone(), 1, "/a/".into(), 7)),
        NetworkMessage::Ping(1),
        NetworkMessage::Pong(1),
        NetworkMessage::Addr(vec![(1, node.clone()); 3]),
        NetworkMessage::AddrV2(vec![v2(AddrV2::Ipv4([12, 0, 0, 1].into())), v2(AddrV2::TorV3([1; 32]))]),
        NetworkMessage::Inv(items.clone()),
        NetworkMessage::GetData(items.clone()),
        NetworkMessage::NotFound(items),
        NetworkMessage::Headers(chain.headers[1..4].to_vec()),
        NetworkMessage::Block(chain.block(&chain.hash(1))),
    ];
    messages.map(|message| frame(Network::Regtest, message)).into()
}

fn open(frame: &[u8]) -> Option<Result<Message, WireError>> {
    let (envelope, rest) = frame.split_first_chunk()?;
    match Envelope::parse(envelope, Network::Regtest) {
        Ok(envelope) => {
            assert!(envelope.payload_length() <= 4_000_000);
            let payload = Bytes::copy_from_slice(rest.get(..envelope.payload_length())?);
            Some(envelope.open(payload))
        }
        Err(error) => Some(Err(error)),
    }
}

#[test]
fn damaged_messages_are_refused_or_read_as_rust_bitcoin_reads_them() {
    let (corpus, mut rng, mut counts) = (corpus(&Chain::regtest().grow(3)), Rng::with_seed(1), [0, 0]);
    for round in 0..rounds() {
        let original = &corpus[rng.usize(..corpus.len())];
        let frame = if round % 4 == 0 { mutate(original, &mut rng) } else { mutate_payload(original, &mut rng) };
        let Some(ours) = open(&frame) else { continue };
        counts[usize::from(ours.is_ok())] += 1;
        match (ours, deserialize(&frame).map(RawNetworkMessage::into_payload)) {
            (Err(error), _) => assert!(!error.to_string().contains(char::is_control), "{error}"),
            (Ok(Message::Block(ours)), _) => {
                let block: Block = deserialize(&ours.bytes).unwrap();
                assert!(
                    block.block_hash() == ours.hash && block.check_merkle_root() && block.check_witness_commitment()
                );
            }
            (Ok(Message::Headers(ours)), Ok(theirs)) => {
                assert_eq!(NetworkMessage::Headers(ours.iter().map(|header| **header).collect()), theirs);
            }
            (Ok(Message::Inv(ours)), Ok(theirs)) => assert_eq!(NetworkMessage::Inv(ours), theirs),
            (Ok(Message::Version(ours)), Ok(NetworkMessage::Version(theirs))) => assert_eq!(
                (ours.protocol, ours.services, ours.height.to_u32() as i32, ours.user_agent),
                (theirs.version, theirs.services, theirs.start_height.max(0), theirs.user_agent)
            ),
            _ => {}
        }
    }
    assert!(counts.iter().all(|&count| count > rounds() / 10), "refused and accepted: {counts:?}");
}

#[test]
fn a_peer_that_babbles_does_not_keep_the_adapter_from_the_tip() {
    let chain = Chain::regtest().grow(20);
    let corpus = corpus(&chain);
    for seed in 0..rounds() / 2000 {
        let nodes = [Node::new(Honest, Chain::regtest()), Node::new(Honest, chain.clone())];
        let (mut simulation, mut rng) =
            (Simulation::named(json!({"network": "regtest"}), seed, &nodes), Rng::with_seed(seed));
        simulation.send(&transaction(1, 8));
        for _ in 0..500 {
            let original = &corpus[rng.usize(..corpus.len())];
            let frame = mutate_payload(original, &mut rng);
            simulation
                .inject(address(0), if matches!(open(&frame), Some(Ok(_))) { frame.into() } else { original.clone() });
            simulation.ask(chain.hash(rng.usize(..3)), &[chain.hash(rng.usize(..20))]);
            simulation.run(Duration::from_millis(rng.u64(..200)));
        }
        simulation.follow(&mut Follower::new(Network::Regtest), chain.tip(), Duration::from_secs(10));
    }
}

#[test]
fn a_damaged_configuration_gives_settings_or_one_line_of_error() {
    let text = crate::config::FULL;
    let originals = [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()];
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..rounds() / 4 {
        match Config::from_json(mutate(&originals[rng.usize(..2)], &mut rng)) {
            Ok(config) => {
                accepted += 1;
                assert_eq!(config.to_string().lines().count(), 19);
                assert!(!config.warnings().concat().contains(char::is_control));
            }
            Err(error) => assert!(!error.to_string().contains(char::is_control), "{error}"),
        }
    }
    assert!(accepted > 0);
}

#[test]
fn only_a_whole_transaction_is_relayed() {
    let (original, mut rng) = (serialize(&transaction(1, 8)), Rng::with_seed(1));
    for _ in 0..rounds() {
        let bytes = mutate(&original, &mut rng);
        let whole =
            deserialize::<bitcoin::Transaction>(&bytes).is_ok_and(|tx| !tx.input.is_empty() && !tx.output.is_empty());
        assert_eq!(Transaction::parse(&bytes, Network::Regtest).is_ok(), whole);
    }
}
