//! A wallet on the in-memory IC, whose blocks come from a real `bitcoind` and whose transactions go to it.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bitcoin::secp256k1::{Keypair, Secp256k1};
use bitcoin::{Transaction, TxOut};
use mooring_bitcoind::Bitcoind;
pub use mooring_bitcoind::throwaway_address;
use mooring_sdk::keys::CanisterKeys;
use mooring_sdk::runtime::Runtime;
use mooring_sdk::script::Script;
use mooring_sdk::testing::MemoryIc;
use mooring_sdk::{
    Account, Address, Amount, Config, Event, FeeRate, Network, OutPoint, Payment, Policy, Spend, Txid, Wallet,
};

pub const SINGLE_KEY_POLICIES: [Policy; 4] = [Policy::P2pkh, Policy::P2shP2wpkh, Policy::P2wpkh, Policy::P2tr];

pub fn sats(satoshis: u64) -> Amount {
    Amount::from_sat(satoshis)
}

pub fn rate(sats_per_vbyte: u32) -> FeeRate {
    FeeRate::from_sat_per_vb_u32(sats_per_vbyte)
}

pub fn config() -> Config {
    Config::new(Network::Regtest, "key_1")
}

pub fn to(address: &Address, satoshis: u64) -> Spend {
    Spend::to(address.to_string(), sats(satoshis))
}

pub fn txid(payment: &Payment) -> Txid {
    payment.txid.as_ref().unwrap_or_else(|| panic!("no txid in {payment:?}")).parse().unwrap()
}

/// A key that the canister does not have.
pub fn outside_key() -> Keypair {
    Keypair::from_seckey_slice(&Secp256k1::new(), &[7; 32]).unwrap()
}

/// The events that a wallet has delivered.
#[derive(Clone, Default)]
pub struct Inbox(Rc<RefCell<Vec<Event>>>);

impl Inbox {
    pub fn listen(&self, config: Config) -> Config {
        let events = self.0.clone();
        config.on_event(move |event| events.borrow_mut().push(event))
    }

    /// All since the last time, but those about payments.
    pub fn take(&self) -> Vec<Event> {
        self.take_all().into_iter().filter(|event| !matches!(event, Event::Payment { .. })).collect()
    }

    pub fn take_all(&self) -> Vec<Event> {
        self.0.take()
    }
}

pub struct World {
    pub node: Bitcoind,
    pub ic: MemoryIc,
    pub wallet: Wallet,
    pub inbox: Inbox,
    config: Config,
    imported: RefCell<Vec<bitcoin::BlockHash>>,
}

impl World {
    pub fn new() -> Self {
        Self::with(config())
    }

    /// The node has the stricter fee rules of releases before 29.1.
    pub fn with(config: Config) -> Self {
        let node = Bitcoind::builder().arg("-minrelaytxfee=0.00001").arg("-incrementalrelayfee=0.00001");
        let node = node.arg("-acceptnonstdtxn=0").arg("-datacarriersize=83").start().unwrap();
        node.open_faucet().unwrap();
        let (ic, inbox) = (MemoryIc::new(), Inbox::default());
        let config = inbox.listen(config);
        let world =
            Self { node, wallet: ic.install(config.clone()).unwrap(), ic, inbox, config, imported: RefCell::default() };
        world.import_blocks();
        world
    }

    /// Accounts got before this belong to the old module, and must not be used again.
    pub fn upgrade(&mut self) {
        self.wallet = self.ic.install(self.config.clone()).unwrap();
    }

    pub fn account(&self, policy: Policy) -> Account {
        self.wallet.account("main", policy).unwrap()
    }

    /// An account with these coins, mined in one transaction.
    pub fn funded(&self, policy: Policy, coins: &[u64]) -> Account {
        let account = self.account(policy);
        self.fund(&account, coins);
        account
    }

    pub fn fund(&self, account: &Account, coins: &[u64]) -> OutPoint {
        let first = self.deposit(account, coins);
        self.mine(1);
        first
    }

    /// Puts the coins into the mempool, and returns the first.
    pub fn deposit(&self, account: &Account, coins: &[u64]) -> OutPoint {
        let output = |&value| TxOut { value: sats(value), script_pubkey: account.address().script_pubkey() };
        OutPoint::new(self.node.pay_many(&coins.iter().map(output).collect::<Vec<_>>(), rate(2)).unwrap(), 0)
    }

    /// Pays, and has the node take the transaction.
    pub fn pay(&self, account: &Account, key: &str, spend: Spend) -> Payment {
        let payment = self.ic.run(account.pay(key, spend)).unwrap();
        self.relay();
        payment
    }

