//! What is stored about an account's coins.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{Amount, BlockHash, OutPoint};
use serde::{Deserialize, Serialize};

use super::record::PaymentId;
use crate::Policy;
use crate::build::Utxo;
use crate::reader::BlockId;

/// The hash of an account's script.
pub(super) type AccountId = [u8; 32];

#[derive(Deserialize, Serialize)]
pub(super) struct Book {
    pub name: Vec<u8>,
    pub policy: Policy,
    /// Set by `watch`, in place of the wallet's default.
    pub confirmations: Option<u32>,
    pub watched: bool,
    /// The coins at the tip of [`Depth`], sorted by outpoint.
    pub coins: Vec<Held>,
    pub frozen: BTreeSet<OutPoint>,
    /// Coins that were released from a payment, one of whose versions may still spend them.
    pub contested: BTreeSet<OutPoint>,
    /// Deposits that the host has been told of, until a settled payment spends them.
    pub credited: BTreeMap<OutPoint, Credited>,
    /// The index and value of the change in signed PSBTs, whose txids are not certain, each with one of its inputs.
    pub cosigned_change: BTreeSet<(u32, Amount, OutPoint)>,
    pub open: BTreeSet<PaymentId>,
    /// The tip at which the driver last looked after the account. `None` asks it to look again without a new block.
    pub served: Option<BlockHash>,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Held {
    pub coin: Utxo,
    /// Whether the answer filtered by confirmations had it too.
    pub confirmed: bool,
    /// Whether one of the account's own payments made it.
    pub own: bool,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Credited {
    pub coin: Utxo,
    pub lost: bool,
}

/// The chain as it stood when the coins were last read.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Depth {
    pub tip: BlockId,
    /// The newest block with the account's confirmations.
    pub confirmed: Option<BlockId>,
    /// While a rival branch holds the blocks above `confirmed` back, the most confirmations that they have.
    pub lead: Option<u32>,
    /// When the read began.
    pub asked_at: u64,
}

impl Book {
    pub fn new(name: Vec<u8>, policy: Policy) -> Self {
        Self {
            name,
            policy,
            confirmations: None,
            watched: false,
            coins: vec![],
            frozen: BTreeSet::new(),
            contested: BTreeSet::new(),
            credited: BTreeMap::new(),
            cosigned_change: BTreeSet::new(),
            open: BTreeSet::new(),
            served: None,
        }
    }

    /// The entries that strangers can add, by sending coins.
    pub fn entries(&self) -> usize {
        self.coins.len() + self.credited.len()
    }

    /// Whether loading it costs enough to count.
    pub fn is_large(&self) -> bool {
        self.entries() > 200
    }

    pub fn held(&self, outpoint: OutPoint) -> Option<&Held> {
        self.coins.binary_search_by_key(&outpoint, |held| held.coin.outpoint).ok().map(|index| &self.coins[index])
    }

    pub fn holds(&self, outpoint: OutPoint) -> bool {
        self.held(outpoint).is_some()
    }
}

impl Depth {
    /// The confirmations of the block at `height`, to show progress. Nothing is credited or settled by it.
    pub fn confirmations(&self, height: u32) -> u32 {
        let plain = (self.tip.height + 1).saturating_sub(height);
        match self.lead {
            Some(lead) if self.confirmed.is_none_or(|block| height > block.height) => plain.min(lead),
            _ => plain,
        }
    }

    /// Whether this reading is from before `other`.
    pub fn is_older_than(&self, other: &Self) -> bool {
        (self.tip.height, self.asked_at) < (other.tip.height, other.asked_at)
    }
}
