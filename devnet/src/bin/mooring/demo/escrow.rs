//! Three deals in the escrow canister: one released, one divided by the arbiter, and one refunded by its deadline.

use super::stage::{Contract, Stage};
use anyhow::{Context, Result};
use bitcoin::{Amount, Txid};
use mooring_devnet::{identity, throwaway_address};
use serde::Deserialize;
use std::time::Duration;

const PRICE: u64 = 10_000_000;
const DAY: u64 = 86_400;

#[derive(Deserialize)]
struct Deal {
    id: u64,
    address: String,
    descriptor: String,
    coins: Vec<Coin>,
    payouts: Vec<Payment>,
}

#[derive(Deserialize)]
struct Coin {
    amount: u64,
    confirmations: u32,
}

#[derive(Deserialize)]
struct Payment {
    txid: Option<Txid>,
    fee: u64,
    payouts: Vec<Payout>,
}

#[derive(Deserialize)]
struct Payout {
    address: String,
    amount: u64,
}

pub fn tell(stage: &Stage) -> Result<()> {
    let settings = r#"(record { network = variant { regtest }; key_name = "key_1"; confirmations = opt 2 })"#;
    let escrow = stage.install(settings)?;
    escrow.call::<()>("owner", "allow", &format!(r#"(principal "{}", true)"#, identity("buyer")))?;

    stage.scene("The buyer opens a deal and deposits too much. The escrow counts the confirmations by itself");
    let id = open_and_fund(stage, &escrow, PRICE + PRICE / 5)?;
    stage.scene("The buyer releases: the price goes to the seller, and the excess back");
    escrow.call::<Deal>("buyer", "release", &format!("({id})"))?;
    check_payout(stage, &escrow, id)?;

    stage.scene("A second deal");
    let id = open_and_fund(stage, &escrow, PRICE)?;
    stage.scene("The seller disputes, and the arbiter divides the price");
    escrow.call::<Deal>("seller", "dispute", &format!("({id})"))?;
    escrow.call::<Deal>("arbiter", "rule", &format!("({id}, {})", PRICE / 10 * 7))?;
    check_payout(stage, &escrow, id)?;

    stage.scene("A third deal");
    let id = open_and_fund(stage, &escrow, PRICE)?;
    stage.scene("Nobody calls, and the deadline passes: the timer refunds the buyer");
    stage.devnet.advance_time(Duration::from_secs(DAY));
    check_payout(stage, &escrow, id)
}

fn open_and_fund(stage: &Stage, escrow: &Contract, deposit: u64) -> Result<u64> {
    let (devnet, node) = (stage.devnet, stage.devnet.node());
    let (seller, arbiter, deadline) = (identity("seller"), identity("arbiter"), stage.now() + DAY);
    let (to_buyer, to_seller) = (throwaway_address(), throwaway_address());
    let terms = format!(
        r#"(record {{ seller = principal "{seller}"; arbiter = principal "{arbiter}"; price = {PRICE};
            buyer_address = "{to_buyer}"; seller_address = "{to_seller}";
            deadline = {deadline}; dispute_period = {DAY}; fallback_to_seller = 0 }})"#
    );
    let Deal { id, address, descriptor, .. } = escrow.call("buyer", "open", &terms)?;
    let [derived]: [String; 1] = node.call("deriveaddresses", descriptor.into())?;
    stage.check("the deal's address", &address, &derived)?;

    let funding = node.pay(&devnet.address(&address)?, Amount::from_sat(deposit))?;
    let mut seen = Coin { amount: 0, confirmations: 0 };
    for _ in 0..2 {
        devnet.mine(1)?;
        seen = stage.wait_for("a confirmation", || {
            Ok(read(escrow, id)?.coins.pop().filter(|coin| coin.confirmations > seen.confirmations))
        })?;
        stage.check("confirmations", seen.confirmations, node.confirmations(funding)?.context("it is gone")?)?;
    }
    stage.check_amount("deposited", seen.amount, node.balance(&devnet.address(address)?)?)?;
    Ok(id)
}

fn check_payout(stage: &Stage, escrow: &Contract, id: u64) -> Result<()> {
    let (devnet, node) = (stage.devnet, stage.devnet.node());
    let signed = || Ok(read(escrow, id)?.payouts.pop().and_then(|payment| Some((payment.txid?, payment))));
    let (txid, payment) = stage.wait_for("the payout", signed)?;
    stage.check("payout", txid, devnet.wait_for_transaction(txid)?.compute_txid())?;
    stage.check_amount("fee", payment.fee, node.mempool_fee(txid)?)?;
    devnet.mine(1)?;
    for (what, payout) in ["to the seller", "to the buyer"].into_iter().zip(payment.payouts) {
        stage.check_amount(what, payout.amount, node.balance(&devnet.address(payout.address)?)?)?;
    }
    Ok(())
}

fn read(escrow: &Contract, id: u64) -> Result<Deal> {
    escrow.call("seller", "deal", &format!("({id})"))
}
