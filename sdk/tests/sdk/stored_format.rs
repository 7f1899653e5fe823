//! What a release stored opens whole in every later one, and every address stays the same.
//!
//! The fixtures are never rewritten. A new format gets a new one from `write_fixture`, beside the old.

use std::cell::Cell;
use std::fmt::Write;
use std::rc::Rc;
use std::time::Duration;

use candid::Principal;
use mooring_sdk::ic_stable_structures::{Memory, VectorMemory};
use mooring_sdk::runtime::Runtime;
use mooring_sdk::testing::{Failure, MemoryIc};
use mooring_sdk::{Account, Allowance, Config, Error, Event, Network, PaymentState, Policy, Spend, Wallet};

use crate::world::*;

const FORMAT_1: &[u8] = include_bytes!("../fixtures/format-1.bin");
const USER: Principal = Principal::from_slice(&[1]);

fn policies() -> Vec<Policy> {
    let (key, x_only) = (outside_key().public_key(), outside_key().x_only_public_key().0);
    let scripts = [
        Policy::P2trWithRecovery { key: x_only, blocks: 1_000 },
        Policy::Descriptor(format!("wsh(multi(2,@canister,{key}))")),
        Policy::Descriptor(format!("tr({x_only},pk(@canister))")),
    ];
    SINGLE_KEY_POLICIES.into_iter().chain(scripts).collect()
}

#[test]
fn addresses_are_frozen() {
    assert_eq!(addresses(), include_str!("../fixtures/addresses.txt"));
}

fn addresses() -> String {
    policies().into_iter().map(offline_script).fold(String::new(), |mut text, script| {
        writeln!(text, "{} {}", script.address(), script.descriptor()).unwrap();
        text
    })
}

/// A wallet with something in each table, and the chain that goes with it.
fn story() -> MemoryIc {
    let (ic, wallet, account) = in_memory_wallet(Inbox::default().listen(config()), &[50_000; 6]);
    let spend = |amount| to(offline_script(Policy::P2tr).address(), amount);
    account.watch(1).unwrap();
    ic.run(account.pay("settled", spend(1_000).op_return(*b"memo"))).unwrap();
    ic.mine(6);
    poll(&ic, &wallet);
    ic.run(account.pay("mined", spend(2_000))).unwrap();
    ic.mine(1);
    poll(&ic, &wallet);
    account.freeze(ic.fund(account.address(), sats(546))).unwrap();
    ic.run(account.pay("bumped", spend(3_000))).unwrap();
    ic.run(account.bump("bumped", None)).unwrap();
    ic.fail_next("sign_with_schnorr", Failure::ReplyLost);
    ic.run(account.pay("signing", spend(60_000))).unwrap();
    account.queue("queued", Spend::split([(offline_script(Policy::P2wpkh).address().to_string(), 1)])).unwrap();
    wallet.set_alarm("alarm", ic.now() + 60_000_000_000).unwrap();
    wallet.account("prepaid", Policy::P2tr).unwrap().add_allowance(Allowance::new(7_000).reads_per_day(1_000));
    wallet.allow(USER).unwrap();
    wallet.add_credit(USER, 5_000_000_000).unwrap();
    ic
}

#[test]
#[ignore = "writes fixtures for a new format into the temporary folder"]
fn write_fixture() {
    let mut bytes = story().stable_memory().borrow().clone();
    bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap() + 1);
    std::fs::write(std::env::temp_dir().join("format.bin"), bytes).unwrap();
    std::fs::write(std::env::temp_dir().join("addresses.txt"), addresses()).unwrap();
}

fn load(ic: &MemoryIc, bytes: &[u8]) {
    let memory = ic.stable_memory();
    memory.borrow_mut().clear();
    memory.grow(bytes.len() as u64 / 65_536 + 1);
    memory.write(0, bytes);
}

fn states(account: &Account) -> Vec<PaymentState> {
    account.history(None, 10).payments.iter().map(|payment| payment.state).collect()
}

