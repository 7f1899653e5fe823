//! The devnet library: each operation, and what it says when a link is broken.

use mooring_devnet::bitcoin::{Amount, FeeRate, Txid, hashes::Hash};
use mooring_devnet::ic_btc_interface::{Config, Fees, GetCurrentFeePercentilesRequest, NetworkInRequest};
use mooring_devnet::{Canister, Devnet, Error, Link, Module, pocket_ic_builder, throwaway_address};
use mooring_sdk::{Network, Payment};
use std::time::Duration;

/// For waits that are meant to fail.
const SHORT: Duration = Duration::from_millis(300);

fn funded_hello(devnet: &Devnet) -> Result<Canister<'_>, Error> {
    let hello = devnet.deploy("hello", (Network::Regtest, "key_1"))?;
    let address = || Ok(hello.query::<mooring_sdk::Result<String>>("address", ())?.ok());
    devnet.fund(devnet.wait_for("the address", address)?, Amount::ONE_BTC)?;
    Ok(hello)
}

fn send(hello: Canister) -> Result<Txid, Error> {
    let payment: mooring_sdk::Result<Payment> =
        hello.update("send", ("key", throwaway_address().to_string(), 5_000u64))?;
    Ok(payment.unwrap().txid.unwrap().parse().unwrap())
}

/// The link that a failing wait blames, and the wait's message.
fn blame(devnet: &mut Devnet) -> (Option<Link>, String) {
    let usual = devnet.set_patience(SHORT);
    let error = devnet.sync().unwrap_err();
    devnet.set_patience(usual);
    let Error::Timeout { status, .. } = &error else { panic!("{error}") };
    (status.behind, error.to_string())
}

#[test]
fn balances_follow_funding_and_reorganisations() -> Result<(), Error> {
    let (devnet, address) = (Devnet::builder().stability_threshold(6).start()?, throwaway_address());
    let agreed = || {
        assert_eq!(devnet.balance(&address)?, devnet.node().balance(&address)?);
        devnet.balance(&address).map(Amount::to_sat)
    };
    let kept = devnet.fund(&address, Amount::from_sat(1_000))?;
    let lost = devnet.fund(address.to_string(), Amount::from_sat(20_000))?;
    assert_eq!(agreed()?, 21_000);
    devnet.reorg_double_spending(2, lost)?;
    assert_eq!((agreed()?, devnet.node().mempool()?), (0, vec![kept]));
    devnet.mine(10)?;
    assert_eq!(agreed()?, 1_000);
    let config: Config = devnet.bitcoin_canister().query("get_config", ())?;
    assert_eq!((config.stability_threshold, config.fees), (6, Fees::mainnet()));
    Ok(())
}

#[test]
fn filled_blocks_set_the_fee_percentiles_and_leave_the_mempool_alone() -> Result<(), Error> {
    let devnet = Devnet::builder().fees(Fees::default()).start()?;
    let waiting = devnet.node().pay(&throwaway_address(), Amount::ONE_BTC)?;
    devnet.fill_blocks(2, FeeRate::from_sat_per_vb(50).unwrap())?;
    let request = GetCurrentFeePercentilesRequest { network: NetworkInRequest::regtest };
    let percentiles: Vec<u64> = devnet.bitcoin_canister().update("bitcoin_get_current_fee_percentiles", (request,))?;
    assert_eq!((percentiles[50], devnet.node().mempool()?), (50_000, vec![waiting]));
    Ok(())
}

#[test]
fn it_runs_on_the_users_instance_with_the_users_module_and_exact_time() -> Result<(), Error> {
    let ic = pocket_ic_builder()?.with_system_subnet().build();
    let (instance, module) = (ic.instance_id(), Module::bundled("mooring-bitcoin-canister")?);
    let devnet = Devnet::builder().pocket_ic(ic).bitcoin_canister(module).start()?;
    assert_eq!(devnet.ic().instance_id(), instance);
    let seconds = || devnet.ic().get_time().as_nanos_since_unix_epoch() as f64 / 1e9;
    let before = seconds();
    devnet.advance_time(Duration::from_secs(86_400));
    assert_eq!((seconds() - before).round(), 86_400.0);
    devnet.mine(1)?;
    assert_eq!(devnet.status().canister.tip, Some((112, devnet.node().tip()?)));
    Ok(())
}

