//! Dividing value among outputs.

use bitcoin::script::PushBytes;
use bitcoin::{Amount, ScriptBuf, TxOut};

use super::Order;
use crate::{Error, Result};

pub(super) fn output(script: &ScriptBuf, satoshis: u64) -> TxOut {
    TxOut { value: Amount::from_sat(satoshis), script_pubkey: script.clone() }
}

pub(super) fn dust_limit(script: &ScriptBuf) -> u64 {
    script.minimal_non_dust().to_sat()
}

pub(super) fn check_dust(recipient: usize, script: &ScriptBuf, amount: u64) -> Result<()> {
    let minimum = dust_limit(script);
    if amount < minimum { Err(Error::Dust { recipient: recipient as u32, amount, minimum }) } else { Ok(()) }
}

pub(super) fn data(order: &Order) -> Option<TxOut> {
    let bytes = <&PushBytes>::try_from(order.options.data.as_deref()?).expect("the length was checked");
    Some(output(&ScriptBuf::new_op_return(bytes), 0))
}

/// The fixed amounts, less `fee` in equal parts. The first recipients pay the odd satoshis.
pub(super) fn fixed(order: &Order, fee: u64) -> Result<Vec<TxOut>> {
    let count = order.amounts.len() as u64;
    let pay = |(recipient, (script, amount)): (usize, &(ScriptBuf, Amount))| {
        let part = fee / count + u64::from((recipient as u64) < fee % count);
        let amount = amount.to_sat().saturating_sub(part);
        check_dust(recipient, script, amount).map(|()| output(script, amount))
    };
    order.amounts.iter().enumerate().map(pay).collect()
}

/// `total` in proportion to `shares`, which are not all zero.
pub(super) fn divide(total: u64, shares: &[u64]) -> Vec<u64> {
    let whole: u128 = shares.iter().copied().map(u128::from).sum();
    let mut parts: Vec<u64> =
        shares.iter().map(|&share| (u128::from(total) * u128::from(share) / whole) as u64).collect();
    if let Some(largest) = (0..shares.len()).rev().max_by_key(|&holder| shares[holder]) {
        parts[largest] += total - parts.iter().sum::<u64>();
    }
    parts
}
