//! An allowed user of the wallet canister.

use std::cell::Cell;
use std::sync::LazyLock;

use bitcoin::Address;
use candid::CandidType;
use candid::utils::ArgumentEncoder;
use mooring_devnet::{Canister, Devnet, Module, identity};
use serde::de::DeserializeOwned;
use wallet::{Balance, History, Init, Kind, Network, Payment, PaymentState, Recipient, Result, Transfer};

pub use crate::support::txid;
use crate::support::{audit, deposit};

pub const KINDS: [Kind; 3] = [Kind::P2pkh, Kind::P2wpkh, Kind::P2tr];
pub static MODULE: LazyLock<Module> = LazyLock::new(|| Module::build("wallet").unwrap());

pub fn settings() -> (Init,) {
    (Init {
        network: Network::Regtest,
        key_name: "key_1".into(),
        confirmations: None,
        page_limit: None,
        reads_per_day: None,
    },)
}

pub fn install(devnet: &Devnet) -> Canister<'_> {
    devnet.install(&MODULE, settings()).unwrap()
}

pub fn transfer(from: Kind, to: &[(&Address, u64)]) -> Transfer {
    let to = to.iter().map(|(address, amount)| Recipient { address: address.to_string(), amount: *amount });
    Transfer { from, to: to.collect(), fee_rate: None }
}

pub struct User<'a> {
    devnet: &'a Devnet,
    pub wallet: Canister<'a>,
    deposited: Cell<u64>,
}

impl<'a> User<'a> {
    pub fn allow(devnet: &'a Devnet, wallet: Canister<'a>, name: &str) -> Self {
        wallet.update::<Result<()>>("allow", (identity(name),)).unwrap().unwrap();
        Self { devnet, wallet: wallet.as_caller(identity(name)), deposited: Cell::new(0) }
    }

    pub fn update<T: CandidType + DeserializeOwned>(&self, method: &str, args: impl ArgumentEncoder) -> Result<T> {
        self.wallet.update(method, args).unwrap()
    }

    pub fn query<T: CandidType + DeserializeOwned>(&self, method: &str, args: impl ArgumentEncoder) -> Result<T> {
        self.wallet.query(method, args).unwrap()
    }

    pub fn address(&self, kind: Kind) -> Address {
        self.devnet.address(self.query::<String>("address", (kind,)).unwrap()).unwrap()
    }

    pub fn fund(&self, kind: Kind, coins: &[u64]) {
        deposit(self.devnet, &self.address(kind), coins);
        self.deposited.set(self.deposited.get() + coins.iter().sum::<u64>());
    }

    pub fn balance(&self, kind: Kind) -> Balance {
        self.update("balance", (kind,)).unwrap()
    }

    /// Makes a call that gives a payment, and waits until the node has its transaction.
    pub fn publish(&self, method: &str, args: impl ArgumentEncoder) -> Payment {
        let payment = self.update(method, args).unwrap();
        self.devnet.wait_for_transaction(txid(&payment)).unwrap();
        payment
    }

    /// Waits with queries alone, so that only the canister's timer can move the payment on.
    pub fn await_state(&self, key: &str, state: PaymentState) -> Payment {
        let probe = || Ok(self.query::<Payment>("payment", (key,)).ok().filter(|payment| payment.state == state));
        self.devnet.wait_for(&format!("{key} to be {state:?}"), probe).unwrap()
    }

    /// Checks the books against `bitcoind` to the satoshi, once all payments have ended.
    pub fn reconcile(&self) {
        let node = self.devnet.node();
        let mut accounted = 0;
        for kind in KINDS {
            let balance = self.balance(kind);
            assert_eq!([balance.total, balance.confirmed], [node.balance(&self.address(kind)).unwrap().to_sat(); 2]);
            accounted += balance.total;
        }
        let history: History = self.query("history", (None::<u64>,)).unwrap();
        for payment in history.payments.iter().filter(|payment| payment.state != PaymentState::Failed) {
            accounted += audit(self.devnet, payment);
        }
        assert_eq!((accounted, history.next), (self.deposited.get(), None));
    }
}
