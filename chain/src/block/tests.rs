use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Amount, Network, OutPoint, TxIn, TxOut, Witness, constants::genesis_block};

use super::*;

/// A coinbase and `payments` transactions, every other one with a witness.
fn sample(payments: u16) -> bitcoin::Block {
    let mut block = genesis_block(Network::Regtest);
    for number in 0..payments {
        let n = number as u8;
        let mut tx = block.txdata[0].clone();
        let witness =
            if n.is_multiple_of(2) { Witness::from_slice(&[vec![n; 3 * usize::from(n)]]) } else { Witness::new() };
        let previous_output = OutPoint::new(Txid::from_byte_array([n; 32]), number.into());
        tx.input = vec![TxIn { previous_output, witness, script_sig: vec![n; n.into()].into(), ..TxIn::default() }];
        block.txdata.push(tx);
    }
    block.txdata[0].input[0].witness = Witness::from_slice(&[[7; 32]]);
    let commitment = bitcoin::Block::compute_witness_commitment(&block.witness_root().unwrap(), &[7; 32]);
    let script_pubkey = [&COMMITMENT_PREFIX[..], commitment.as_byte_array()].concat().into();
    block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey });
    sealed(block)
}

fn sealed(mut block: bitcoin::Block) -> bitcoin::Block {
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    block
}

fn check(block: &bitcoin::Block, witnesses: Witnesses) -> Result<Vec<Txid>, BlockError> {
    Block::parse(&serialize(block))?.check(witnesses)
}

fn assert_agrees_with_rust_bitcoin(bytes: &[u8]) {
    let (ours, theirs) = (Block::parse(bytes).unwrap(), deserialize::<bitcoin::Block>(bytes).unwrap());
    assert_eq!(*ours.header(), theirs.header);
    let txids: Vec<_> = theirs.txdata.iter().map(bitcoin::Transaction::compute_txid).collect();
    assert_eq!(ours.check(Witnesses::Required).unwrap(), txids);
    for (ours, theirs) in ours.transactions().iter().zip(&theirs.txdata) {
        assert_eq!((ours.vsize(), ours.is_coinbase()), (theirs.vsize(), theirs.is_coinbase()));
        assert!(ours.inputs().map(|input| input.outpoint()).eq(theirs.input.iter().map(|input| input.previous_output)));
        let outputs = theirs.output.iter().map(|output| (output.value, output.script_pubkey.as_bytes()));
        assert!(ours.outputs().map(|output| (output.value(), output.script())).eq(outputs));
    }
}

#[test]
fn agrees_with_rust_bitcoin_on_generated_blocks() {
    for payments in [0, 1, 2, 3, 4, 5, 8, 255] {
        assert_agrees_with_rust_bitcoin(&serialize(&sample(payments)));
    }
}

#[test]
fn stripped_witnesses_pass_only_when_optional() {
    let mut block = sample(3);
    let txids = check(&block, Witnesses::Required).unwrap();
    block.txdata.iter_mut().for_each(|tx| tx.input[0].witness.clear());
    assert_eq!(check(&block, Witnesses::Optional), Ok(txids));
    assert_eq!(check(&block, Witnesses::Required), Err(BlockError::MissingWitnesses));
}

#[test]
fn each_fault_is_named() {
    type Spoil = fn(&mut bitcoin::Block);
    let cases: [(Spoil, BlockError); 10] = [
        (|block| block.txdata.clear(), BlockError::NoCoinbase),
        (|block| block.txdata.swap(0, 1), BlockError::SecondCoinbase { index: 1 }),
        (|block| drop(block.txdata.remove(0)), BlockError::NoCoinbase),
        (|block| block.txdata[1].output[0].value = Amount::ONE_SAT, BlockError::WrongMerkleRoot),
        (|block| block.txdata.extend_from_within(4..), BlockError::Mutated),
        (|block| block.txdata[1].input[0].witness.push([1]), BlockError::WrongWitnessCommitment),
        (|block| block.txdata[1].input[0].witness.clear(), BlockError::WrongWitnessCommitment),
        (|block| block.txdata[0].input[0].witness.clear(), BlockError::WrongWitnessCommitment),
        (|block| block.txdata[2].output.clear(), BlockError::Transaction { index: 2, cause: ParseError::NoOutputs }),
        (
            |block| {
                block.txdata[0].output.pop();
                *block = sealed(block.clone());
            },
            BlockError::UncommittedWitnesses,
        ),
    ];
    for (spoil, error) in cases {
        let mut block = sample(5);
        spoil(&mut block);
        assert_eq!(check(&block, Witnesses::Optional), Err(error));
    }
}

#[test]
fn weight_is_limited() {
    let mut block = sample(1);
    block.txdata[1].output[0].script_pubkey = vec![0; 1_000_000].into();
    let weight = block.weight().to_wu() as usize;
    assert_eq!(check(&block, Witnesses::Optional), Err(BlockError::TooHeavy { weight }));
}

#[test]
fn trailing_and_missing_bytes_are_refused() {
    let mut bytes = serialize(&sample(3));
    assert!((0..bytes.len()).all(|len| Block::parse(&bytes[..len]).is_err()));
    bytes.push(0);
    assert_eq!(Block::parse(&bytes).unwrap_err(), BlockError::Malformed(ParseError::TrailingBytes(1)));
}

#[test]
fn damaged_bytes_pass_only_if_rust_bitcoin_reads_the_same_transactions() {
    let (mut rng, original) = (fastrand::Rng::with_seed(1), sample(4));
    let bytes = serialize(&original);
    for _ in 0..20_000 {
        let mut damaged = bytes.clone();
        for _ in 0..rng.u8(1..4) {
            let (at, any) = (rng.usize(80..damaged.len()), rng.u8(..));
            match rng.u8(..4) {
                0 => damaged.insert(at, any),
                1 => drop(damaged.remove(at)),
                _ => damaged[at] = rng.choice([0, 1, 0xfd, 0xfe, 0xff, any]).unwrap(),
            }
        }
        if let Ok(block) = Block::parse(&damaged) {
            let theirs: bitcoin::Block = deserialize(&damaged).unwrap();
            assert_eq!(block.check(Witnesses::Required).is_ok(), theirs == original);
        }
    }
}

#[test]
fn pauses_change_no_verdict() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    static PAUSES: AtomicUsize = AtomicUsize::new(0);
    let check = |block: &bitcoin::Block| {
        Block::parse(&serialize(block))?.check_with_pauses(Witnesses::Required, || _ = PAUSES.fetch_add(1, Relaxed))
    };
    for payments in [1_023, 1_024, 2_048, 2_501] {
        let mut block = sample(payments);
        assert_eq!(check(&block), Ok(block.txdata.iter().map(bitcoin::Transaction::compute_txid).collect()));
        block.txdata[usize::from(payments)].input[0].witness.push([1]);
        assert_eq!(check(&block), Err(BlockError::WrongWitnessCommitment));
    }
    assert!(PAUSES.load(Relaxed) > 0);
}
