//! An unsigned transaction, with the coins that it spends.

use bitcoin::sighash::SighashCache;
use bitcoin::{Amount, OutPoint, Sequence, Transaction, TxIn, TxOut, Weight, absolute, transaction};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::script::{Digest, Script};

/// An unspent output.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Utxo {
    /// The transaction and output that made it.
    pub outpoint: OutPoint,
    /// Its value.
    pub value: Amount,
    /// The height of its block.
    pub height: u32,
}

impl Utxo {
    /// A coin mined at `height`.
    pub fn new(outpoint: OutPoint, value: Amount, height: u32) -> Self {
        Self { outpoint, value, height }
    }
}

/// An unsigned transaction that will meet relay policy once it is signed.
///
/// The recipients' outputs come first and in order, then any `OP_RETURN`, then any change.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Draft {
    pub(crate) inputs: Vec<Utxo>,
    pub(crate) outputs: Vec<TxOut>,
    /// The recipients, by position, whose share was too small for an output.
    pub(crate) dropped: Vec<u32>,
    pub(crate) has_change: bool,
    pub(crate) weight: u64,
    pub(crate) sequence: u32,
    pub(crate) lock_time: u32,
}

impl Draft {
    /// The coins that it spends.
    pub fn inputs(&self) -> &[Utxo] {
        &self.inputs
    }

    /// Its outputs.
    pub fn outputs(&self) -> &[TxOut] {
        &self.outputs
    }

    /// The index and value of the change output, if there is one.
    pub fn change(&self) -> Option<(u32, Amount)> {
        self.outputs.last().filter(|_| self.has_change).map(|output| (self.outputs.len() as u32 - 1, output.value))
    }

    /// The mining fee.
    pub fn fee(&self) -> Amount {
        self.inputs.iter().map(|coin| coin.value).sum::<Amount>() - self.outputs.iter().map(|output| output.value).sum()
    }

    /// The weight once signed: exact for taproot, and with the longest possible signatures for ECDSA.
    pub fn weight(&self) -> Weight {
        Weight::from_wu(self.weight)
    }

    /// The transaction, without signatures.
    pub fn unsigned(&self) -> Transaction {
        let input =
            |coin: &Utxo| TxIn { previous_output: coin.outpoint, sequence: Sequence(self.sequence), ..TxIn::default() };
        Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::from_consensus(self.lock_time),
            input: self.inputs.iter().map(input).collect(),
            output: self.outputs.clone(),
        }
    }

    pub(crate) fn outpoints(&self) -> impl Iterator<Item = OutPoint> + '_ {
        self.inputs.iter().map(|coin| coin.outpoint)
    }

    /// The outputs that the inputs spend.
    pub(crate) fn spent(&self, script: &Script) -> Vec<TxOut> {
        let script_pubkey = script.script_pubkey();
        self.inputs.iter().map(|coin| TxOut { value: coin.value, script_pubkey: script_pubkey.clone() }).collect()
    }

    pub(crate) fn digests(&self, script: &Script, inputs: &[usize]) -> Result<Vec<Digest>> {
        let (unlock, unsigned, spent) = (script.unlock()?, self.unsigned(), self.spent(script));
        let mut cache = SighashCache::new(&unsigned);
        inputs.iter().map(|&input| unlock.sighash.digest(&mut cache, input, &spent)).collect()
    }

    pub(crate) fn signed(&self, script: &Script, signatures: &[Vec<u8>]) -> Result<Transaction> {
        let (unlock, mut transaction) = (script.unlock()?, self.unsigned());
        for (input, signature) in transaction.input.iter_mut().zip(signatures) {
            unlock.apply(input, signature);
        }
        Ok(transaction)
    }
}
