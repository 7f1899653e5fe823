//! The buyer's way out when the canister is dead, and the seller's protection from it while it lives.

use bitcoin::{Amount, NetworkKind, PrivateKey, Transaction, consensus::encode::deserialize_hex};
use escrow::{Decision, HOUR, RECOVERY_MARGIN, State, Terms};
use mooring_devnet::Devnet;
use serde_json::{Value, json};

use super::deal::*;
use super::decided;
use crate::support::*;

const FEE: u64 = 1_000;

#[test]
fn with_the_canister_stopped_bitcoind_alone_recovers_the_coins_and_not_a_block_early() -> Outcome {
    let devnet = Devnet::start()?;
    let (node, canister) = (devnet.node(), install(&devnet, settings()));
    let deal = Deal::open(&devnet, canister, recoverable(&devnet));
    deal.fund(&[PRICE]);
    let status = deal.status();
    let blocks = u32::from(status.recovery_blocks.unwrap());
    assert!(u64::from(blocks - RECOVERY_MARGIN) * 600 >= 2 * (2 * HOUR + 600));
    canister.stop()?;
    devnet.cut_off_node()?;

    // The README's steps.
    let scan: Value = node.call("scantxoutset", json!(["start", [status.descriptor]]))?;
    let coin = &scan["unspents"][0];
    let inputs = json!([{ "txid": coin["txid"], "vout": coin["vout"], "sequence": blocks }]);
    let outputs = json!({ &deal.terms.buyer_address: Amount::from_sat(PRICE - FEE).to_btc() });
    let psbt: String = node.call("createpsbt", json!([inputs, outputs]))?;
    let secret = PrivateKey::new(recovery_key().secret_key(), NetworkKind::Test).to_wif();
    let descriptor = status.descriptor.split('#').next().unwrap().replace(&deal.terms.recovery_key.unwrap(), &secret);
    let signed: Value = node.call("descriptorprocesspsbt", json!([psbt, [descriptor]]))?;
    let recovery: Transaction = deserialize_hex(signed["hex"].as_str().unwrap()).unwrap();

    node.mine(blocks - 2)?;
    assert!(node.refusal(&recovery)?.unwrap().contains("non-BIP68-final"));
    assert!(node.mine_only(std::slice::from_ref(&recovery)).is_err(), "no miner can take it either");
    node.mine(1)?;
    node.send(&recovery)?;
    node.mine(1)?;
    assert_eq!(u64::from(node.height()? - blocks), coin["height"].as_u64().unwrap());
    let buyer = devnet.address(&deal.terms.buyer_address)?;
    assert_eq!([holds(&devnet, &buyer), holds(&devnet, &deal.address)], [PRICE - FEE, 0]);
    Ok(())
}

#[test]
fn however_fast_blocks_come_a_dispute_is_settled_before_the_recovery_path_opens() -> Outcome {
    let devnet = Devnet::start()?;
    let deal =
        Deal::open(&devnet, install(&devnet, settings()), Terms { dispute_period: 4 * HOUR, ..recoverable(&devnet) });
    let funding = deal.fund(&[PRICE]);
    let disputed = deal.call("seller", "dispute").unwrap();
    let last_safe_age = u32::from(disputed.recovery_blocks.unwrap()) - RECOVERY_MARGIN - 1;
    let wait_an_hour_at = |age| {
        deal.until("the blocks", |deal| deal.coins[0].confirmations == age);
        devnet.advance_time(std::time::Duration::from_secs(HOUR));
        deal.status().state
    };
    devnet.mine(last_safe_age - 1)?;
    assert_eq!(wait_an_hour_at(last_safe_age), disputed.state);
    devnet.mine(1)?;
    assert_eq!(wait_an_hour_at(last_safe_age + 1), decided(Decision::Fallback, PRICE / 4));

    let fee = deal.settle(0);
    assert!(matches!(disputed.state, State::Disputed { until } if now(&devnet) < until));
    assert!(devnet.node().confirmations(funding)? < disputed.recovery_blocks.map(u32::from));
    assert_eq!(deal.reconcile(), shared(PRICE / 4, PRICE / 4 * 3, fee));
    Ok(())
}
