use bitcoin::{Amount, OutPoint, Txid, hashes::Hash};

use super::ParseError;
use super::reader::Reader;
use crate::sha256::{self, Message};

/// One input and one output, with empty scripts.
pub(super) const MIN_BYTES: usize = 60;
const SEGWIT_MARKER: [u8; 2] = [0, 1];
const MAX_SCRIPT_BYTES: usize = 10_000;
const OP_RETURN: u8 = 0x6a;

/// A well-formed transaction that borrows its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Transaction<'a> {
    bytes: &'a [u8],
    /// The inputs and the outputs, each after its count.
    body: &'a [u8],
    outputs_at: usize,
}

impl<'a> Transaction<'a> {
    /// Parses a transaction with or without witnesses.
    ///
    /// # Errors
    ///
    /// If the bytes are not exactly one transaction with at least one input and one output.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(bytes);
        let transaction = Self::read(&mut reader)?;
        reader.finish().map(|()| transaction)
    }

    #[inline(always)]
    pub(super) fn read(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        let start = reader.rest();
        reader.array::<4>()?;
        let segwit = reader.rest().first_chunk() == Some(&SEGWIT_MARKER);
        if segwit {
            reader.array::<2>()?;
        }
        let body_start = reader.rest();
        let inputs = reader.compact_size()?;
        if inputs == 0 {
            return Err(ParseError::NoInputs);
        }
        for _ in 0..inputs {
            Input::read(reader)?;
        }
        let outputs_at = reader.since(body_start).len();
        let outputs = reader.compact_size()?;
        if outputs == 0 {
            return Err(ParseError::NoOutputs);
        }
        for _ in 0..outputs {
            Output::read(reader)?;
        }
        let body = reader.since(body_start);
        if segwit {
            skip_witnesses(reader, inputs)?;
        }
        reader.array::<4>()?;
        Ok(Self { bytes: reader.since(start), body, outputs_at })
    }

    /// The whole encoding, with any witnesses.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The inputs, in order.
    #[inline]
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = Input<'a>> + use<'a> {
        items(self.body, Input::read)
    }

    /// The outputs, in order.
    #[inline]
    pub fn outputs(&self) -> impl ExactSizeIterator<Item = Output<'a>> + use<'a> {
        items(&self.body[self.outputs_at..], Output::read)
    }

    /// Whether its only input spends nothing.
    #[inline]
    pub fn is_coinbase(&self) -> bool {
        let mut inputs = self.inputs();
        inputs.len() == 1 && inputs.next().is_some_and(|input| input.vout() == u32::MAX && *input.txid() == [0; 32])
    }

    /// Whether any input has a witness.
    #[inline]
    pub fn has_witness(&self) -> bool {
        self.bytes.len() != self.base_size()
    }

    /// The number of bytes without witnesses.
    #[inline]
    pub fn base_size(&self) -> usize {
        self.body.len() + 8
    }

    /// The weight by BIP141.
    #[inline]
    pub fn weight(&self) -> usize {
        3 * self.base_size() + self.bytes.len()
    }

    /// The size in virtual bytes, rounded up.
    #[inline]
    pub fn vsize(&self) -> usize {
        self.weight().div_ceil(4)
    }

    /// Hashes the transaction. For those of a block, [`Block::check`](super::Block::check) is faster.
    pub fn compute_txid(&self) -> Txid {
        Txid::from_byte_array(sha256::double_hash(&self.without_witness()))
    }

    pub(super) fn without_witness(&self) -> Message<'a> {
        if self.has_witness() {
            [&self.bytes[..4], self.body, &self.bytes[self.bytes.len() - 4..]]
        } else {
            [self.bytes, &[], &[]]
        }
    }

    /// A coinbase's witness, which must be a single item of 32 bytes.
    pub(super) fn witness_reserved_value(&self) -> Option<&'a [u8; 32]> {
        let witness = self.bytes.get(6 + self.body.len()..self.bytes.len() - 4)?;
        witness.strip_prefix(&[1, 32])?.try_into().ok()
    }
}

#[inline(always)]
fn skip_witnesses(reader: &mut Reader, inputs: usize) -> Result<(), ParseError> {
    let start = reader.rest();
    for _ in 0..inputs {
        for _ in 0..reader.compact_size()? {
            reader.sized()?;
        }
    }
    if reader.since(start).len() == inputs { Err(ParseError::EmptyWitnesses) } else { Ok(()) }
}

#[inline(always)]
fn items<'a, T>(
    bytes: &'a [u8],
    read: impl Fn(&mut Reader<'a>) -> Result<T, ParseError>,
) -> impl ExactSizeIterator<Item = T> {
    const PARSED: &str = "the transaction was parsed whole before";
    let mut reader = Reader::new(bytes);
    let count = reader.compact_size().expect(PARSED);
    (0..count).map(move |_| read(&mut reader).expect(PARSED))
}

/// An input of a [`Transaction`].
#[derive(Clone, Copy, Debug)]
pub struct Input<'a> {
    txid: &'a [u8; 32],
    vout: u32,
}

impl<'a> Input<'a> {
    #[inline(always)]
    fn read(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        let input = Self { txid: reader.array()?, vout: u32::from_le_bytes(*reader.array()?) };
        reader.sized()?;
        reader.array::<4>()?;
        Ok(input)
    }

    /// The transaction that it spends from, in internal byte order.
    #[inline]
    pub fn txid(&self) -> &'a [u8; 32] {
        self.txid
    }

    /// The index of the output that it spends.
    #[inline]
    pub fn vout(&self) -> u32 {
        self.vout
    }

    /// The output that it spends.
    pub fn outpoint(&self) -> OutPoint {
        OutPoint::new(Txid::from_byte_array(*self.txid), self.vout)
    }
}

/// An output of a [`Transaction`].
#[derive(Clone, Copy, Debug)]
pub struct Output<'a> {
    value: Amount,
    script: &'a [u8],
}

impl<'a> Output<'a> {
    #[inline(always)]
    fn read(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        Ok(Self { value: Amount::from_sat(u64::from_le_bytes(*reader.array()?)), script: reader.sized()? })
    }

    /// The amount, which may be anything that fits in 64 bits.
    #[inline]
    pub fn value(&self) -> Amount {
        self.value
    }

    /// The script that locks it.
    #[inline]
    pub fn script(&self) -> &'a [u8] {
        self.script
    }

    /// Whether Bitcoin Core leaves it out of the UTXO set: it starts with `OP_RETURN` or is too long to run.
    #[inline]
    pub fn is_unspendable(&self) -> bool {
        self.script.first() == Some(&OP_RETURN) || self.script.len() > MAX_SCRIPT_BYTES
    }
}
