//! The canister under measurement, on the embedded replica.

use anyhow::{Context, Result, anyhow, bail, ensure};
use candid::{CandidType, Principal};
use mooring_devnet::{Module, embedded_replica};
use mooring_replica::{Server, Usage};
use pocket_ic::{PocketIc, PocketIcBuilder, RejectResponse, Time, common::rest::RawEffectivePrincipal};
use serde::de::DeserializeOwned;

use crate::chain::{CLOCK_START, Chain};
use crate::source::Source;
use crate::wire::{CanisterArg, Settings};

/// A phase ends after so many empty polls with no round that executes more than this.
const QUIET_POLLS: u32 = 2;
const QUIET_ROUND: u64 = 5_000_000;
/// A canister that takes in nothing for so long has stalled.
const MAX_ROUNDS_PER_BLOCK: u64 = 1_000;
const ROUNDS_TO_STOP: usize = 300;
const CYCLES: u128 = 1 << 100;

pub struct Rig {
    server: &'static Server,
    ic: PocketIc,
    module: Module,
    id: Principal,
    source: Source,
    /// The height of the chain at the end of the last run.
    height: u32,
    /// Since the install.
    pub seconds: u64,
    pub dearest_request: u64,
}

impl Rig {
    pub fn install(module: Module, stability_threshold: u32) -> Result<Self> {
        let server =
            embedded_replica()?.context("only the embedded replica counts instructions: unset POCKET_IC_BIN")?;
        let ic = PocketIcBuilder::new().with_application_subnet().with_server_url(server.url()).build();
        ic.set_time(time_after(0));
        let [source, id] = [(); 2].map(|()| ic.create_canister());
        for canister in [source, id] {
            ic.add_cycles(canister, CYCLES);
        }
        let source = Source::install(&ic, source)?;
        // Naming the source in the settings would shift the heap, and so the pages that a request touches.
        ensure!(server.set_stand_in(ic.instance_id(), "bitcoin_get_successors", source.id), "the instance is gone");
        let argument = candid::encode_one(CanisterArg::init(Settings::with_threshold(stability_threshold)))?;
        ic.reinstall_canister(id, module.bytes().to_vec(), argument, None).map_err(rejected("the install"))?;
        Ok(Self { server, ic, module, id, source, height: 0, seconds: 0, dearest_request: 0 })
    }

    pub fn usage(&self) -> Usage {
        self.server.usage(self.ic.instance_id(), self.id).expect("the canister exists")
    }

    pub fn call<R: CandidType + DeserializeOwned>(&mut self, method: &str, argument: impl CandidType) -> Result<R> {
        let before = self.usage().charged;
        let reply = self.ic.update_call(self.id, Principal::anonymous(), method, candid::encode_one(argument)?);
        self.dearest_request = self.dearest_request.max(self.usage().charged - before);
        Ok(candid::decode_one(&reply.map_err(rejected(method))?)?)
    }

    /// Runs rounds until the canister holds every block and has no work left.
    pub fn sync(&mut self, chain: &Chain) -> Result<()> {
        self.run(chain, 0)
    }

    /// Like [`Self::sync`], but for at least `seconds`.
    pub fn run(&mut self, chain: &Chain, seconds: u64) -> Result<()> {
        let (end, mut executed) = (self.seconds + seconds, self.usage().executed);
        let new_blocks = chain.height() - std::mem::replace(&mut self.height, chain.height());
        self.source.empty_polls = 0;
        self.source.serve(&self.ic, chain)?;
        for _ in 0..seconds + MAX_ROUNDS_PER_BLOCK * (u64::from(new_blocks) + 1) {
            self.round(chain)?;
            let before = std::mem::replace(&mut executed, self.usage().executed);
            if executed - before > QUIET_ROUND {
                self.source.empty_polls = 0;
            } else if self.source.empty_polls >= QUIET_POLLS && self.seconds >= end {
                return Ok(());
            }
        }
        let logs = self.ic.fetch_canister_logs(self.id, Principal::anonymous()).unwrap_or_default();
        let last = logs.last().map(|record| String::from_utf8_lossy(&record.content));
        bail!("the canister never settled at height {}; its last log line is {last:?}", chain.height())
    }

    /// Stops the canister, upgrades it and starts it again.
    pub fn upgrade(&mut self, chain: &Chain) -> Result<()> {
        #[derive(CandidType)]
        struct CanisterIdRecord {
            canister_id: Principal,
        }
        let stop = self.ic.submit_call_with_effective_principal(
            Principal::management_canister(),
            RawEffectivePrincipal::CanisterId(self.id.as_slice().to_vec()),
            Principal::anonymous(),
            "stop_canister",
            candid::encode_one(CanisterIdRecord { canister_id: self.id })?,
        );
        let (stop, mut rounds) = (stop.map_err(rejected("the stop"))?, 0..ROUNDS_TO_STOP);
        while self.ic.ingress_status(stop.clone()).transpose().map_err(rejected("the stop"))?.is_none() {
            ensure!(rounds.next().is_some(), "the canister does not stop");
            self.round(chain)?;
        }
        let (module, argument) = (self.module.bytes().to_vec(), candid::encode_one(CanisterArg::upgrade(None))?);
        self.ic.upgrade_canister(self.id, module, argument, None).map_err(rejected("the upgrade"))?;
        self.ic.start_canister(self.id, None).map_err(rejected("the start"))
    }

    fn round(&mut self, chain: &Chain) -> Result<()> {
        self.seconds += 1;
        self.ic.set_time(time_after(self.seconds));
        self.ic.tick();
        self.source.serve(&self.ic, chain)
    }
}

/// Each round adds a nanosecond to the clock. A microsecond more in each second keeps one-second timers due all the same.
fn time_after(seconds: u64) -> Time {
    Time::from_nanos_since_unix_epoch((CLOCK_START + seconds) * 1_000_000_000 + seconds * 1_000)
}

fn rejected(what: &str) -> impl FnOnce(RejectResponse) -> anyhow::Error {
    move |reject| anyhow!("{what} was rejected: {}", reject.reject_message)
}
