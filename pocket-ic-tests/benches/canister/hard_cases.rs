//! Blocks built to be slow, and an address with very many coins.

use anyhow::{Result, ensure};
use bitcoin::{ScriptBuf, WPubkeyHash, hashes::Hash};
use std::iter;

use crate::{audit, chain::Chain, rig::Rig, table::Table};

/// About what fits in a block's weight.
const OUTPUTS_PER_BLOCK: usize = 30_000;
const INPUTS_PER_BLOCK: usize = 24_000;
const LARGEST_SCRIPTS_PER_BLOCK: usize = 99;
/// Bitcoin Core keeps no coin with a longer script.
const LARGEST_SCRIPT_BYTES: usize = 10_000;
const COINS_PER_PAGE: usize = 1_000;

/// Addresses that differ only in their last four bytes.
fn ground(number: u32) -> ScriptBuf {
    let mut hash = [0x5a; 20];
    hash[16..].copy_from_slice(&number.to_be_bytes());
    ScriptBuf::new_p2wpkh(&WPubkeyHash::from_byte_array(hash))
}

pub fn slow_blocks(table: &mut Table, rig: &mut Rig, chain: &mut Chain) -> Result<()> {
    let mut price = |name: &str, chain: &Chain| table.price(rig, &format!("slow block, {name}"), 1, |r| r.sync(chain));
    let coins = chain.mine_payment(iter::repeat_n(ground(0), OUTPUTS_PER_BLOCK));
    price("30000 outputs to one address", chain)?;
    chain.mine_sweep(coins.take(INPUTS_PER_BLOCK));
    price("24000 inputs from one address", chain)?;
    let coins = chain.mine_payment((1..).map(ground).take(OUTPUTS_PER_BLOCK));
    price("30000 ground addresses", chain)?;
    chain.mine_sweep(coins.take(INPUTS_PER_BLOCK));
    price("24000 inputs from ground addresses", chain)?;
    chain.mine_payment(iter::repeat_n(vec![0x51; LARGEST_SCRIPT_BYTES].into(), LARGEST_SCRIPTS_PER_BLOCK));
    price("99 scripts of 10000 bytes", chain)?;
    audit::check(rig, chain, &[None])
}

/// Prices an address with `coins` coins beside one with a thousand, while the newest are still unstable.
pub fn large_address(table: &mut Table, rig: &mut Rig, chain: &mut Chain, coins: usize) -> Result<()> {
    let (small, large) = (ground(u32::MAX - 1), ground(u32::MAX));
    let mut payees =
        iter::repeat_n(large.clone(), coins).chain(iter::repeat_n(small.clone(), COINS_PER_PAGE)).peekable();
    while payees.peek().is_some() {
        chain.mine_payment(payees.by_ref().take(OUTPUTS_PER_BLOCK));
    }
    rig.sync(chain)?;
    for (script, count) in [(small, COINS_PER_PAGE), (large, coins)] {
        let owned = chain.coins.iter().filter(|coin| coin.output.script_pubkey == script && coin.spent_at.is_none());
        let sum: u64 = owned.map(|coin| coin.output.value.to_sat()).sum();
        let name = format!("new address with {count} coins");
        let page = table.price(rig, &format!("get_utxos, {name}, first page"), 1, |r| audit::page(r, &script, None))?;
        let balance = table.price(rig, &format!("get_balance, {name}"), 1, |r| audit::balance(r, &script, None))?;
        ensure!(page.utxos.len() >= COINS_PER_PAGE && balance == sum, "wrong answers for the {name}");
    }
    Ok(())
}
