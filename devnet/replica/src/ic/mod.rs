//! The simulated Internet Computer: subnets, canisters, and the messages between them. It is deterministic, and knows
//! neither sockets nor the real clock.

mod canister;
mod history;
mod ingress;
mod management;
mod message;
mod query;
mod round;
mod topology;

pub use canister::Usage;
pub use ingress::Ingress;

use crate::{
    keys::KeyFees,
    reject::{Reject, unsupported},
    wasm::{Compiler, Sandbox},
};
use candid::Principal;
use canister::Canister;
use history::IngressHistory;
use management::Signer;
use message::Message;
use pocket_ic::common::rest::{IcpConfigFlag, IcpFeatures, IncompleteStateFlag, InitialTime, InstanceConfig};
use std::{collections::BTreeMap, sync::Arc};
use topology::Topology;

/// PocketIC's first moment, 2021-05-06 19:17:10 UTC, in nanoseconds.
const GENESIS: u64 = 1_620_328_630_000_000_000;

pub struct Ic {
    pub topology: Topology,
    pub history: IngressHistory,
    /// The canisters that get other canisters' calls to these methods of the management canister.
    pub stand_ins: BTreeMap<String, Principal>,
    canisters: BTreeMap<Principal, Canister>,
    env: Env,
    /// The time that was set, which canisters see from the next round on.
    clock: u64,
    /// What the next round delivers.
    in_transit: Vec<Message>,
    signer: Signer,
    random_draws: u64,
    compiler: Compiler,
}

/// What a canister is handed when it runs.
pub struct Env {
    /// The time of the latest round.
    time: u64,
    key_fees: Arc<KeyFees>,
    echo_logs: bool,
    outbox: Vec<Message>,
}

impl Ic {
    pub fn new(config: &InstanceConfig, compiler: Compiler, echo_logs: bool) -> Result<Self, String> {
        if let Some(option) = unsupported_option(config) {
            return Err(unsupported(option));
        }
        let start = match config.initial_time {
            Some(InitialTime::Timestamp(time)) => time.nanos_since_epoch,
            _ => GENESIS,
        };
        if start < GENESIS {
            return Err(format!(
                "The initial timestamp (unix timestamp in nanoseconds) must be no earlier than {GENESIS} (provided {start})."
            ));
        }
        let topology = Topology::new(&config.subnet_config_set, config.mainnet_nns_subnet_id == Some(true))?;
        // PocketIC spends a nanosecond on setting up.
        let time = start.saturating_add(1);
        Ok(Self {
            env: Env { time, key_fees: Arc::new(topology.key_fees()), echo_logs, outbox: vec![] },
            topology,
            stand_ins: BTreeMap::new(),
            history: IngressHistory::default(),
            canisters: BTreeMap::new(),
            clock: time,
            in_transit: vec![],
            signer: Signer::default(),
            random_draws: 0,
            compiler,
        })
    }

    pub fn time(&self) -> u64 {
        self.clock
    }

    pub fn set_time(&mut self, time: u64) -> Result<(), String> {
        if time < self.clock {
            return Err(format!("SettingTimeIntoPast(({}, {time}))", self.clock));
        }
        self.clock = time;
        Ok(())
    }

    /// For the routes that reach into a canister; the error is worded as PocketIC's.
    pub fn canister(&mut self, id: Principal) -> Result<&mut Canister, String> {
        self.canisters.get_mut(&id).ok_or_else(|| format!("CanisterNotFound(CanisterId({id}))"))
    }

    pub fn sandbox(&mut self, id: Principal) -> Result<&mut Sandbox, String> {
        self.canister(id)?.sandbox.as_mut().ok_or_else(|| format!("CanisterIsEmpty(CanisterId({id}))"))
    }

    /// The addressee of a message, with what it needs in order to run.
    fn callee(&mut self, id: Principal) -> Result<(&mut Canister, &mut Env), Reject> {
        Ok((self.canisters.get_mut(&id).ok_or_else(|| Reject::not_found(id))?, &mut self.env))
    }
}

fn unsupported_option(config: &InstanceConfig) -> Option<&'static str> {
    let icp = config.icp_config.clone().unwrap_or_default();
    let options = [
        (config.bitcoind_addr.is_some(), "`with_bitcoind_addr` (mooring-devnet connects a bitcoind through a relay)"),
        (config.dogecoind_addr.is_some(), "`with_dogecoind_addrs`"),
        (config.icp_features.as_ref().is_some_and(|on| *on != IcpFeatures::default()), "`with_icp_features`"),
        (config.http_gateway_config.is_some(), "`with_http_gateway`"),
        (config.state_dir.is_some(), "saved state (`with_state`, `with_state_dir`, `with_read_only_state`)"),
        (config.incomplete_state == Some(IncompleteStateFlag::Enabled), "`incomplete_state`"),
        (icp.beta_features == Some(IcpConfigFlag::Enabled), "`IcpConfig::beta_features`"),
        (
            icp.canister_execution_rate_limiting == Some(IcpConfigFlag::Enabled),
            "`IcpConfig::canister_execution_rate_limiting`",
        ),
        (icp.function_name_length_limits == Some(IcpConfigFlag::Enabled), "`IcpConfig::function_name_length_limits`"),
    ];
    options.into_iter().find_map(|(used, name)| used.then_some(name))
}
