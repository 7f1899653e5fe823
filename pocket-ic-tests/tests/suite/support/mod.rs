//! What the suites of the example contracts share.

use std::io::{Read, Write};
use std::time::Duration;

use bitcoin::{Address, Amount, FeeRate, TxOut, Txid};
use candid::{CandidType, Principal};
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use mooring_devnet::{Canister, Devnet, Error, Module, identity};
use mooring_sdk::{Payment, PaymentState};
use pocket_ic::common::rest::BlobCompression;
use serde::de::DeserializeOwned;

pub type Outcome = Result<(), Error>;

pub fn txid(payment: &Payment) -> Txid {
    payment.txid.as_ref().unwrap_or_else(|| panic!("no txid in {payment:?}")).parse().unwrap()
}

/// The IC's clock, in seconds.
pub fn now(devnet: &Devnet) -> u64 {
    devnet.ic().get_time().as_nanos_since_unix_epoch() / 1_000_000_000
}

/// Moves the IC's clock to `time`, and runs no round.
pub fn jump_to(devnet: &Devnet, time: u64) {
    devnet.ic().advance_time(Duration::from_secs(time - now(devnet)));
}

pub fn steps(devnet: &Devnet, count: usize) {
    (0..count).for_each(|_| devnet.step());
}

/// Sends these coins in one transaction, and mines a block.
pub fn deposit(devnet: &Devnet, address: &Address, coins: &[u64]) -> Txid {
    let output = |&value| TxOut { value: Amount::from_sat(value), script_pubkey: address.script_pubkey() };
    let outputs: Vec<_> = coins.iter().map(output).collect();
    let txid = devnet.node().pay_many(&outputs, FeeRate::from_sat_per_vb_u32(2)).unwrap();
    devnet.mine(1).unwrap();
    txid
}

/// Mines so many thousands of coins of `value` to an address, in one block.
pub fn flood(devnet: &Devnet, address: &Address, value: u64, thousands: usize) {
    let coins = vec![TxOut { value: Amount::from_sat(value), script_pubkey: address.script_pubkey() }; 1_000];
    let transactions = devnet.node().draft_chain(&coins, FeeRate::from_sat_per_vb_u32(1), thousands).unwrap();
    devnet.node().mine_only(&transactions).unwrap();
    devnet.sync().unwrap();
}

/// Open calls hold cycles back, so this lets them end, with the clock standing still.
pub fn cycles_at_rest<const N: usize>(devnet: &Devnet, canisters: [Canister; N]) -> [u128; N] {
    let mut cycles = [0; N];
    loop {
        (0..20).for_each(|_| devnet.round());
        let before = std::mem::replace(&mut cycles, canisters.map(|canister| canister.cycles()));
        if cycles == before {
            return cycles;
        }
    }
}

/// How much more the second canister spends than the first in half a day, with an empty block in each hour.
pub fn extra_cost_of_half_a_day(devnet: &Devnet, canisters: [Canister; 2]) -> u128 {
    let before = cycles_at_rest(devnet, canisters);
    let mut after = before;
    for _ in 0..12 {
        devnet.node().mine_only(&[]).unwrap();
        devnet.sync().unwrap();
        jump_to(devnet, now(devnet) + 3_600);
        after = cycles_at_rest(devnet, canisters);
    }
    (before[1] - after[1]).saturating_sub(before[0] - after[0])
}

/// What `bitcoind` says that an address holds.
pub fn holds(devnet: &Devnet, address: &Address) -> u64 {
    devnet.node().balance(address).unwrap().to_sat()
}

/// Checks each output of a payment that has ended against `bitcoind`, and returns their sum with the fee.
pub fn audit(devnet: &Devnet, payment: &Payment) -> u64 {
    assert!(matches!(payment.state, PaymentState::Settled | PaymentState::Cancelled), "{payment:?}");
    assert!(devnet.node().confirmations(txid(payment)).unwrap() >= Some(6));
    let mined = devnet.node().transaction(txid(payment)).unwrap();
    let paid = payment.payouts.iter().filter(|payout| payout.amount > 0).map(|payout| {
        let output = &mined.output[payout.vout.unwrap() as usize];
        assert_eq!(output.script_pubkey, devnet.address(&payout.address).unwrap().script_pubkey());
        assert_eq!(output.value.to_sat(), payout.amount);
        payout.amount
    });
    paid.sum::<u64>() + payment.fee
}

/// Stops the canister and gives it a fixture's stable memory, for an upgrade to open.
pub fn load_fixture(devnet: &Devnet, canister: Canister, gzipped: &[u8]) {
    let mut memory = vec![];
    GzDecoder::new(gzipped).read_to_end(&mut memory).unwrap();
    canister.stop().unwrap();
    devnet.ic().set_stable_memory(canister.id(), memory, BlobCompression::NoCompression);
}

/// Writes the canister's stable memory into the temporary folder.
pub fn save_fixture(devnet: &Devnet, canister: Canister, name: &str) {
    let file = std::fs::File::create(std::env::temp_dir().join(name)).unwrap();
    GzEncoder::new(file, Compression::best()).write_all(&devnet.ic().get_stable_memory(canister.id())).unwrap();
}

/// Checks that the messages of a stranger and of the anonymous principal are turned away, at no cost in cycles.
pub fn assert_turned_away(canister: Canister, method: &str, arguments: &[u8], reason: &str) {
    for caller in [identity("stranger"), Principal::anonymous()] {
        let cycles = canister.cycles();
        let refusal = canister.as_caller(caller).update_raw(method, arguments.to_vec()).unwrap_err().to_string();
        assert!(refusal.contains(reason), "{method}: {refusal}");
        assert_eq!(canister.cycles(), cycles, "{method}");
    }
}

/// A canister that makes calls. Unlike a user, it can attach cycles, and its calls are not inspected first.
pub struct Proxy<'a>(Canister<'a>);

impl<'a> Proxy<'a> {
    pub fn install(devnet: &'a Devnet) -> Self {
        Self(devnet.install(&Module::from(wat::parse_str(include_str!("proxy.wat")).unwrap()), ()).unwrap())
    }

    pub fn id(&self) -> Principal {
        self.0.id()
    }

    pub fn call<R: CandidType + DeserializeOwned>(&self, to: Canister, method: &str, args: &[u8], cycles: u64) -> R {
        candid::decode_one(&self.forward(to, method, args, cycles).unwrap()).unwrap()
    }

    /// Checks that half a megabyte of arguments is refused unread. They are not Candid, so reading them would trap.
    pub fn assert_large_call_refused(&self, to: Canister, method: &str) {
        let refusal = self.forward(to, method, &vec![0; 500_000], 0).unwrap_err().to_string();
        assert!(refusal.contains("limit of 2,000 bytes"), "{method}: {refusal}");
    }

    fn forward(&self, to: Canister, method: &str, args: &[u8], cycles: u64) -> Result<Vec<u8>, mooring_devnet::Error> {
        let request =
            [&cycles.to_le_bytes(), to.id().as_slice(), &[method.len() as u8], method.as_bytes(), args].concat();
        self.0.update_raw("forward", request)
    }
}
