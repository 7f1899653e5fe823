//! `mooring demo`: each example contract's story, on a devnet of its own.

mod escrow;
mod payroll;
mod stage;
mod wallet;

use crate::report::Report;
use anyhow::{Context, Result};
use clap::ValueEnum;
use mooring_devnet::Devnet;
use serde_json::json;
use stage::Stage;

#[derive(Clone, Copy, ValueEnum)]
pub enum Story {
    /// Receive, spend with threshold ECDSA and Schnorr, and follow a reorganisation
    Wallet,
    /// Release one deal, divide another by ruling, and refund a third at its deadline
    Escrow,
    /// Pay a roster by timer, run short, and catch up
    Payroll,
}

pub fn play(only: Option<Story>, as_json: bool) -> Result<Report> {
    let mut checks = vec![];
    for story in only.as_ref().map_or(Story::value_variants(), std::slice::from_ref) {
        let (name, tell): (_, fn(&Stage) -> Result<()>) = match story {
            Story::Wallet => ("wallet", wallet::tell),
            Story::Escrow => ("escrow", escrow::tell),
            Story::Payroll => ("payroll", payroll::tell),
        };
        let devnet = Devnet::start()?;
        let stage = Stage::new(&devnet, name, !as_json);
        stage.scene("Started bitcoind, the adapter, the replica, the relay and the Bitcoin canister");
        stage.check_tip().and_then(|()| tell(&stage)).with_context(|| format!("the {name} story failed"))?;
        checks.extend(stage.into_checks());
    }
    Ok(Report::new("\nEvery figure agrees with bitcoind.", json!({ "checks": checks })))
}
