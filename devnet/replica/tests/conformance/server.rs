//! The server in a process: instances side by side, stopping, and what it refuses.

use crate::support::*;
use mooring_replica::{Server, StartError};
use pocket_ic::{
    ErrorCode::CanisterRejectedMessage,
    PocketIcBuilder, PocketIcState, RejectCode,
    common::rest::{IcpFeatures, IcpFeaturesConfig},
};
use std::{net::TcpListener, thread};

#[test]
fn instances_run_side_by_side_and_share_nothing() {
    thread::scope(|scope| {
        for bumps in 1..=8 {
            scope.spawn(move || {
                let ic = application();
                let canister = probe(&ic);
                (0..bumps).for_each(|_| drop(canister.update("bump", [])));
                assert_eq!(canister.counts(), [bumps; 3]);
            });
        }
    });
}

#[test]
fn a_deleted_instance_is_gone() {
    let ic = application();
    let (instance, canister) = (ic.instance_id(), ic.create_canister());
    assert!(SERVER.usage(instance, canister).is_some());
    drop(ic);
    assert_eq!(SERVER.usage(instance, canister), None);
}

#[test]
fn dropping_the_server_stops_its_instances() {
    let server = Server::start().unwrap();
    assert_eq!(server.url().host_str(), Some("127.0.0.1"));
    let ic =
        PocketIcBuilder::new().with_server_url(server.url()).with_application_subnet().with_auto_progress().build();
    ic.tick();
    drop(server);
    assert_panics(|| ic.tick(), "HTTP failure");
}

#[test]
fn a_taken_port_or_an_unusable_cache_is_an_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let result = Server::builder().port(taken.local_addr().unwrap().port()).start();
    assert!(matches!(result, Err(StartError::Listen { .. })));
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(matches!(Server::builder().cache_dir(file.path()).start(), Err(StartError::CacheDir { .. })));
}

#[test]
fn options_that_it_lacks_are_refused_by_name() {
    let nobody = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = nobody.local_addr().unwrap();
    let features = IcpFeatures { bitcoin: Some(IcpFeaturesConfig::DefaultConfig), ..Default::default() };
    let empty = tempfile::tempdir().unwrap();
    for (options, name) in [
        (builder().with_bitcoind_addr(address), "does not support `with_bitcoind_addr`"),
        (builder().with_dogecoind_addrs(vec![address]), "with_dogecoind_addrs"),
        (builder().with_icp_features(features), "with_icp_features"),
        (builder().with_state(PocketIcState::new()), "with_state"),
        (builder().with_nns_state(empty.path().into()), "with_nns_state"),
    ] {
        assert_panics(|| options.with_application_subnet().build(), name);
    }
}

#[test]
fn routes_and_methods_that_it_lacks_are_refused_by_name() {
    let mut ic = application();
    let (canister, subnet) = (probe(&ic), ic.topology().get_app_subnets()[0]);
    assert_panics(|| ic.get_canister_http(), "does not support HTTPS outcalls");
    assert_panics(|| ic.delete_subnet(subnet), "does not support `delete_subnet`");
    assert_panics(|| ic.get_subnet_metrics(subnet), "get_subnet_metrics");
    assert!(ic.verify_canister_signature(vec![], vec![], vec![], vec![]).unwrap_err().contains("does not support"));
    assert_rejected(ic.take_canister_snapshot(canister.id, None, None), CanisterRejectedMessage, "canister snapshots");
    for method in ["http_request", "vetkd_public_key", "bitcoin_get_utxos", "node_metrics_history"] {
        let text = format!("does not support the management canister's `{method}`");
        assert_relayed(canister.update("call", Call::new(MANAGEMENT, method, [])), RejectCode::CanisterReject, &text);
    }
    assert_panics(|| ic.make_live(None), "does not support the HTTP gateway");
}
