//! Regtest blocks made outside the node, so that a test chooses their parent and every byte.

use bitcoin::block::{self, Header};
use bitcoin::{Amount, Block, Transaction, TxIn, TxOut, Witness, absolute::LockTime, transaction};
use bitcoin::{hashes::Hash, script::Builder};

const WITNESS_RESERVED_VALUE: [u8; 32] = [0; 32];
const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

pub fn transaction(input: Vec<TxIn>, output: Vec<TxOut>) -> Transaction {
    Transaction { version: transaction::Version::TWO, lock_time: LockTime::ZERO, input, output }
}

/// Blocks with another `salt` have another coinbase.
pub fn coinbase(height: u32, salt: u64, output: Vec<TxOut>) -> Transaction {
    let script_sig = Builder::new().push_int(height.into()).push_slice(salt.to_le_bytes()).into_script();
    let witness = Witness::from_slice(&[WITNESS_RESERVED_VALUE]);
    transaction(vec![TxIn { script_sig, witness, ..TxIn::default() }], output)
}

/// Mines `txdata`, which starts with a coinbase, a second after its parent.
pub fn mine(parent: &Header, txdata: Vec<Transaction>) -> Block {
    let (version, prev_blockhash) = (block::Version::NO_SOFT_FORK_SIGNALLING, parent.block_hash());
    let mut block = Block { header: Header { version, prev_blockhash, time: parent.time + 1, ..*parent }, txdata };
    let commitment = Block::compute_witness_commitment(&block.witness_root().unwrap(), &WITNESS_RESERVED_VALUE);
    let script = [&COMMITMENT_PREFIX[..], commitment.as_byte_array()].concat();
    block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey: script.into() });
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    while block.header.validate_pow(block.header.target()).is_err() {
        block.header.nonce += 1;
    }
    block
}
