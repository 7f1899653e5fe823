//! Blocks and transactions, parsed in place.
//!
//! [`Block::parse`] finds the transactions without copying or hashing them. [`Block::check`] then
//! proves that they are the ones that the header commits to. Transactions are not validated: no
//! scripts, subsidy, maturity or locks.
//!
//! ```
//! use bitcoin::{Network, consensus::serialize, constants::genesis_block};
//! use mooring_chain::block::{Block, Witnesses};
//!
//! let bytes = serialize(&genesis_block(Network::Bitcoin));
//! let block = Block::parse(&bytes)?;
//! let txids = block.check(Witnesses::Required)?;
//! assert_eq!(txids.len(), 1);
//! # Ok::<(), mooring_chain::block::BlockError>(())
//! ```

mod error;
mod merkle;
mod reader;
mod steps;
#[cfg(test)]
mod tests;
mod transaction;

use bitcoin::{Txid, block::Header, consensus, hashes::Hash};

pub use error::{BlockError, ParseError};
use reader::Reader;
use steps::Steps;
pub use transaction::{Input, Output, Transaction};

use crate::sha256::{self, Message};

/// The most weight that a block may have, and so also the most bytes.
pub const MAX_WEIGHT: usize = 4_000_000;

const HEADER_BYTES: usize = 80;
/// `OP_RETURN`, a push of 36 bytes, and BIP141's tag.
const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

/// Whether a block may come without the witnesses that it commits to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witnesses {
    /// A block with every witness stripped is accepted.
    Optional,
    /// A block that has a witness commitment must bring its witnesses.
    ///
    /// Ask this only from the height at which SegWit applies: some earlier blocks have an output
    /// that looks like a commitment, and no witnesses.
    Required,
}

/// A well-formed block that borrows its bytes.
#[derive(Clone, Debug)]
pub struct Block<'a> {
    header: Header,
    transactions: Vec<Transaction<'a>>,
}

impl<'a> Block<'a> {
    /// Finds the header and the transactions in `bytes`.
    ///
    /// # Errors
    ///
    /// If the bytes are not exactly one block within the weight limit, with a coinbase in first
    /// place and nowhere else.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, BlockError> {
        if bytes.len() > MAX_WEIGHT {
            return Err(BlockError::TooHeavy { weight: bytes.len() });
        }
        let header = Self::parse_header(bytes)?;
        let mut reader = Reader::new(&bytes[HEADER_BYTES..]);
        let count = reader.compact_size()?;
        let mut weight = 4 * (bytes.len() - reader.rest().len());
        let mut transactions = Vec::with_capacity(count.min(bytes.len() / transaction::MIN_BYTES));
        for index in 0..count {
            let transaction =
                Transaction::read(&mut reader).map_err(|cause| BlockError::Transaction { index, cause })?;
            if index > 0 && transaction.is_coinbase() {
                return Err(BlockError::SecondCoinbase { index });
            }
            #[cfg(target_arch = "x86_64")]
            reader.prefetch(transaction.bytes().len());
            weight += transaction.weight();
            transactions.push(transaction);
        }
        reader.finish()?;
        if !transactions.first().is_some_and(Transaction::is_coinbase) {
            return Err(BlockError::NoCoinbase);
        }
        if weight > MAX_WEIGHT {
            return Err(BlockError::TooHeavy { weight });
        }
        Ok(Self { header, transactions })
    }

    /// Reads only the header at the start of `bytes`, which is enough to tell whether the rest is
    /// worth parsing.
    ///
    /// # Errors
    ///
    /// If there are fewer than 80 bytes.
    pub fn parse_header(bytes: &[u8]) -> Result<Header, ParseError> {
        consensus::deserialize(Reader::new(bytes).take(HEADER_BYTES)?).map_err(|_| ParseError::CutOff)
    }

    /// The header, which nothing in this module checks against the chain.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The transactions in order, the coinbase first.
    pub fn transactions(&self) -> &[Transaction<'a>] {
        &self.transactions
    }

    /// Whether any transaction has a witness.
    pub fn has_witnesses(&self) -> bool {
        self.transactions.iter().any(Transaction::has_witness)
    }

    /// Checks that the header commits to exactly these transactions, and returns their txids.
    ///
    /// A failure condemns these bytes and not the header: another copy of the block may be sound.
    ///
    /// # Errors
    ///
    /// If the merkle root differs, if the list of transactions was mutated so as to keep the root,
    /// or if the witnesses are not the ones that the coinbase commits to.
    pub fn check(&self, witnesses: Witnesses) -> Result<Vec<Txid>, BlockError> {
        self.check_in(Steps::ONE, witnesses)
    }

    /// [`Self::check`], with a call to `pause` for about every thousand hashes, in which to let other work go first.
    ///
    /// # Errors
    ///
    /// As for [`Self::check`].
    pub fn check_with_pauses(&self, witnesses: Witnesses, pause: fn()) -> Result<Vec<Txid>, BlockError> {
        self.check_in(Steps::with_pauses(pause), witnesses)
    }

    fn check_in(&self, steps: Steps, witnesses: Witnesses) -> Result<Vec<Txid>, BlockError> {
        let messages: Vec<Message> = self.transactions.iter().map(Transaction::without_witness).collect();
        let txids = steps.double_hash_all(&messages);
        let tree = merkle::Tree::over(&txids, steps);
        if tree.root != self.header.merkle_root.to_byte_array() {
            return Err(BlockError::WrongMerkleRoot);
        }
        if tree.mutated {
            return Err(BlockError::Mutated);
        }
        match (self.has_witnesses(), self.witness_commitment()) {
            (true, Some(commitment)) => self.check_witnesses(commitment, &txids, steps)?,
            (true, None) => return Err(BlockError::UncommittedWitnesses),
            (false, Some(_)) if witnesses == Witnesses::Required => return Err(BlockError::MissingWitnesses),
            (false, _) => {}
        }
        Ok(txids.into_iter().map(Txid::from_byte_array).collect())
    }

    /// Of several commitments the last one counts (BIP141).
    fn witness_commitment(&self) -> Option<&'a [u8; 32]> {
        let outputs = self.transactions[0].outputs();
        outputs.filter_map(|output| output.script().strip_prefix(&COMMITMENT_PREFIX)?.first_chunk()).last()
    }

    fn check_witnesses(&self, commitment: &[u8; 32], txids: &[[u8; 32]], steps: Steps) -> Result<(), BlockError> {
        let reserved = self.transactions[0].witness_reserved_value().ok_or(BlockError::WrongWitnessCommitment)?;
        let with_witness = || self.transactions.iter().enumerate().skip(1).filter(|(_, tx)| tx.has_witness());
        let messages: Vec<Message> = with_witness().map(|(_, tx)| [tx.bytes(), &[], &[]]).collect();
        let mut wtxids = txids.to_vec();
        wtxids[0] = [0; 32];
        for ((index, _), wtxid) in with_witness().zip(steps.double_hash_all(&messages)) {
            wtxids[index] = wtxid;
        }
        let root = merkle::Tree::over(&wtxids, steps).root;
        if sha256::double_hash(&[&root, reserved, &[]]) == *commitment {
            Ok(())
        } else {
            Err(BlockError::WrongWitnessCommitment)
        }
    }
}
