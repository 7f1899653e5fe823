//! The escrow canister, and one deal in it with its three parties.

use std::cell::Cell;
use std::sync::LazyLock;

use bitcoin::secp256k1::{Keypair, Secp256k1};
use bitcoin::{Address, Txid};
use escrow::{DAY, HOUR, Init, Network, Payment, PaymentState, Result, Status, Terms};
use mooring_devnet::{Canister, Devnet, Module, identity, throwaway_address};

use crate::support::*;

pub const PRICE: u64 = 1_000_000;
pub static MODULE: LazyLock<Module> = LazyLock::new(|| Module::bundled("escrow").unwrap());

pub fn settings() -> Init {
    Init {
        network: Network::Regtest,
        key_name: "key_1".into(),
        confirmations: Some(1),
        page_limit: None,
        max_open_deals: None,
    }
}

/// With the buyer on the owner's list.
pub fn install(devnet: &Devnet, settings: Init) -> Canister<'_> {
    let canister = devnet.install(&MODULE, (settings,)).unwrap();
    canister.update::<Result<()>>("allow", (identity("buyer"), true)).unwrap().unwrap();
    canister
}

pub fn terms(devnet: &Devnet) -> Terms {
    Terms {
        seller: identity("seller"),
        arbiter: identity("arbiter"),
        buyer_address: throwaway_address().to_string(),
        seller_address: throwaway_address().to_string(),
        price: PRICE,
        deadline: now(devnet) + DAY,
        dispute_period: DAY,
        fallback_to_seller: PRICE / 4,
        recovery_key: None,
    }
}

pub fn recovery_key() -> Keypair {
    Keypair::from_seckey_slice(&Secp256k1::new(), &[7; 32]).unwrap()
}

/// The shortest deal there is, so that its lock takes few blocks.
pub fn recoverable(devnet: &Devnet) -> Terms {
    let recovery_key = Some(recovery_key().x_only_public_key().0.to_string());
    Terms { recovery_key, deadline: now(devnet) + HOUR + 600, dispute_period: HOUR, ..terms(devnet) }
}

pub struct Deal<'a> {
    devnet: &'a Devnet,
    canister: Canister<'a>,
    pub id: u64,
    pub address: Address,
    pub terms: Terms,
    deposited: Cell<u64>,
}

impl<'a> Deal<'a> {
    pub fn open(devnet: &'a Devnet, canister: Canister<'a>, terms: Terms) -> Self {
        let opened: Result<Status> = canister.as_caller(identity("buyer")).update("open", (terms,)).unwrap();
        let Status { id, address, terms, .. } = opened.unwrap();
        Self { devnet, canister, id, address: devnet.address(address).unwrap(), terms, deposited: Cell::new(0) }
    }

    /// On the usual terms, with these coins confirmed.
    pub fn with(devnet: &'a Devnet, canister: Canister<'a>, coins: &[u64]) -> Self {
        let deal = Self::open(devnet, canister, terms(devnet));
        deal.fund(coins);
        deal
    }

    pub fn deposit(&self, coins: &[u64]) -> Txid {
        self.deposited.set(self.deposited.get() + coins.iter().sum::<u64>());
        deposit(self.devnet, &self.address, coins)
    }

    /// Deposits, and waits until the deal has seen it.
    pub fn fund(&self, coins: &[u64]) -> Txid {
        let txid = self.deposit(coins);
        self.until("the deposit", |deal| deal.coins.iter().any(|coin| coin.outpoint.starts_with(&txid.to_string())));
        txid
    }

    /// Takes a deposit of `amount` away for good, with the `depth` newest blocks.
    pub fn double_spend(&self, depth: u32, deposit: Txid, amount: u64) {
        self.devnet.reorg_double_spending(depth, deposit).unwrap();
        self.deposited.set(self.deposited.get() - amount);
    }

    pub fn status(&self) -> Status {
        self.canister.as_caller(identity("seller")).query::<Result<Status>>("deal", (self.id,)).unwrap().unwrap()
    }

    pub fn call(&self, party: &str, method: &str) -> Result<Status> {
        self.canister.as_caller(identity(party)).update(method, (self.id,)).unwrap()
    }

    pub fn rule(&self, to_seller: u64) -> Result<Status> {
        self.canister.as_caller(identity("arbiter")).update("rule", (self.id, to_seller)).unwrap()
    }

    /// Waits with queries alone, so that only the canister's timer can move the deal on.
    pub fn until(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        let found = self.devnet.wait_for(what, || Ok(Some(self.status()).filter(&holds)));
        found.unwrap_or_else(|error| panic!("{error}\n{:#?}", self.status()))
    }

    pub fn payout_in(&self, index: usize, state: PaymentState) -> Payment {
        let is_there = |deal: &Status| deal.payouts.get(index).is_some_and(|payout| payout.state == state);
        self.until(&format!("payout {index} to be {state:?}"), is_there).payouts.remove(index)
    }

    /// Waits until the node has the payout's transaction.
    pub fn sent(&self, index: usize) -> Payment {
        let payout = self.payout_in(index, PaymentState::Sent);
        self.devnet.wait_for_transaction(txid(&payout)).unwrap();
        payout
    }

    /// Sees a payout through, and returns its fee.
    pub fn settle(&self, index: usize) -> u64 {
        self.sent(index);
        self.devnet.mine(6).unwrap();
        self.payout_in(index, PaymentState::Settled).fee
    }

    /// Checks the books against `bitcoind` to the satoshi. Returns what the seller, the buyer and the deal hold.
    pub fn reconcile(&self) -> [u64; 3] {
        let (status, left) = (self.status(), holds(self.devnet, &self.address));
        let signed: Vec<_> = status.payouts.iter().filter(|payout| payout.state == PaymentState::Settled).collect();
        assert_eq!(signed.iter().map(|payout| audit(self.devnet, payout)).sum::<u64>() + left, self.deposited.get());
        assert_eq!(status.coins.iter().map(|coin| coin.amount).sum::<u64>(), left);
        let parties = [&self.terms.seller_address, &self.terms.buyer_address];
        let [seller, buyer] = parties.map(|address| holds(self.devnet, &self.devnet.address(address).unwrap()));
        assert_eq!(seller + buyer + signed.iter().map(|payout| payout.fee).sum::<u64>() + left, self.deposited.get());
        [seller, buyer, left]
    }
}

/// What the seller and the buyer get from parts of these sizes, after `fee`, with nothing left in the deal.
pub fn shared(seller: u64, buyer: u64, fee: u64) -> [u64; 3] {
    let net = seller + buyer - fee;
    let smaller = net * seller.min(buyer) / (seller + buyer);
    if seller < buyer { [smaller, net - smaller, 0] } else { [net - smaller, smaller, 0] }
}
