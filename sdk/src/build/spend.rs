//! What a caller wants paid.

use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf};
use serde::{Deserialize, Serialize};

use super::fee::FeeRule;
use super::{Builder, Draft, Utxo};
use crate::error::at_most;
use crate::script::Script;
use crate::{Error, Network, Result, parse_address};

/// With its opcodes, that is the 83 bytes that old nodes relay.
const MAX_DATA_BYTES: usize = 80;
/// More than fit in a transaction.
const MAX_CHOSEN_COINS: usize = 2_000;

/// What to pay, and how. Mistakes in it are reported when it is used.
///
/// Addresses are read by [`parse_address`].
///
/// ```
/// use mooring_sdk::{Amount, FeeRate, Spend};
/// # let (alice, bob) = ("", "");
///
/// let wages = Spend::to(alice, Amount::from_sat(70_000)).and(bob, Amount::from_sat(50_000));
/// let everything = Spend::sweep(alice).fee_rate(FeeRate::from_sat_per_vb_u32(3));
/// let ruling = Spend::split([(alice, 70), (bob, 30)]);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Spend {
    amounts: Vec<(String, Amount)>,
    shares: Vec<(String, u64)>,
    rest: Rest,
    options: Options,
}

/// Where the value goes that the fixed amounts and the fee leave.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) enum Rest {
    /// Back to the account, from as few coins as will do.
    Change,
    /// To the holders of shares, from all coins.
    Shares,
    /// Back to the account, from as many of its smallest coins as fit.
    MergeSmallest,
    /// Back to the account, from as many of its largest coins as fit.
    MergeLargest,
    /// To the holders of shares, which are claims in satoshis that are met in order, from all coins.
    Claims,
}

#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) struct Options {
    pub data: Option<Vec<u8>>,
    pub coins: Option<Vec<OutPoint>>,
    pub min_coin: Amount,
    pub max_coins: Option<usize>,
    pub fee_rate: Option<FeeRate>,
    pub max_fee: Option<Amount>,
    pub fee_from_recipients: bool,
    pub keep_change: bool,
}

/// A [`Spend`] that has been checked, as it is stored.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) struct Order {
    pub amounts: Vec<(ScriptBuf, Amount)>,
    pub shares: Vec<(ScriptBuf, u64)>,
    pub rest: Rest,
    pub options: Options,
}

impl Spend {
    /// The most recipients of one payment. So many fit in a standard transaction, with room for 80 inputs or more.
    pub const MAX_RECIPIENTS: usize = 2_000;

    /// Pays `amount` to `address`, with the fee on top.
    pub fn to(address: impl Into<String>, amount: Amount) -> Self {
        Self::to_many([(address, amount)])
    }

    /// Pays each recipient, in one transaction. Recipient `n` gets output `n`.
    pub fn to_many<A: Into<String>>(recipients: impl IntoIterator<Item = (A, Amount)>) -> Self {
        let amounts = recipients.into_iter().map(|(address, amount)| (address.into(), amount)).collect();
        Self { amounts, ..Self::empty(Rest::Change) }
    }

    /// Sends all that can be spent now, less the fee. Coins that are worth less than the fee to spend them stay; for
    /// unmined change that includes what its ancestors pay too little.
    pub fn sweep(address: impl Into<String>) -> Self {
        Self::split([(address, 1)])
    }

    /// Like [`Self::sweep`], divided in proportion to shares, so that all bear the fee in that proportion too.
    ///
    /// Parts are rounded down, and the satoshis left over go to the largest share. If a part is too small to relay,
    /// the smallest such share is dropped and the others divide everything.
    pub fn split<A: Into<String>>(shares: impl IntoIterator<Item = (A, u64)>) -> Self {
        let shares = shares.into_iter().map(|(address, share)| (address.into(), share)).collect();
        Self { shares, ..Self::empty(Rest::Shares) }
    }

