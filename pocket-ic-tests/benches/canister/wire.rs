//! Arguments with only the fields and cases that are used. A canister pays for decoding an argument's type as well, so
//! these are the types that the baseline was measured with.

#![allow(non_camel_case_types, reason = "variants are spelled as on the wire")]

use candid::{CandidType, Nat};
use serde_bytes::ByteBuf;

#[derive(CandidType)]
pub enum Network {
    #[expect(dead_code, reason = "it is part of the type")]
    mainnet,
    regtest,
}

#[derive(CandidType)]
pub struct Settings {
    stability_threshold: Option<Nat>,
    network: Option<Network>,
}

impl Settings {
    pub fn with_threshold(delta: u32) -> Self {
        Self { stability_threshold: Some(delta.into()), network: Some(Network::regtest) }
    }
}

#[derive(CandidType)]
pub enum CanisterArg {
    init(Settings),
    upgrade(Option<Settings>),
}

#[derive(CandidType)]
pub enum Filter {
    min_confirmations(u32),
    page(ByteBuf),
}

#[derive(CandidType)]
pub struct UtxosRequest {
    pub network: Network,
    pub address: String,
    pub filter: Option<Filter>,
}

#[derive(CandidType)]
pub struct BalanceRequest {
    pub network: Network,
    pub address: String,
    pub min_confirmations: Option<u32>,
}

#[derive(CandidType)]
pub struct PercentilesRequest {
    pub network: Network,
}
