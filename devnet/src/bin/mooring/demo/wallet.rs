//! Alice receives bitcoin in the wallet canister and pays Bob, and a reorganisation undoes her payments for a while.

use super::stage::{Contract, Stage};
use anyhow::{Context, Result, ensure};
use bitcoin::{Address, Amount, Txid};
use mooring_devnet::{identity, throwaway_address};
use serde::Deserialize;

/// The kind of address, how it is signed for, what it receives, and what it pays.
const ACCOUNTS: [(&str, &str, u64, u64); 2] =
    [("P2wpkh", "ECDSA", 100_000_000, 30_000_000), ("P2tr", "Schnorr", 50_000_000, 20_000_000)];

#[derive(Deserialize)]
struct Balance {
    total: u64,
}

#[derive(Deserialize)]
struct Payment {
    txid: Option<Txid>,
    fee: u64,
}

pub fn tell(stage: &Stage) -> Result<()> {
    let (devnet, node, bob) = (stage.devnet, stage.devnet.node(), throwaway_address());
    let wallet = stage.install(r#"(record { network = variant { regtest }; key_name = "key_1" })"#)?;
    wallet.call::<()>("owner", "allow", &format!(r#"(principal "{}")"#, identity("alice")))?;

    stage.scene("Installed the wallet canister, and funded Alice's two addresses");
    for (kind, _, deposit, _) in ACCOUNTS {
        let address = address(stage, &wallet, kind)?;
        let descriptor: String = wallet.call("alice", "descriptor", &format!("(variant {{ {kind} }})"))?;
        let [derived]: [String; 1] = node.call("deriveaddresses", descriptor.into())?;
        stage.check(&format!("{} address", kind.to_uppercase()), address.to_string(), derived)?;
        devnet.fund(address, Amount::from_sat(deposit))?;
    }
    check_balances(stage, &wallet, &bob)?;

    let mut payments = vec![];
    for (kind, scheme, _, amount) in ACCOUNTS {
        stage.scene(format_args!("Alice pays Bob from {}, signed with threshold {scheme}", kind.to_uppercase()));
        let to = format!(r#"vec {{ record {{ address = "{bob}"; amount = {amount} }} }}"#);
        let transfer = format!(r#"("pay with {scheme}", record {{ from = variant {{ {kind} }}; to = {to} }})"#);
        let payment: Payment = wallet.call("alice", "send", &transfer)?;
        let txid = payment.txid.context("the payment was not signed")?;
        let tx = devnet.wait_for_transaction(txid)?;
        let in_mempool = node.mempool()?.into_iter().find(|id| *id == tx.compute_txid());
        stage.check("in bitcoind's mempool", txid, in_mempool.context("the payment is not in the mempool")?)?;
        let paid = tx.output.iter().filter(|out| out.script_pubkey == bob.script_pubkey()).map(|out| out.value).sum();
        stage.check_amount("to Bob", amount, paid)?;
        stage.check_amount("fee", payment.fee, node.mempool_fee(txid)?)?;
        payments.push(txid);
    }
    let expect_confirmations = |count| {
        let all_have = payments.iter().map(|&txid| node.confirmations(txid)).collect::<Result<Vec<_>, _>>()?;
        ensure!(
            all_have.iter().all(|has| *has == Some(count)),
            "the payments have {all_have:?} confirmations, not {count}"
        );
        check_balances(stage, &wallet, &bob)
    };

    stage.scene("Mined both payments");
    devnet.mine(1)?;
    expect_confirmations(1)?;

    stage.scene("Reorganised that block away: the payments are back in the mempool, and the balances follow");
    devnet.reorg(1)?;
    expect_confirmations(0)?;

    stage.scene("Mined them again");
    devnet.mine(1)?;
    expect_confirmations(1)
}

fn address(stage: &Stage, wallet: &Contract, kind: &str) -> Result<Address> {
    Ok(stage.devnet.address(wallet.call::<String>("alice", "address", &format!("(variant {{ {kind} }})"))?)?)
}

fn check_balances(stage: &Stage, wallet: &Contract, bob: &Address) -> Result<()> {
    let node = stage.devnet.node();
    stage.check_tip()?;
    for (kind, ..) in ACCOUNTS {
        let balance: Balance = wallet.call("alice", "balance", &format!("(variant {{ {kind} }})"))?;
        let what = format!("Alice's {} balance", kind.to_uppercase());
        stage.check_amount(&what, balance.total, node.balance(&address(stage, wallet, kind)?)?)?;
    }
    stage.check_amount("Bob's balance", stage.devnet.balance(bob)?.to_sat(), node.balance(bob)?)
}
