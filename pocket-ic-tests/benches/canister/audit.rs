//! Compares the canister's answers with the chain's own ledger.

use anyhow::{Result, ensure};
use bitcoin::{Address, Script, Txid, hashes::Hash};
use ic_btc_interface::GetUtxosResponse;
use std::collections::BTreeMap;

use crate::wire::{BalanceRequest, Filter, Network, UtxosRequest};
use crate::{chain::Chain, rig::Rig};

const SAMPLED_COINS: usize = 60;

fn address(script: &Script) -> Result<String> {
    Ok(Address::from_script(script, bitcoin::Network::Regtest)?.to_string())
}

pub fn page(rig: &mut Rig, script: &Script, filter: Option<Filter>) -> Result<GetUtxosResponse> {
    rig.call("bitcoin_get_utxos", UtxosRequest { network: Network::regtest, address: address(script)?, filter })
}

pub fn balance(rig: &mut Rig, script: &Script, min_confirmations: Option<u32>) -> Result<u64> {
    rig.call(
        "bitcoin_get_balance",
        BalanceRequest { network: Network::regtest, address: address(script)?, min_confirmations },
    )
}

pub fn all_pages(rig: &mut Rig, script: &Script, confirmations: Option<u32>) -> Result<GetUtxosResponse> {
    let mut all = page(rig, script, confirmations.map(Filter::min_confirmations))?;
    while let Some(token) = all.next_page.take() {
        let next = page(rig, script, Some(Filter::page(token)))?;
        ensure!(next.tip_block_hash == all.tip_block_hash, "the tip changed between pages");
        all.utxos.extend(next.utxos);
        all.next_page = next.next_page;
    }
    Ok(all)
}

/// Checks the probes and a spread of other addresses, at each given depth.
pub fn check(rig: &mut Rig, chain: &Chain, depths: &[Option<u32>]) -> Result<()> {
    let spread = chain.coins.iter().step_by(chain.coins.len() / SAMPLED_COINS);
    let newest = chain.coins.iter().rev().step_by(499).take(SAMPLED_COINS);
    let sampled = spread.chain(newest).map(|coin| &coin.output.script_pubkey);
    let mut coins: BTreeMap<_, _> =
        sampled.chain(&chain.probes).filter(|script| address(script).is_ok()).map(|script| (script, vec![])).collect();
    for coin in &chain.coins {
        coins.entry(&coin.output.script_pubkey).and_modify(|list| list.push(coin));
    }
    for (script, coins) in coins {
        for &depth in depths {
            let case = format!("{} at height {}, confirmations {depth:?}", address(script)?, chain.height());
            let tip = chain.height() + 1 - depth.unwrap_or(1);
            let mut want: Vec<_> = coins
                .iter()
                .filter(|coin| coin.height <= tip && coin.spent_at.is_none_or(|at| at > tip))
                .map(|coin| (coin.height, coin.outpoint.txid, coin.outpoint.vout, coin.output.value.to_sat()))
                .collect();
            let answer = all_pages(rig, script, depth)?;
            let tip_hash = chain.blocks[tip as usize].hash;
            ensure!(
                answer.tip_height == tip && answer.tip_block_hash[..] == tip_hash,
                "wrong tip {}: {case}",
                answer.tip_height
            );
            ensure!(answer.utxos.is_sorted_by(|a, b| a.height >= b.height), "not in descending height: {case}");
            let mut got: Vec<_> = answer
                .utxos
                .into_iter()
                .map(|u| (u.height, Txid::from_byte_array(u.outpoint.txid.into()), u.outpoint.vout, u.value))
                .collect();
            want.sort();
            got.sort();
            let (extra, missing) = (first_absent(&got, &want), first_absent(&want, &got));
            ensure!(
                got == want,
                "{} UTXOs for {}, extra {extra:?}, missing {missing:?}: {case}",
                got.len(),
                want.len()
            );
            ensure!(
                balance(rig, script, depth)? == want.iter().map(|utxo| utxo.3).sum::<u64>(),
                "wrong balance: {case}"
            );
        }
    }
    Ok(())
}

fn first_absent<'a, T: Ord>(items: &'a [T], sorted: &[T]) -> Option<&'a T> {
    items.iter().find(|item| sorted.binary_search(item).is_err())
}