#[test]
fn format_1_opens_and_its_payments_go_on() {
    use PaymentState::*;
    let (ic, inbox) = (story(), Inbox::default());
    load(&ic, FORMAT_1);
    ic.take_calls();
    let wallet: Wallet = ic.install(inbox.listen(config())).unwrap();
    let account = wallet.account("main", Policy::P2tr).unwrap();
    assert!(ic.take_calls().is_empty(), "the keys are kept");
    assert_eq!(states(&account), [Queued, Signing, Sent, Mined, Settled]);
    assert!(matches!(account.payment("signing").unwrap().problem, Some(Error::CallFailed { code: 6, .. })));
    assert_eq!((wallet.is_allowed(USER), wallet.credit(USER)), (true, 5_000_000_000));
    assert_eq!(wallet.account("prepaid", Policy::P2tr).unwrap().allowance(), Some(7_000));

    ic.advance_time(Duration::from_secs(60));
    for _ in 0..3 {
        poll(&ic, &wallet);
        ic.mine(3);
    }
    assert_eq!(states(&account), [Settled; 5]);
    assert_eq!(ic.balance(offline_script(Policy::P2tr).address()), sats(66_000));
    assert_eq!(account.last_balance().frozen, 546);
    assert!(matches!(&inbox.take()[..], [Event::Alarm { .. }, Event::Deposit(deposit)] if deposit.amount == sats(546)));
}

#[test]
fn another_network_key_or_format_is_refused_and_changes_nothing() {
    let ic = MemoryIc::new();
    let refuses = |bytes: &[u8], config: Config, cause: &str| {
        load(&ic, bytes);
        assert!(matches!(ic.install(config), Err(Error::Incompatible { reason }) if reason.contains(cause)), "{cause}");
        assert!(ic.stable_memory().borrow().starts_with(bytes));
    };
    refuses(FORMAT_1, Config::new(Network::Mainnet, "key_1"), "not on mainnet");
    refuses(FORMAT_1, Config::new(Network::Regtest, "test_key_1"), "test_key_1");
    refuses(b"MGR and the host's own data", config(), "other data");

    load(&ic, FORMAT_1);
    mooring_sdk::ic_stable_structures::StableBTreeMap::<Vec<u8>, Vec<u8>, _>::init(ic.stable_memory())
        .insert(vec![0], vec![2]);
    let newer = ic.stable_memory().borrow().clone();
    refuses(&newer, config(), "format 2");
}

#[test]
fn a_copy_in_another_canister_hands_out_no_address_and_signs_nothing() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[50_000]);
    let home = ic.canister_id().unwrap();
    account.queue("key", to(&throwaway_address(), 1_000)).unwrap();
    let refuses = |copy: &Wallet| {
        let refusal = copy.account("main", Policy::P2tr).err();
        assert!(matches!(refusal, Some(Error::Incompatible { reason }) if reason.contains(&home.to_text())));
        poll(&ic, copy);
    };
    // A snapshot brings the heap along, and an upgrade does not.
    ic.set_canister_id(USER);
    refuses(&wallet);
    let upgraded = ic.install(config()).unwrap();
    refuses(&upgraded);
    assert_eq!(signatures(&ic), 0);

    ic.set_canister_id(home);
    poll(&ic, &upgraded);
    assert_eq!(states(&upgraded.account("main", Policy::P2tr).unwrap()), [PaymentState::Sent]);
}

/// Counts the bytes read and written.
#[derive(Clone, Default)]
struct Counting(VectorMemory, Rc<Cell<usize>>);

impl Memory for Counting {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn grow(&self, pages: u64) -> i64 {
        self.0.grow(pages)
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        self.1.update(|bytes| bytes + into.len());
        self.0.read(offset, into);
    }

    fn write(&self, offset: u64, from: &[u8]) {
        self.1.update(|bytes| bytes + from.len());
        self.0.write(offset, from);
    }
}

#[test]
fn storing_deposits_takes_work_in_proportion_to_their_number() {
    let [few, many] = [1_000, 4_000].map(|deposits| {
        let (ic, memory) = (MemoryIc::new(), Counting::default());
        let wallet = Wallet::open(Inbox::default().listen(config()), memory.clone(), Rc::new(ic.clone())).unwrap();
        ic.run(wallet.ready()).unwrap();
        let account = wallet.account("main", Policy::P2tr).unwrap();
        account.watch(1).unwrap();
        ic.fund_many(account.address(), &vec![sats(330); deposits]);
        ic.mine(1);
        ic.run(wallet.tick());
        assert_eq!(account.last_coins().len(), deposits);
        memory.1.get() / deposits
    });
    assert!(many < 2 * few, "bytes for each deposit: {few} among few, {many} among many");
}