    /// Like [`Self::sweep`], but first meets each claim in order, as far as the coins reach. `rest` gets what is left.
    ///
    /// The parts are worked out from the coins that are really spent, also when the payment is rebuilt. They then bear
    /// the fee in proportion, and one that is too small to relay is dropped, as in [`Self::split`].
    pub fn waterfall<A: Into<String>>(claims: impl IntoIterator<Item = (A, Amount)>, rest: impl Into<String>) -> Self {
        let claims = claims.into_iter().map(|(address, claim)| (address.into(), claim.to_sat()));
        Self { shares: claims.chain([(rest.into(), u64::MAX)]).collect(), ..Self::empty(Rest::Claims) }
    }

    /// Merges the account's smallest coins into one: as many as fit in a standard transaction.
    pub fn consolidate() -> Self {
        Self::empty(Rest::MergeSmallest)
    }

    /// Adds a recipient of a fixed amount. In a sweep or split these are paid first, and listed first.
    pub fn and(mut self, address: impl Into<String>, amount: Amount) -> Self {
        self.amounts.push((address.into(), amount));
        self
    }

    /// Takes the fee out of the fixed amounts, in equal parts. What it pays on behalf of unmined earlier payments comes
    /// from the account, and so does the fee of a consolidation that a queued payment needs.
    pub fn fee_from_recipients(mut self) -> Self {
        self.options.fee_from_recipients = true;
        self
    }

    /// Adds an `OP_RETURN` output with up to 80 bytes.
    pub fn op_return(mut self, data: impl Into<Vec<u8>>) -> Self {
        self.options.data = Some(data.into());
        self
    }

    /// Spends all of these coins and no others, also in fee bumps.
    pub fn coins(mut self, coins: impl IntoIterator<Item = OutPoint>) -> Self {
        self.options.coins = Some(coins.into_iter().collect());
        self
    }

    /// Leaves smaller coins alone. Each input costs a signature, so this bounds the cycles that strangers can make a
    /// sweep cost by sending small coins.
    pub fn ignore_coins_below(mut self, value: Amount) -> Self {
        self.options.min_coin = value;
        self
    }

    /// Chooses among the `count` largest coins only, which bounds the signatures that a payment costs.
    pub fn max_coins(mut self, count: usize) -> Self {
        self.options.max_coins = Some(count);
        self
    }

    /// Pays this rate instead of the estimate, and turns automatic bumps off.
    pub fn fee_rate(mut self, rate: FeeRate) -> Self {
        self.options.fee_rate = Some(rate);
        self
    }

    /// Refuses any version of the payment whose fee is higher, and any consolidation made for it. Only the first version
    /// of a cancellation, which must outbid the payment, may pay more.
    pub fn max_fee(mut self, fee: Amount) -> Self {
        self.options.max_fee = Some(fee);
        self
    }

    /// Always makes a change output. It is the only lasting evidence of which version of a payment was mined, so ask
    /// for it where the txid matters.
    pub fn keep_change(mut self) -> Self {
        self.options.keep_change = true;
        self
    }

    /// Chooses among `coins` and lays out a transaction for the block after `tip_height`, with change to `script`.
    ///
    /// It pays `fee_rate` unless the spend names its own, and applies no floor or cap to either.
    pub fn build(
        &self,
        script: &Script,
        coins: impl IntoIterator<Item = Utxo>,
        tip_height: u32,
        fee_rate: FeeRate,
    ) -> Result<Draft> {
        let order = self.order(script.network)?;
        let fee = FeeRule::at(order.options.fee_rate.unwrap_or(fee_rate));
        let mut coins: Vec<Utxo> = coins.into_iter().collect();
        coins.sort_unstable_by_key(|coin| coin.outpoint);
        coins.dedup_by_key(|coin| coin.outpoint);
        checked_total(coins.iter().map(|coin| coin.value))?;
        Builder::new(script, &order, fee, tip_height)?.build_from(&coins)
    }

