//! Which entries some read may still need.

use super::records::{ByOutpoint, ByScript, Spenders};
use super::{Serial, View};
use crate::table::{Entry, Sieve, Verdict};

/// The blocks that still matter.
pub struct Retention<'a> {
    /// The stable chain, and the unstable blocks of all branches.
    pub live: View<'a>,
    /// The oldest tip that a read may ask for. Every read counts this stable block and those before it.
    pub horizon: Serial,
}

impl Retention<'_> {
    #[inline(always)]
    fn judge_coin(&self, creator: Serial, spenders: Spenders) -> Verdict {
        if !self.live.contains(creator) {
            return Verdict::Drop;
        }
        let mut last_event = creator;
        for spender in spenders.iter().filter(|&spender| self.live.contains(spender)) {
            if spender <= self.horizon {
                return Verdict::Drop;
            }
            last_event = last_event.max(spender);
        }
        if last_event <= self.horizon { Verdict::Keep } else { Verdict::Unsettled(last_event.0) }
    }
}

pub struct ByOutpointSieve<'a>(pub &'a Retention<'a>);

impl Sieve for ByOutpointSieve<'_> {
    #[inline(always)]
    fn judge(&self, entry: Entry) -> Verdict {
        self.0.judge_coin(ByOutpoint(entry).creator(), ByOutpoint(entry).spenders())
    }

    fn moment(&self) -> u32 {
        self.0.horizon.0
    }
}

pub struct ByScriptSieve<'a>(pub &'a Retention<'a>);

impl Sieve for ByScriptSieve<'_> {
    #[inline(always)]
    fn judge(&self, entry: Entry) -> Verdict {
        let entry = ByScript(entry);
        if entry.is_coin() {
            return self.0.judge_coin(entry.creator(), entry.spenders());
        }
        match self.0.judge_coin(entry.creator(), Spenders::default()) {
            Verdict::Keep => Verdict::Summand,
            verdict => verdict,
        }
    }

    fn moment(&self) -> u32 {
        self.0.horizon.0
    }
}
