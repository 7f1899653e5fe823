//! Each operation against a real node.

use mooring_bitcoind::bitcoin::Amount;
use mooring_bitcoind::{Bitcoind, Error, throwaway_address};
use std::net::TcpStream;

#[test]
fn payments_follow_mining_reorganisations_and_double_spends() -> Result<(), Error> {
    let (node, address) = (Bitcoind::regtest()?, throwaway_address());
    let [small, large] = [Amount::from_sat(1234), Amount::from_int_btc(20)];
    let [kept, lost] = [node.pay(&address, small)?, node.pay(&address, large)?];
    assert_eq!((node.height()?, node.confirmations(kept)?), (111, Some(0)));
    node.mine(12)?;
    assert_eq!((node.balance(&address)?, node.confirmations(kept)?), (small + large, Some(12)));

    assert_eq!(node.reorg_with(12, &[node.double_spend(lost)?])?.len(), 13);
    assert_eq!((node.balance(&address)?, node.mempool()?), (Amount::ZERO, vec![kept]));
    assert_eq!(node.confirmations(lost)?, None);
    node.mine(1)?;
    assert_eq!((node.height()?, node.balance(&address)?), (125, small));
    Ok(())
}

#[test]
fn the_faucet_pays_after_its_own_coins_are_reorganised_away() -> Result<(), Error> {
    let (node, address) = (Bitcoind::regtest()?, throwaway_address());
    node.open_faucet()?;
    node.reorg(1)?;
    node.pay(&address, Amount::from_int_btc(300))?;
    node.mine(1)?;
    assert_eq!(node.balance(&address)?, Amount::from_int_btc(300));
    assert!(matches!(node.pay(&address, Amount::MAX), Err(Error::FaucetShort { .. })));
    assert!(matches!(node.reorg(0), Err(Error::ReorgDepth { .. })));
    assert!(matches!(node.reorg(500), Err(Error::ReorgDepth { .. })));
    Ok(())
}

#[test]
fn a_node_keeps_its_chain_and_port_across_a_restart_and_leaves_nothing_behind() -> Result<(), Error> {
    let node = Bitcoind::regtest()?;
    let tip = node.mine(3)?[2];
    node.stop()?;
    assert!(matches!(node.height(), Err(Error::NoAnswer { .. })));
    node.restart()?;
    assert_eq!(node.tip()?, tip);

    let (port, dir) = (node.p2p_addr(), node.datadir().to_owned());
    assert!(TcpStream::connect(port).is_ok());
    drop(node);
    assert!(!dir.exists());
    Ok(())
}

#[test]
fn a_bad_option_is_named() {
    let error = Bitcoind::builder().arg("-no-such-option").start().unwrap_err().to_string();
    assert!(error.contains("ended while starting") && error.contains("no-such-option"), "{error}");
}
