//! The transactions that the measured blocks repeat: those of real blocks, or made-up ones of the same shape.

use anyhow::{Context, Result, ensure};
use bitcoin::{Amount, Block, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use bitcoin::{absolute::LockTime, consensus, transaction::Version};
use fastrand::Rng;
use std::{fs, path::Path};

use crate::chain::random_script;

/// A block's transactions without its coinbase.
pub type Template = Vec<Transaction>;

const GENERATED_BLOCKS: usize = 5;
const TRANSACTIONS_PER_BLOCK: usize = 3_200;
const BUSY_ADDRESSES: usize = 12;

/// Reads blocks that each follow their length in four little-endian bytes.
pub fn read(path: &Path) -> Result<Vec<Template>> {
    let bytes = fs::read(path)?;
    let (mut rest, mut templates) = (&bytes[..], vec![]);
    while !rest.is_empty() {
        let framed =
            rest.split_first_chunk().and_then(|(len, tail)| tail.split_at_checked(u32::from_le_bytes(*len) as usize));
        let (block, tail) =
            framed.context("expected blocks that each follow their length in four little-endian bytes")?;
        templates.push(consensus::deserialize::<Block>(block)?.txdata.into_iter().skip(1).collect());
        rest = tail;
    }
    ensure!(!templates.is_empty(), "the file is empty");
    Ok(templates)
}

/// Blocks of 3,200 transactions with about 6,000 inputs and 8,900 coins, as on mainnet.
pub fn generate(seed: u64) -> Vec<Template> {
    let mut rng = Rng::with_seed(!seed);
    let busy: Vec<_> = (0..BUSY_ADDRESSES).map(|_| random_script(&mut rng)).collect();
    let mut block = || {
        let mut unspent = vec![];
        (0..TRANSACTIONS_PER_BLOCK).map(|_| transaction(&mut rng, &busy, &mut unspent)).collect()
    };
    (0..GENERATED_BLOCKS).map(|_| block()).collect()
}

/// `unspent` holds outputs of the block so far. Any other input is given a coin when the block is mined.
fn transaction(rng: &mut Rng, busy: &[ScriptBuf], unspent: &mut Vec<OutPoint>) -> Transaction {
    let inputs = match rng.u8(..100) {
        0..75 => 1,
        75..88 => 2,
        88..96 => rng.usize(3..=5),
        _ => rng.usize(6..=22),
    };
    let outputs = match rng.u8(..100) {
        0..20 => 1,
        20..88 => 2,
        88..97 => rng.usize(3..=6),
        _ => rng.usize(10..=45),
    };
    let mut input: Vec<_> = (0..inputs).map(|_| signed_input(rng)).collect();
    if !unspent.is_empty() && rng.u8(..100) < 30 {
        input[0].previous_output = unspent.swap_remove(rng.usize(..unspent.len()));
    }
    let payee =
        |rng: &mut Rng| if rng.u8(..100) < 8 { busy[rng.usize(..busy.len())].clone() } else { random_script(rng) };
    let mut scripts: Vec<_> = (0..outputs).map(|_| payee(rng)).collect();
    if rng.u8(..100) < 3 {
        scripts.push(ScriptBuf::new_op_return([0; 32]));
    }
    let output = scripts.into_iter().map(|script_pubkey| TxOut { value: Amount::ZERO, script_pubkey }).collect();
    let tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
    unspent.push(OutPoint::new(tx.compute_txid(), 0));
    tx
}

/// With the sizes of a signature and a key, in the script or in the witness.
fn signed_input(rng: &mut Rng) -> TxIn {
    if rng.u8(..100) < 15 {
        TxIn { script_sig: vec![1; 107].into(), ..TxIn::default() }
    } else {
        TxIn { witness: Witness::from_slice(&[&[1; 72][..], &[2; 33]]), ..TxIn::default() }
    }
}
