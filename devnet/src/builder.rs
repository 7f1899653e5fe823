//! Putting a devnet together.

use crate::link::{AdapterSlot, Courier};
use crate::{Bitcoind, Devnet, Error, Module, owner, pocket_ic_builder};
use bitcoin::Network;
use candid::Principal;
use ic_btc_interface::{CanisterArg, Fees, InitConfig};
use pocket_ic::{CanisterSettings, PocketIc};
use std::{sync::Mutex, thread, time::Duration};

const MAINNET_ID: &str = "ghsi2-tqaaa-aaaan-aaaca-cai";
const TESTNET_AND_REGTEST_ID: &str = "g4xu7-jiaaa-aaaan-aaaaq-cai";
const PATIENCE: Duration = Duration::from_secs(60);
const MAX_ADAPTERS: usize = 64;

/// Chooses how a [`Devnet`] starts. Everything has a default.
///
/// ```no_run
/// let devnet = mooring_devnet::Devnet::builder().stability_threshold(6).adapters(3).start()?;
/// # Ok::<(), mooring_devnet::Error>(())
/// ```
#[must_use]
pub struct Builder {
    ic: Option<PocketIc>,
    node: Option<Bitcoind>,
    module: Option<Module>,
    stability_threshold: u32,
    fees: Fees,
    adapters: usize,
    seed: u64,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            ic: None,
            node: None,
            module: None,
            stability_threshold: 144,
            fees: Fees::mainnet(),
            adapters: 1,
            seed: 0,
        }
    }
}

impl Builder {
    /// Runs on your own instance, which needs a Bitcoin subnet and must leave PocketIC's `bitcoin` feature off.
    /// Its clock is moved up to the present. See [`pocket_ic_builder`].
    pub fn pocket_ic(self, ic: PocketIc) -> Self {
        Self { ic: Some(ic), ..self }
    }

    /// Uses your own node, with its options, its network and its chain.
    pub fn node(self, node: Bitcoind) -> Self {
        Self { node: Some(node), ..self }
    }

    /// Installs another module as the Bitcoin canister, such as DFINITY's. It needs `get_blockchain_info`.
    pub fn bitcoin_canister(self, module: Module) -> Self {
        Self { module: Some(module), ..self }
    }

    /// δ: the depth at which a block is final, and the most confirmations that a request may ask for. Default: 144.
    pub fn stability_threshold(self, stability_threshold: u32) -> Self {
        Self { stability_threshold, ..self }
    }

    /// What the Bitcoin canister charges. Default: mainnet's fees, so that a canister that attaches too little fails
    /// here first.
    pub fn fees(self, fees: Fees) -> Self {
        Self { fees, ..self }
    }

    /// The number of adapters, from 1 (the default) to 64. A random one answers each request, as a block maker would.
    pub fn adapters(self, adapters: usize) -> Self {
        Self { adapters, ..self }
    }

    /// Seeds the choice among adapters.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Starts everything, building what is missing, and returns once the Bitcoin canister is at the node's tip.
    /// On regtest the faucet is open by then, at height 111.
    pub fn start(self) -> Result<Devnet, Error> {
        if !(1..=MAX_ADAPTERS).contains(&self.adapters) {
            let cause = format!("their number must be from 1 to {MAX_ADAPTERS}, not {}", self.adapters);
            return Err(Error::starting("the adapters", cause));
        }
        let (node, ic_side) = thread::scope(|scope| {
            let node = scope.spawn(|| start_node(self.node));
            let ic_side = (|| {
                let module = self.module.map_or_else(|| Module::bundled("mooring-bitcoin-canister"), Ok)?;
                let ic = self.ic.map_or_else(|| pocket_ic_builder().map(|builder| builder.build()), Ok)?;
                Ok::<_, Error>((ic, module, Module::bundled("mooring-relay")?))
            })();
            (node.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), ic_side)
        });
        let (node, (ic, module, relay_module)) = (node?, ic_side?);
        let (network, id) = match node.network() {
            Network::Bitcoin => (ic_btc_interface::Network::Mainnet, MAINNET_ID),
            Network::Testnet4 => (ic_btc_interface::Network::Testnet, TESTNET_AND_REGTEST_ID),
            Network::Regtest => (ic_btc_interface::Network::Regtest, TESTNET_AND_REGTEST_ID),
            other => return Err(Error::starting("the Bitcoin canister", format!("its API has no network {other}"))),
        };
        let adapters = (0..self.adapters).map(|_| AdapterSlot::start(&node)).collect::<Result<_, _>>()?;
        let (bitcoin_canister, relay) = create_canisters(&ic, Principal::from_text(id).expect("a valid id"))?;
        let courier = Mutex::new(Courier::new(adapters, self.seed));
        let devnet = Devnet { courier, ic, node, bitcoin_canister, relay, network, patience: PATIENCE };

        devnet.catch_up_clock();
        let roles = mooring_relay::Init { bitcoin_canister, posters: vec![owner()] };
        devnet.relay().reinstall(&relay_module, (roles,))?;
        let config = InitConfig {
            network: Some(network),
            blocks_source: Some(relay),
            stability_threshold: Some(self.stability_threshold.into()),
            fees: Some(self.fees),
            ..InitConfig::default()
        };
        devnet.bitcoin_canister().reinstall(&module, (CanisterArg::Init(config),))?;
        devnet.sync()?;
        Ok(devnet)
    }
}

fn start_node(given: Option<Bitcoind>) -> Result<Bitcoind, Error> {
    let node = given.map_or_else(Bitcoind::regtest, Ok)?;
    if node.network() == Network::Regtest {
        node.open_faucet()?;
    }
    Ok(node)
}

/// The Bitcoin canister gets the id that it has on the IC, so that clients find it unaided.
fn create_canisters(ic: &PocketIc, id: Principal) -> Result<(Principal, Principal), Error> {
    let refused = |cause: &str| Error::starting("the Bitcoin canister", cause);
    let subnet = ic.topology().get_bitcoin();
    let subnet = subnet.ok_or_else(|| refused("the PocketIC instance needs `with_bitcoin_subnet()`"))?;
    if ic.canister_exists(id) {
        return Err(refused(&format!("{id} exists already; leave PocketIC's own `bitcoin` feature off")));
    }
    let settings = || Some(CanisterSettings { controllers: Some(vec![owner()]), ..CanisterSettings::default() });
    ic.create_canister_with_id(Some(owner()), settings(), id).map_err(|cause| refused(&cause))?;
    Ok((id, ic.create_canister_on_subnet(Some(owner()), settings(), subnet)))
}
