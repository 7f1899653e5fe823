//! Who may make the canister spend cycles.

use candid::Principal;

use super::Wallet;
use super::store::tables;
use crate::{Error, Result};

/// Enough to pay for storing the entry for many years.
const MIN_PREPAYMENT: u128 = 1_000_000_000;

impl Wallet {
    /// Puts `principal` on the owner's list of those whose calls the canister pays for. Check the caller first.
    ///
    /// The anonymous principal, which anyone can use, is refused.
    pub fn allow(&self, principal: Principal) -> Result<()> {
        self.store().put(tables::ALLOWED, named(principal)?, &());
        Ok(())
    }

    /// Takes `principal` off the owner's list. What they prepaid stays theirs.
    pub fn disallow(&self, principal: Principal) {
        self.store().remove(tables::ALLOWED, principal.as_slice().into());
    }

    /// Whether `principal` is on the owner's list.
    pub fn is_allowed(&self, principal: Principal) -> bool {
        self.store().get(tables::ALLOWED, principal.as_slice().into()).is_some()
    }

    /// The cycles that `principal` has prepaid and not yet used.
    pub fn credit(&self, principal: Principal) -> u128 {
        self.store().get(tables::CREDIT, principal.as_slice().into()).unwrap_or(0)
    }

    /// Adds at least a billion `cycles` to the credit of `principal`, and returns the new credit.
    /// [`accept_prepayment`](crate::accept_prepayment) does this with the cycles attached to a call.
    pub fn add_credit(&self, principal: Principal, cycles: u128) -> Result<u128> {
        if cycles < MIN_PREPAYMENT {
            return Err(Error::invalid(format!("a prepayment must be at least {MIN_PREPAYMENT} cycles")));
        }
        let credit = self.credit(principal).saturating_add(cycles);
        self.store().put(tables::CREDIT, named(principal)?, &credit);
        Ok(credit)
    }

    /// Lets `principal` cause work that costs `cycles`: for free if they are on the owner's list, and else out of their
    /// credit. Call it before the work; [`Account::cycles_for`](crate::Account::cycles_for) helps to price a payment.
    ///
    /// # Errors
    ///
    /// [`Error::NotPrepaid`], and then nothing is taken.
    ///
    /// ```
    /// # use mooring_sdk::*;
    /// # async fn example(account: Account) -> Result<()> {
    /// wallet().charge(ic_cdk::api::msg_caller(), account.cycles_for(1, 0)?)?;
    /// let proof = account.sign_message("I hold this address").await?;
    /// # Ok(()) }
    /// ```
    pub fn charge(&self, principal: Principal, cycles: u128) -> Result<()> {
        if self.is_allowed(principal) {
            return Ok(());
        }
        let prepaid = self.credit(principal);
        match prepaid.checked_sub(cycles).filter(|_| prepaid > 0) {
            None => return Err(Error::NotPrepaid { needed: cycles, prepaid }),
            Some(0) => self.store().remove(tables::CREDIT, principal.as_slice().into()),
            Some(left) => self.store().put(tables::CREDIT, principal.as_slice().into(), &left),
        }
        Ok(())
    }
}

fn named(principal: Principal) -> Result<Vec<u8>> {
    if principal == Principal::anonymous() {
        return Err(Error::invalid("the anonymous principal can be neither allowed nor credited"));
    }
    Ok(principal.as_slice().into())
}