    fn empty(rest: Rest) -> Self {
        Self { amounts: vec![], shares: vec![], rest, options: Options::default() }
    }

    pub(crate) fn order(&self, network: Network) -> Result<Order> {
        self.check_shape()?;
        let script = |address: &str| parse_address(address, network).map(|address| address.script_pubkey());
        let mut order = Order::merge(self.rest, self.options.clone());
        for (recipient, (address, amount)) in self.amounts.iter().enumerate() {
            let script = script(address)?;
            super::outputs::check_dust(recipient, &script, amount.to_sat())?;
            order.amounts.push((script, *amount));
        }
        for (address, share) in &self.shares {
            order.shares.push((script(address)?, *share));
        }
        if let Some(coins) = &mut order.options.coins {
            coins.sort_unstable();
            coins.dedup();
        }
        Ok(order)
    }

    fn check_shape(&self) -> Result<()> {
        let Self { amounts, shares, rest, options } = self;
        at_most(Self::MAX_RECIPIENTS, "recipients", amounts.len() + shares.len())?;
        at_most(MAX_DATA_BYTES, "bytes of OP_RETURN data", options.data.as_ref().map_or(0, Vec::len))?;
        at_most(MAX_CHOSEN_COINS, "chosen coins", options.coins.as_ref().map_or(0, Vec::len))?;
        checked_total(amounts.iter().map(|(_, amount)| *amount))?;
        let mistake = match rest {
            _ if options.coins.as_ref().is_some_and(Vec::is_empty) => "the list of chosen coins is empty",
            _ if options.max_coins == Some(0) => "no coin may be spent",
            Rest::Change if amounts.is_empty() && options.data.is_none() => "there are no recipients",
            Rest::Shares if shares.iter().all(|(_, share)| *share == 0) => "nobody has a share",
            Rest::Shares | Rest::Claims if options.keep_change => "a sweep has no change to keep",
            _ if options.fee_from_recipients && (*rest != Rest::Change || amounts.is_empty()) => {
                "the fee can be taken from the recipients only in a payment of fixed amounts"
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(mistake))
    }
}

impl Order {
    /// An order with no recipients.
    pub fn merge(rest: Rest, options: Options) -> Self {
        Self { amounts: vec![], shares: vec![], rest, options }
    }

    /// The recipients, in the order in which reports list them.
    pub fn recipients(&self) -> impl Iterator<Item = &ScriptBuf> {
        self.amounts.iter().map(|(script, _)| script).chain(self.shares.iter().map(|(script, _)| script))
    }

    /// The weight of each holder of shares, when they divide `value`. At least one is above zero.
    pub fn weights(&self, value: u64) -> Vec<u64> {
        let (shares, mut left) = (self.shares.iter().map(|(_, share)| *share), value.max(1));
        let meet = |claim: u64| {
            let met = claim.min(left);
            left -= met;
            met
        };
        if self.rest == Rest::Claims { shares.map(meet).collect() } else { shares.collect() }
    }

    /// The coins that the order names, if it names any. `available` is sorted by outpoint.
    pub fn chosen(&self, available: &[Utxo]) -> Result<Option<Vec<Utxo>>> {
        let find = |outpoint: &OutPoint| match available.binary_search_by_key(outpoint, |coin| coin.outpoint) {
            Ok(index) => Ok(available[index]),
            Err(_) => Err(Error::CoinUnavailable { outpoint: outpoint.to_string() }),
        };
        self.options.coins.as_ref().map(|coins| coins.iter().map(find).collect()).transpose()
    }
}

pub(crate) fn checked_total(mut amounts: impl Iterator<Item = Amount>) -> Result<Amount> {
    let total = amounts.try_fold(Amount::ZERO, Amount::checked_add);
    total.filter(|total| *total <= Amount::MAX_MONEY).ok_or(Error::AmountOverflow)
}
