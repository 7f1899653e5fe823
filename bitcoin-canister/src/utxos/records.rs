//! The entries of the two tables. `docs/storage.md` has their layout.

use super::{ScriptKey, Serial};
use crate::table::{Batch, Entry, Trimmed};

pub type TxidBytes = [u8; 32];

const COINBASE: u8 = 0x80;
const WIDE_VOUT: u8 = 0xff;

/// A coin as it is to be written.
#[derive(Clone, Copy)]
pub struct Coin<'a> {
    pub txid: &'a TxidBytes,
    pub vout: u32,
    pub creator: Serial,
    pub amount: u64,
    pub script: &'a ScriptKey,
    pub is_coinbase: bool,
    pub spenders: Spenders<'a>,
}

impl Coin<'_> {
    /// Stands for a transaction that leaves no coin, so that it can be found while it is unstable.
    pub const PLACEHOLDER_VOUT: u32 = u32::MAX;

    #[inline(always)]
    pub fn write_by_outpoint(&self, batch: &mut Batch) {
        let flags = self.spenders.0.len() as u8 | if self.is_coinbase { COINBASE } else { 0 };
        let amount = Trimmed::new(self.amount);
        batch.entry(
            [Vout::new(self.vout).as_bytes()],
            [&[flags], self.spenders.0.as_flattened(), self.script.as_bytes(), amount.as_bytes()],
        );
    }

    #[inline(always)]
    pub fn write_by_script(&self, batch: &mut Batch) {
        batch.entry(
            [&newest_first(self.creator), self.txid, Vout::new(self.vout).as_bytes()],
            [&[self.spenders.0.len() as u8], self.spenders.0.as_flattened(), Trimmed::new(self.amount).as_bytes()],
        );
    }
}

/// Writes what one block adds to a script's balance. These entries come before the script's coins.
pub fn write_balance_change(batch: &mut Batch, block: Serial, change: i64) {
    batch.entry([&block.0.to_be_bytes()], [Trimmed::signed(change).as_bytes()]);
}

/// The group of a transaction's entries in the table by outpoint.
#[inline]
pub fn transaction_group(txid: &TxidBytes, creator: Serial) -> [u8; 36] {
    let mut group = [0; 36];
    group[..32].copy_from_slice(txid);
    group[32..].copy_from_slice(&creator.0.to_be_bytes());
    group
}

/// The start of a coin's member in the table by script.
#[inline]
pub fn newest_first(creator: Serial) -> [u8; 4] {
    (!creator.0).to_be_bytes()
}

/// An output's index in a form that keeps its order.
pub struct Vout([u8; 5]);

impl Vout {
    #[inline(always)]
    pub fn new(vout: u32) -> Self {
        if vout < u32::from(WIDE_VOUT) {
            return Self([vout as u8, 0, 0, 0, 0]);
        }
        let [a, b, c, d] = vout.to_be_bytes();
        Self([WIDE_VOUT, a, b, c, d])
    }

    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        if self.0[0] == WIDE_VOUT { &self.0 } else { &self.0[..1] }
    }

    #[inline]
    fn read(bytes: &[u8]) -> u32 {
        bytes.last_chunk().map_or(bytes[0].into(), |wide| u32::from_be_bytes(*wide))
    }
}

/// The blocks that spend a coin, at most one on each branch.
#[derive(Clone, Copy, Default)]
pub struct Spenders<'a>(pub &'a [[u8; 4]]);

impl<'a> Spenders<'a> {
    /// Both tables start a coin's value with these. Returns the rest as well.
    #[inline(always)]
    pub fn split_from(value: &'a [u8]) -> (Self, &'a [u8]) {
        let (serials, rest) = value[1..].split_at(4 * usize::from(value[0] & !COINBASE));
        (Self(serials.as_chunks().0), rest)
    }

    pub fn encode(serial: Serial) -> [u8; 4] {
        serial.0.to_le_bytes()
    }

    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Serial> {
        self.0.iter().map(|bytes| Serial(u32::from_le_bytes(*bytes)))
    }
}

/// An entry of the table by outpoint.
#[derive(Clone, Copy)]
pub struct ByOutpoint<'a>(pub Entry<'a>);

impl<'a> ByOutpoint<'a> {
    #[inline(always)]
    pub fn creator(self) -> Serial {
        Serial(u32::from_be_bytes(*self.0.group.last_chunk().expect("a group ends with a serial")))
    }

    #[inline(always)]
    pub fn spenders(self) -> Spenders<'a> {
        Spenders::split_from(self.0.value()).0
    }

    pub fn is_coinbase(self) -> bool {
        self.0.value()[0] & COINBASE != 0
    }

    pub fn script_and_amount(self) -> (ScriptKey, u64) {
        let (script, amount) = ScriptKey::split_from(Spenders::split_from(self.0.value()).1);
        (script, Trimmed::read(amount))
    }
}

/// An entry of the table by script: a coin, or a change of balance.
#[derive(Clone, Copy)]
pub struct ByScript<'a>(pub Entry<'a>);

impl<'a> ByScript<'a> {
    #[inline(always)]
    pub fn is_coin(self) -> bool {
        self.0.member().len() > 4
    }

    /// The block that made the coin or the change.
    #[inline(always)]
    pub fn creator(self) -> Serial {
        let number = u32::from_be_bytes(*self.0.member().first_chunk().expect("a member starts with a serial"));
        Serial(if self.is_coin() { !number } else { number })
    }

    pub fn balance_change(self) -> i64 {
        Trimmed::read_signed(self.0.value())
    }

    #[inline(always)]
    pub fn spenders(self) -> Spenders<'a> {
        Spenders::split_from(self.0.value()).0
    }

    #[inline(always)]
    pub fn outpoint(self) -> (TxidBytes, u32) {
        let (txid, vout) = self.0.member()[4..].split_first_chunk().expect("a coin's member holds a txid");
        (*txid, Vout::read(vout))
    }

    #[inline(always)]
    pub fn amount(self) -> u64 {
        Trimmed::read(Spenders::split_from(self.0.value()).1)
    }
}
