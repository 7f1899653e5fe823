//! Subnets, and where canisters go.

use crate::support::*;
use candid::Principal;
use ic_management_canister_types::ProvisionalCreateCanisterWithCyclesArgs;
use pocket_ic::common::rest::{RawEffectivePrincipal, SubnetKind};

fn id(text: &str) -> Principal {
    Principal::from_text(text).unwrap()
}

#[test]
fn chosen_ids_land_on_their_mainnet_subnets() {
    let named = builder().with_nns_subnet().with_ii_subnet().with_bitcoin_subnet().with_fiduciary_subnet();
    let ic = named.with_sns_subnet().with_application_subnet().build();
    for (text, kind) in [
        ("g4xu7-jiaaa-aaaan-aaaaq-cai", SubnetKind::Bitcoin),
        ("ghsi2-tqaaa-aaaan-aaaca-cai", SubnetKind::Bitcoin),
        ("ryjl3-tyaaa-aaaaa-aaaba-cai", SubnetKind::NNS),
        ("rdmx6-jaaaa-aaaaa-aaadq-cai", SubnetKind::II),
        ("um5iw-rqaaa-aaaaq-qaaba-cai", SubnetKind::II),
        ("mqygn-kiaaa-aaaar-qaadq-cai", SubnetKind::Fiduciary),
        ("ybpmr-kqaaa-aaaaq-aaaaa-cai", SubnetKind::SNS),
        ("rimrc-piaaa-aaaao-aaljq-cai", SubnetKind::Application),
    ] {
        assert_eq!(ic.create_canister_with_id(None, None, id(text)), Ok(id(text)));
        let (topology, subnet) = (ic.topology(), ic.get_subnet(id(text)).unwrap());
        assert_eq!((topology.subnet_configs[&subnet].subnet_kind, topology.get_subnet(id(text))), (kind, Some(subnet)));
        assert!(ic.create_canister_with_id(None, None, id(text)).unwrap_err().contains("CanisterIdAlreadyExists"));
    }
    assert_eq!(ic.topology().get_app_subnets().len(), 2, "the last id brought its own subnet");
    assert_eq!(ic.create_canister(), id("lxzze-o7777-77777-aaaaa-cai"));
}

#[test]
fn a_chosen_id_needs_no_effective_principal() {
    let ic = builder().with_application_subnet().with_bitcoin_subnet().build();
    let chosen = id("g4xu7-jiaaa-aaaan-aaaaq-cai");
    let args = ProvisionalCreateCanisterWithCyclesArgs { specified_id: Some(chosen), ..Default::default() };
    let (method, arg) = ("provisional_create_canister_with_cycles", candid::encode_one(args).unwrap());
    ic.update_call_with_effective_principal(MANAGEMENT, RawEffectivePrincipal::None, ANYONE, method, arg).unwrap();
    assert_eq!(ic.get_subnet(chosen), ic.topology().get_bitcoin());
}

#[test]
fn allocation_skips_chosen_ids() {
    let ic = builder().with_nns_subnet().build();
    ic.create_canister_with_id(None, None, id("rwlgt-iiaaa-aaaaa-aaaaa-cai")).unwrap();
    assert_eq!(ic.create_canister(), id("rrkah-fqaaa-aaaaa-aaaaq-cai"));
}

#[test]
fn ids_and_topologies_that_cannot_work_say_why() {
    let ic = application();
    let create = |id| ic.create_canister_with_id(None, None, id);
    assert_panics(|| create(ANYONE), "should consist of 10 bytes");
    assert_panics(|| create(id("rwlgt-iiaaa-aaaaa-aaaaa-cai")), "belongs to the NNS or II subnet");
    assert_panics(|| create(id("nti35-np7aa-aaaaa-aaaaa-cai")), "not a mainnet canister ID");
    assert_panics(|| Canister { ic: &ic, id: STRANGER }.update("bump", []), "does not belong to any subnet");
    assert_panics(|| builder().build(), "at least one subnet");
}