#[test]
fn a_failed_wait_names_the_link_that_is_behind() -> Result<(), Error> {
    let mut devnet = Devnet::start()?;
    assert_eq!(devnet.status().behind, None);

    devnet.cut_off_node()?;
    devnet.mine(1)?;
    let (link, message) = blame(&mut devnet);
    assert_eq!(link, Some(Link::Node));
    assert!(
        ["node is behind", "height 112", "height 111", "cut off"].iter().all(|part| message.contains(part)),
        "{message}"
    );
    devnet.stop_node()?;
    assert_eq!(blame(&mut devnet).0, Some(Link::Node));
    devnet.restore_node()?;

    for break_adapter in [Devnet::cut_off_adapter, Devnet::stop_adapter] {
        break_adapter(&devnet, 0)?;
        devnet.mine(1)?;
        assert_eq!(blame(&mut devnet).0, Some(Link::Adapter));
        devnet.restore_adapter(0)?;
    }

    for (id, link) in [(devnet.relay().id(), Link::Relay), (devnet.bitcoin_canister().id(), Link::Canister)] {
        devnet.canister(id).stop()?;
        let tip = devnet.node().mine(1)?[0];
        let has_header = || Ok(devnet.status().adapters[0].height == Some(devnet.node().height()?));
        devnet.wait_until("the adapter's header", has_header)?;
        assert_eq!(blame(&mut devnet).0, Some(link));
        devnet.canister(id).start()?;
        devnet.sync()?;
        assert_eq!(devnet.status().canister.tip.map(|(_, hash)| hash), Some(tip));
    }
    Ok(())
}

#[test]
fn one_adapter_in_three_is_enough() -> Result<(), Error> {
    let (devnet, address) = (Devnet::builder().adapters(3).seed(7).start()?, throwaway_address());
    devnet.stop_adapter(0)?;
    devnet.cut_off_adapter(1)?;
    devnet.fund(&address, Amount::ONE_BTC)?;
    assert_eq!(devnet.balance(&address)?, Amount::ONE_BTC);
    assert!(matches!(devnet.stop_adapter(3), Err(Error::NoSuchAdapter { index: 3, count: 3 })));
    Ok(())
}

#[test]
fn a_transaction_waits_in_the_relay_for_an_adapter() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let hello = funded_hello(&devnet)?;
    devnet.stop_adapter(0)?;
    let txid = send(hello)?;
    assert_eq!((devnet.node().mempool()?, devnet.status().relay.transactions_waiting), (vec![], 1));
    devnet.restore_adapter(0)?;
    assert_eq!(devnet.wait_for_transaction(txid)?.compute_txid(), txid);
    Ok(())
}

#[test]
fn a_transaction_that_never_arrives_comes_with_the_reason() -> Result<(), Error> {
    let mut devnet = Devnet::start()?;
    let hello = funded_hello(&devnet)?.id();
    // The IC does not see the deposit vanish.
    let deposit = devnet.node().block(devnet.node().tip()?)?.txdata[1].compute_txid();
    devnet.cut_off_node()?;
    devnet.reorg_double_spending(1, deposit)?;
    let txid = send(devnet.canister(hello))?;
    let error = devnet.wait_for_transaction(txid).unwrap_err();
    assert!(matches!(&error, Error::TransactionRefused { reason, .. } if reason.contains("missing")), "{error}");

    devnet.set_patience(SHORT);
    let error = devnet.wait_for_transaction(Txid::all_zeros()).unwrap_err().to_string();
    assert!(error.contains("no canister has sent"), "{error}");
    Ok(())
}

#[test]
fn mistakes_are_named() -> Result<(), Error> {
    let devnet = Devnet::start()?;
    let message = |error: Option<Error>| error.expect("an error").to_string();
    assert!(message(devnet.deploy("helo", ()).err()).contains("hello"));
    assert!(message(devnet.deploy("hello", ()).err()).contains("install"));
    assert!(message(devnet.install(&Module::from(b"not wasm".to_vec()), ()).err()).contains("install"));
    assert!(message(devnet.fund("1CHE5JRfc5mr8ZtVUP7nnsS5HC4bWcXoc6", Amount::ONE_BTC).err()).contains("regtest"));
    assert!(message(devnet.bitcoin_canister().query::<String>("get_config", ()).err()).contains("get_config"));
    assert!(message(Devnet::builder().adapters(0).start().err()).contains("from 1 to 64"));
    Ok(())
}
