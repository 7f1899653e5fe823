//! What a transaction must pay. All in integers, rounded up.

use bitcoin::{Amount, FeeRate};

/// What old nodes ask for relaying a transaction, and again for replacing one.
pub(crate) const RELAY_RATE: FeeRate = FeeRate::from_sat_per_kwu(250);

pub(crate) fn millisats(rate: FeeRate) -> u64 {
    rate.to_sat_per_kwu().saturating_mul(4)
}

/// Capped so that sums of fees and amounts cannot overflow.
pub(crate) fn fee_at(rate: FeeRate, vsize: u64) -> u64 {
    millisats(rate).saturating_mul(vsize).div_ceil(1_000).min(Amount::MAX_MONEY.to_sat())
}

/// The fee and size of one transaction, or of several together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Package {
    pub count: usize,
    pub fee: u64,
    pub vsize: u64,
}

impl FromIterator<Package> for Package {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let add = |a: Self, b: Self| Self { count: a.count + b.count, fee: a.fee + b.fee, vsize: a.vsize + b.vsize };
        parts.into_iter().fold(Self::default(), add)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FeeRule {
    pub rate: FeeRate,
    /// Unconfirmed transactions that must be mined first. The new one makes up what they pay below `rate`.
    pub ancestors: Package,
    /// The transaction to replace.
    pub replaces: Option<Package>,
    /// The fees of its descendants, which leave the mempool with it.
    pub evicted_fees: u64,
    /// What the account paid of its fee, if the recipients bore the rest. That does not pass to them.
    pub subsidy: u64,
}

impl FeeRule {
    pub fn at(rate: FeeRate) -> Self {
        Self { rate, ancestors: Package::default(), replaces: None, evicted_fees: 0, subsidy: 0 }
    }

    /// The part of the fee that is not paid on behalf of ancestors.
    pub fn own_fee(&self, weight: u64) -> u64 {
        let alone = fee_at(self.rate, weight.div_ceil(4));
        if self.ancestors.count == 0 { self.fee(weight).saturating_sub(self.subsidy).max(alone) } else { alone }
    }

    pub fn fee(&self, weight: u64) -> u64 {
        let vsize = weight.div_ceil(4);
        let alone = fee_at(self.rate, vsize);
        let with_ancestors = fee_at(self.rate, vsize + self.ancestors.vsize).saturating_sub(self.ancestors.fee);
        let as_replacement = self.replaces.map_or(0, |old| {
            // Nodes compare rates in whole satoshis per 1,000 virtual bytes.
            let higher_rate = FeeRate::from_sat_per_kwu((old.fee.saturating_mul(1_000) / old.vsize + 1).div_ceil(4));
            fee_at(higher_rate, vsize).max(old.fee + self.evicted_fees + fee_at(RELAY_RATE, vsize))
        });
        alone.max(with_ancestors).max(as_replacement)
    }
}