    /// Gives the node what the canister has broadcast. It must take all that it does not have yet.
    pub fn relay(&self) -> Vec<Transaction> {
        let sent = self.ic.take_sent();
        for transaction in &sent {
            if self.node.confirmations(transaction.compute_txid()).unwrap().is_none() {
                self.node.send(transaction).unwrap();
            }
        }
        sent
    }

    pub fn mine(&self, blocks: u32) {
        self.node.mine(blocks).unwrap();
        self.follow();
    }

    pub fn mine_empty(&self, blocks: u32) {
        for _ in 0..blocks {
            self.node.mine_only(&[]).unwrap();
        }
        self.follow();
    }

    /// Shows the canister the node's new blocks, and lets its timer run.
    pub fn follow(&self) {
        self.import_blocks();
        self.tick();
        self.relay();
    }

    pub fn tick(&self) {
        self.ic.advance_time(Duration::from_secs(1));
        self.ic.run(self.wallet.tick());
    }

    pub fn import_blocks(&self) {
        let (mut imported, mut blocks) = (self.imported.borrow_mut(), vec![]);
        let mut hash = self.node.tip().unwrap();
        let genesis = self.node.block_hash(0).unwrap();
        while hash != genesis && !imported.contains(&hash) {
            let block = self.node.block(hash).unwrap();
            imported.push(std::mem::replace(&mut hash, block.header.prev_blockhash));
            blocks.push(block);
        }
        blocks.into_iter().rev().for_each(|block| self.ic.add_block(block));
    }

    /// What `bitcoind` says that the address holds.
    pub fn holds(&self, address: &Address) -> u64 {
        self.node.balance(address).unwrap().to_sat()
    }
}

/// An account with these coins on an in-memory chain, for tests in which no node has a say.
pub fn in_memory(coins: &[u64]) -> (MemoryIc, Account) {
    let (ic, _, account) = in_memory_wallet(config(), coins);
    (ic, account)
}

pub fn in_memory_wallet(config: Config, coins: &[u64]) -> (MemoryIc, Wallet, Account) {
    let ic = MemoryIc::new();
    let wallet = ic.install(config).unwrap();
    let account = wallet.account("main", Policy::P2tr).unwrap();
    ic.mine(10);
    ic.fund_many(account.address(), &coins.iter().copied().map(sats).collect::<Vec<_>>());
    ic.mine(1);
    ic.take_calls();
    (ic, wallet, account)
}

/// Lets a poll interval pass, and the wallet's timer run.
pub fn poll(ic: &MemoryIc, wallet: &Wallet) {
    ic.advance_time(Duration::from_secs(1));
    ic.run(wallet.tick());
}

/// The signatures asked for since the calls were last taken.
pub fn signatures(ic: &MemoryIc) -> usize {
    ic.take_calls().iter().filter(|call| call.method.starts_with("sign_with")).count()
}

pub fn offline_script(policy: Policy) -> Script {
    let keys = CanisterKeys::mainnet("key_1", "ryjl3-tyaaa-aaaaa-aaaba-cai".parse().unwrap()).unwrap();
    Script::new(&keys, Network::Regtest, "main", policy).unwrap()
}

/// A descriptor with which `bitcoind` can sign for the outside key.
pub fn with_outside_secret(descriptor: &str) -> String {
    let (key, (public, _)) = (outside_key(), descriptor.split_once('#').unwrap());
    let secret = bitcoin::PrivateKey::new(key.secret_key(), bitcoin::NetworkKind::Test).to_wif();
    public.replace(&key.public_key().to_string(), &secret).replace(&key.x_only_public_key().0.to_string(), &secret)
}

/// Runs `task`, calling `between` with the number of each reply before the task sees it.
pub fn run_with<T>(ic: &MemoryIc, task: impl Future<Output = T>, mut between: impl FnMut(usize)) -> T {
    let mut task = pin!(task);
    for reply in 0.. {
        if let Poll::Ready(outcome) = task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return outcome;
        }
        ic.answer_call(0);
        between(reply);
    }
    unreachable!()
}

pub const BILLION: u128 = 1_000_000_000;
/// A price for `MemoryIc::set_read_price`.
pub const READ: u128 = BILLION / 2;
pub const DAY_OF_READS: u128 = 160 * BILLION;

/// Ten minutes and an empty block. Returns the cycles spent, but for the poll, which is no account's.
pub fn pass_block(ic: &MemoryIc, wallet: &Wallet) -> u128 {
    let before = ic.liquid_cycles();
    ic.mine_only(&[]);
    ic.advance_time(Duration::from_secs(600));
    ic.run(wallet.tick());
    (before - ic.liquid_cycles()).saturating_sub(READ)
}
