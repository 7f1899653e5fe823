//! The devnet and its parts. Its operations are in the files beside this one.

use crate::bitcoind::RpcClient;
use crate::link::Courier;
use crate::{Bitcoind, Builder, Canister, Error, Module, owner};
use candid::{Principal, utils::ArgumentEncoder};
use pocket_ic::PocketIc;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Enough for 38,000 signatures with `key_1`.
const STARTING_CYCLES: u128 = 1_000_000_000_000_000;

/// A running stack, from `bitcoind` to the Bitcoin canister. Dropping it stops all of it.
///
/// ```no_run
/// # use mooring_devnet::{Devnet, bitcoin::Amount, throwaway_address};
/// let devnet = Devnet::start()?;
/// let canister = devnet.deploy("my-dapp", ())?;
/// devnet.fund(canister.update::<String>("address", ())?, Amount::ONE_BTC)?;
/// let txid: String = canister.update("send", (throwaway_address().to_string(), 50_000u64))?;
/// devnet.wait_for_transaction(txid.parse()?)?;
/// devnet.mine(6)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Devnet {
    pub(crate) courier: Mutex<Courier>,
    pub(crate) ic: PocketIc,
    pub(crate) node: Bitcoind,
    pub(crate) bitcoin_canister: Principal,
    pub(crate) relay: Principal,
    pub(crate) network: ic_btc_interface::Network,
    pub(crate) patience: Duration,
}

impl Devnet {
    /// Starts a regtest devnet with a full faucet, on a new PocketIC instance.
    pub fn start() -> Result<Self, Error> {
        Self::builder().start()
    }

    /// A devnet with options.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The PocketIC instance.
    pub fn ic(&self) -> &PocketIc {
        &self.ic
    }

    /// The node. After changing its chain directly, call [`sync`](Self::sync).
    pub fn node(&self) -> &Bitcoind {
        &self.node
    }

    /// The node's typed RPC client.
    pub fn rpc(&self) -> &RpcClient {
        self.node.rpc()
    }

    /// The Bitcoin canister, at the id that it has on the IC.
    pub fn bitcoin_canister(&self) -> Canister<'_> {
        self.canister(self.bitcoin_canister)
    }

    /// The relay canister, which is the Bitcoin canister's source of blocks.
    pub fn relay(&self) -> Canister<'_> {
        self.canister(self.relay)
    }

    /// A handle on any canister of the instance, calling as [`owner`].
    pub fn canister(&self, id: Principal) -> Canister<'_> {
        Canister::new(self, id, owner())
    }

    /// Builds a package of your cargo project and installs it. `args` is a tuple, such as `()` or `(config,)`.
    pub fn deploy(&self, package: &str, args: impl ArgumentEncoder) -> Result<Canister<'_>, Error> {
        self.install(&Module::build(package)?, args)
    }

    /// Installs a module in a new canister on the application subnet, controlled by [`owner`] and rich in cycles.
    pub fn install(&self, module: &Module, args: impl ArgumentEncoder) -> Result<Canister<'_>, Error> {
        let canister = self.create_canister();
        canister.reinstall(module, args)?;
        Ok(canister)
    }

    /// An empty canister like those that [`install`](Self::install) makes.
    pub fn create_canister(&self) -> Canister<'_> {
        let id = self.ic.create_canister_with_settings(Some(owner()), None);
        self.ic.add_cycles(id, STARTING_CYCLES);
        self.canister(id)
    }

    pub(crate) fn courier(&self) -> MutexGuard<'_, Courier> {
        self.courier.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
