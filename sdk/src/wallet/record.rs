//! What is stored about a payment.

use std::collections::BTreeSet;

use bitcoin::{FeeRate, OutPoint, Txid};
use candid::CandidType;
use serde::{Deserialize, Serialize};

use super::book::AccountId;
use crate::Error;
use crate::build::fee::Package;
use crate::build::{Draft, Order, Utxo};
use crate::reader::BlockId;

pub(super) type PaymentId = u64;

/// Stands for the maker of a transaction that was signed as a PSBT.
pub(super) const NO_PAYMENT: PaymentId = 0;

/// The due time of a payment that waits for a block and not for the clock.
pub(super) const NEVER: u64 = u64::MAX;

#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub(super) struct Record {
    pub id: PaymentId,
    pub key: String,
    pub account: AccountId,
    pub order: Order,
    pub created_at: u64,
    pub stage: Stage,
    /// Oldest first. All of them share at least one input, so at most one can be mined.
    pub versions: Vec<Version>,
    /// Inputs of those versions that are no longer reserved.
    pub released: BTreeSet<OutPoint>,
    pub checkpoint: Option<Checkpoint>,
    /// Why the last attempt to move it on failed.
    pub problem: Option<Error>,
    /// When to build, sign or send it next.
    pub due_at: u64,
    /// The height from which the newest version has been waiting to be mined, or the payment has been suspended.
    pub waiting_since: u32,
    /// How often the newest signed version has been sent.
    pub broadcasts: u32,
    /// The earliest time to send it again.
    pub resend_at: u64,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(super) enum Stage {
    Queued,
    Pending,
    Suspended(Suspension),
    Mined(Inclusion),
    Settled(Inclusion),
    /// Cancelled before any version could be mined.
    Withdrawn,
    /// Given up before any version could be mined.
    Failed,
    /// Suspended for so long that it is no longer read for. It is reopened if one of its coins shows up.
    Parked(Suspension),
}

/// Why the SDK cannot tell what will become of a payment. It never pays it again.
#[derive(CandidType, Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub enum Suspension {
    /// The coins that all its versions share are gone, with no sign that it was mined. A reorganisation took them, or
    /// another key spent them. If they come back it goes on.
    InputsVanished,
    /// Some of its coins are gone, and it cannot be rebuilt from the others; its `problem` says why.
    CannotRebuild,
    /// Either it or its cancellation was mined, and no output shows which: they are spent, or a miner changed the txid.
    OutcomeUnknown,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub(super) struct Inclusion {
    pub version: Option<usize>,
    /// The block that has it, or a later one.
    pub height: u32,
    /// A block whose chain has it.
    pub within: BlockId,
}

/// A shared input was unspent at this block. If it is gone from a chain that has the block, it was spent.
#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
pub(super) struct Checkpoint {
    pub coin: Utxo,
    pub block: BlockId,
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub(super) struct Version {
    pub draft: Draft,
    /// Whether it pays everything back to the account.
    pub cancels: bool,
    /// The rate that it aims at, together with its unconfirmed ancestors.
    pub rate: FeeRate,
    /// The tip's height when it was made.
    pub made_at: u32,
    pub signing: Signing,
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub(super) enum Signing {
    Unfinished {
        /// One for each input, empty until it is bought.
        signatures: Vec<Vec<u8>>,
        /// Whether signatures may exist that are not listed here, and with them a whole transaction.
        in_doubt: bool,
    },
    Done {
        txid: Txid,
        vsize: u64,
    },
}

impl Version {
    pub fn new(draft: Draft, cancels: bool, rate: FeeRate, made_at: u32) -> Self {
        let signing = Signing::Unfinished { signatures: vec![vec![]; draft.inputs.len()], in_doubt: false };
        Self { draft, cancels, rate, made_at, signing }
    }

    pub fn txid(&self) -> Option<Txid> {
        if let Signing::Done { txid, .. } = self.signing { Some(txid) } else { None }
    }

    /// Whether it is certain that nobody can hold this transaction.
    pub fn is_private(&self) -> bool {
        matches!(self.signing, Signing::Unfinished { in_doubt: false, .. })
    }

    pub fn change(&self) -> Option<OutPoint> {
        Some(OutPoint::new(self.txid()?, self.draft.change()?.0))
    }

    pub fn package(&self) -> Package {
        let vsize = if let Signing::Done { vsize, .. } = self.signing { vsize } else { self.draft.weight.div_ceil(4) };
        Package { count: 1, fee: self.draft.fee().to_sat(), vsize }
    }

    /// What it takes from the fixed amounts of `order` for the fee.
    pub fn deducted(&self, order: &Order) -> u64 {
        let pairs = order.amounts.iter().zip(&self.draft.outputs);
        pairs.map(|((_, amount), output)| amount.to_sat().saturating_sub(output.value.to_sat())).sum()
    }

    /// The output that pays each recipient of the order.
    pub fn vout(&self, recipient: u32) -> Option<u32> {
        let dropped_before = self.draft.dropped.binary_search(&recipient).err().filter(|_| !self.cancels)?;
        Some(recipient - dropped_before as u32)
    }
}

impl Record {
    pub fn is_open(&self) -> bool {
        !matches!(self.stage, Stage::Settled(_) | Stage::Withdrawn | Stage::Failed | Stage::Parked(_))
    }

    pub fn inclusion(&self) -> Option<Inclusion> {
        if let Stage::Mined(inclusion) | Stage::Settled(inclusion) = self.stage { Some(inclusion) } else { None }
    }

    pub fn mined_version(&self) -> Option<&Version> {
        self.versions.get(self.inclusion()?.version?)
    }

    pub fn newest_signed(&self) -> Option<&Version> {
        self.versions.iter().rfind(|version| version.txid().is_some())
    }

    pub fn needs_signing(&self) -> bool {
        self.stage == Stage::Pending && self.versions.last().is_some_and(|version| version.txid().is_none())
    }

    pub fn reserved(&self) -> impl Iterator<Item = OutPoint> + '_ {
        self.claimed().filter(|_| self.is_open())
    }

    /// The inputs of all versions, but those that were released.
    pub fn claimed(&self) -> impl Iterator<Item = OutPoint> + '_ {
        let inputs = self.versions.iter().flat_map(|version| version.draft.outpoints());
        inputs.filter(|outpoint| !self.released.contains(outpoint))
    }

    /// The inputs that every version has.
    pub fn shared_inputs(&self) -> BTreeSet<OutPoint> {
        let inputs = self.versions.iter().map(|version| version.draft.outpoints().collect::<BTreeSet<_>>());
        inputs.reduce(|shared, next| &shared & &next).unwrap_or_default()
    }

    /// Forgets the newest version if nobody can hold it.
    pub fn drop_private_version(&mut self) {
        self.versions.pop_if(|version| version.is_private());
    }

    /// Starts afresh. No version may be able to confirm.
    pub fn requeue(&mut self) {
        (self.versions, self.released, self.checkpoint) = Default::default();
        self.enter(Stage::Queued);
    }

    pub fn enter(&mut self, stage: Stage) {
        if self.stage != stage {
            self.due_at = if matches!(stage, Stage::Queued | Stage::Pending) { 0 } else { NEVER };
            (self.stage, self.problem, self.broadcasts, self.resend_at) = (stage, None, 0, 0);
        }
    }
}
