//! The relay between the adapter and the Bitcoin canister.

use mooring_devnet::bitcoin::{
    Address, Amount, FeeRate, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness,
};
use mooring_devnet::candid::Principal;
use mooring_devnet::{Devnet, Error, identity, owner, throwaway_address};
use mooring_relay::{SendTransaction, SuccessorsRequest, SuccessorsResponse};

#[test]
fn only_named_principals_may_use_it() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let is_denied = |result: Result<(), Error>| result.unwrap_err().reject_message() == Some("Permission denied.");
    for stranger in [identity("mallory"), Principal::anonymous()] {
        let relay = devnet.relay().as_caller(stranger);
        assert!(is_denied(relay.update("post", (1u64, SuccessorsResponse::FollowUp(vec![].into())))));
        assert!(is_denied(relay.update("take_transactions", ())));
    }
    let relay = devnet.relay().as_caller(owner());
    assert!(is_denied(relay.update("bitcoin_get_successors", (SuccessorsRequest::FollowUp(0),))));
    let transaction = SendTransaction { transaction: vec![].into() };
    assert!(is_denied(relay.update("bitcoin_send_transaction_internal", (transaction,))));
    Ok(())
}

#[test]
fn a_block_of_nearly_four_megabytes_arrives_in_pages() -> Result<(), Error> {
    const OP_DROP: u8 = 0x75;
    const OP_TRUE: u8 = 0x51;
    const ITEMS: usize = 190;
    const INPUTS: usize = 39;
    let devnet = Devnet::start()?;
    let script = ScriptBuf::from([vec![OP_DROP; ITEMS], vec![OP_TRUE]].concat());
    let locked =
        TxOut { value: Amount::from_sat(10_000), script_pubkey: Address::p2wsh(&script, Network::Regtest).into() };
    let funding = devnet.node().pay_many(&vec![locked; INPUTS], FeeRate::BROADCAST_MIN)?;
    devnet.mine(1)?;

    let witness = Witness::from_slice(&[vec![vec![7; 520]; ITEMS], vec![script.to_bytes()]].concat());
    let spend =
        |vout| TxIn { previous_output: OutPoint::new(funding, vout), witness: witness.clone(), ..TxIn::default() };
    let (bob, value) = (throwaway_address(), Amount::from_sat(50_000));
    let huge = Transaction {
        input: (0..INPUTS as u32).map(spend).collect(),
        output: vec![TxOut { value, script_pubkey: bob.script_pubkey() }],
        ..devnet.node().transaction(funding)?
    };
    let block = devnet.node().mine_only(&[huge])?;
    assert!(devnet.node().block(block)?.total_size() > 3_800_000);
    devnet.sync()?;
    assert_eq!(devnet.balance(&bob)?, value);
    Ok(())
}
