use super::records::{ByOutpoint, Coin, TxidBytes, Vout, transaction_group};
use super::{ScriptKey, Serial, View};
use crate::table::{Cursor, Key, compare};

/// An unspent coin, found by its outpoint.
#[derive(Clone, Debug)]
pub struct Found {
    pub creator: Serial,
    pub amount: u64,
    pub script: ScriptKey,
    pub is_coinbase: bool,
    /// The blocks on other branches that spend it.
    pub(super) spenders: Vec<[u8; 4]>,
}

/// What a view holds at an outpoint.
pub enum Lookup {
    Unspent(Found),
    /// This block spent it. The store remembers that at least until the block is stable.
    Spent(Serial),
    Unknown,
}

/// Looks up outpoints in one view. Ascending order is cheapest.
pub struct Finder<'a> {
    cursors: Vec<Cursor<'a>>,
    view: &'a View<'a>,
}

impl<'a> Finder<'a> {
    pub(super) fn new(cursors: Vec<Cursor<'a>>, view: &'a View<'a>) -> Self {
        Self { cursors, view }
    }

    pub fn look_up(&mut self, txid: &TxidBytes, vout: u32) -> Lookup {
        if vout == Coin::PLACEHOLDER_VOUT {
            return Lookup::Unknown;
        }
        let vout = Vout::new(vout);
        // Lower levels may hold these versions of the coin as they were before they were spent.
        let (mut spent, mut last_spender) = (Vec::new(), None);
        for cursor in &mut self.cursors {
            cursor.seek(Key { group: txid, member: &[] });
            while let Some(creator) = next_version(cursor, txid, self.view) {
                let key = Key { group: &transaction_group(txid, creator), member: vout.as_bytes() };
                cursor.skip_to(key);
                if let Some(coin) = cursor.entry().filter(|entry| entry.key().cmp(&key).is_eq()).map(ByOutpoint) {
                    if let Some(spender) = coin.spenders().iter().find(|&spender| self.view.contains(spender)) {
                        spent.push(creator);
                        last_spender = last_spender.max(Some(spender));
                    } else if !spent.contains(&creator) {
                        let ((script, amount), is_coinbase) = (coin.script_and_amount(), coin.is_coinbase());
                        return Lookup::Unspent(Found {
                            creator,
                            amount,
                            script,
                            is_coinbase,
                            spenders: coin.spenders().0.to_vec(),
                        });
                    }
                }
                skip_version(cursor, txid, creator);
            }
        }
        last_spender.map_or(Lookup::Unknown, Lookup::Spent)
    }

    /// The newest block in view that has the transaction, unless the store has dropped all its outputs.
    pub fn block_of(&mut self, txid: &TxidBytes) -> Option<Serial> {
        let mut newest = None;
        for cursor in &mut self.cursors {
            cursor.seek(Key { group: txid, member: &[] });
            while let Some(creator) = next_version(cursor, txid, self.view) {
                newest = newest.max(Some(creator));
                skip_version(cursor, txid, creator);
            }
        }
        newest
    }
}

/// Moves to the entries that a block in view made for `txid`, and returns that block.
fn next_version(cursor: &mut Cursor, txid: &TxidBytes, view: &View) -> Option<Serial> {
    loop {
        let entry = cursor.entry().filter(|entry| compare(&entry.group[..txid.len()], txid).is_eq())?;
        let creator = ByOutpoint(entry).creator();
        if view.contains(creator) {
            return Some(creator);
        }
        skip_version(cursor, txid, creator);
    }
}

fn skip_version(cursor: &mut Cursor, txid: &TxidBytes, creator: Serial) {
    cursor.skip_to(Key { group: &transaction_group(txid, creator.next()), member: &[] });
}
