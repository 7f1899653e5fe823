//! What the SDK costs a canister: round trips, instructions and module size, each beside its target.

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

use bitcoin::{Address, Amount, FeeRate, TxOut};
use flate2::{Compression, write::GzEncoder};
use mooring_devnet::{Canister, Devnet, Module, embedded_replica, owner, throwaway_address};
use mooring_sdk::testing::MemoryIc;
use mooring_sdk::{Config, Network, Policy, Spend};
use wallet::{Init, Kind, Payment, Quote, Recipient, Transfer};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MILLION: u64 = 1_000_000;
const COIN: u64 = 10_000;

#[derive(Default)]
struct Table {
    missed: bool,
}

impl Table {
    fn row(&mut self, figure: &str, measured: u64, target: u64) {
        println!("{figure}\t{measured}\t{target}{}", if measured > target { "\tMISSED" } else { "" });
        self.missed |= measured > target;
    }
}

fn main() -> Result<ExitCode> {
    let mut table = Table::default();
    println!("figure\tmeasured\tat most");
    let mut gzip = GzEncoder::new(vec![], Compression::best());
    gzip.write_all(Module::build("hello")?.bytes())?;
    table.row("hello.wasm, gzipped, bytes", gzip.finish()?.len() as u64, 700_000);
    for inputs in [1, 16] {
        table.row(&format!("send of {inputs} inputs, sequential round trips"), round_trips(inputs)?, 3);
    }

    let devnet = Devnet::start()?;
    let wallet = devnet.deploy(
        "wallet",
        (Init {
            network: Network::Regtest,
            key_name: "key_1".into(),
            confirmations: None,
            page_limit: None,
            reads_per_day: None,
        },),
    )?;
    wallet.update::<wallet::Result<()>>("allow", (owner(),))?.map_err(debug)?;
    for kind in [Kind::P2pkh, Kind::P2wpkh, Kind::P2tr] {
        for inputs in [1, 4, 16] {
            let instructions = send(&devnet, wallet, kind, inputs)?;
            table.row(
                &format!("send of {inputs} {kind:?} inputs, instructions"),
                instructions,
                (50 + 15 * inputs) * MILLION,
            );
        }
    }
    select(&devnet, wallet, &mut table)?;
    Ok(if table.missed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// Counted on the in-memory IC, which answers all calls in flight at once.
fn round_trips(inputs: u64) -> Result<u64> {
    let ic = MemoryIc::new();
    let account = ic.install(Config::new(Network::Regtest, "key_1"))?.account("main", Policy::P2wpkh)?;
    ic.fund_many(account.address(), &vec![Amount::from_sat(COIN); inputs as usize]);
    ic.mine(1);
    let before = ic.round_trips();
    ic.run(account.pay("key", Spend::to(throwaway_address().to_string(), Amount::from_sat(inputs * COIN - COIN / 2))))?;
    Ok((ic.round_trips() - before) as u64)
}

/// All that the canister runs from the call to its reply, what its timer does meanwhile included.
fn send(devnet: &Devnet, wallet: Canister, kind: Kind, inputs: u64) -> Result<u64> {
    let address = address(devnet, wallet, kind)?;
    fund(devnet, &address, (0..inputs).map(|_| COIN))?;
    let amount = devnet.node().balance(&address)?.to_sat() - COIN / 20 * (inputs + 1);
    let to = vec![Recipient { address: throwaway_address().to_string(), amount: amount - 600 }];
    let order = Transfer { from: kind, to, fee_rate: None };
    let (instructions, _) = measure(devnet, wallet, || {
        let payment =
            wallet.update::<wallet::Result<Payment>>("send", (format!("{kind:?} {inputs}"), order))?.map_err(debug)?;
        let transaction = devnet.sent_transactions().pop().ok_or("nothing was sent")?;
        assert_eq!(
            (payment.txid, transaction.input.len() as u64),
            (Some(transaction.compute_txid().to_string()), inputs)
        );
        Ok(())
    })?;
    // The change goes too, so that the next send has just its own coins.
    devnet.mine(1)?;
    let sweep = (format!("{kind:?} {inputs} change"), kind, throwaway_address().to_string(), None::<u64>);
    wallet.update::<wallet::Result<Payment>>("sweep", sweep)?.map_err(debug)?;
    devnet.mine(6)?;
    (0..40).for_each(|_| devnet.step());
    Ok(instructions)
}

/// Selection runs within one message, together with decoding the last page and storing all coins. So the dearest message
/// of a quote is an upper bound on it.
fn select(devnet: &Devnet, wallet: Canister, table: &mut Table) -> Result<()> {
    let (address, mut random) = (address(devnet, wallet, Kind::P2tr)?, fastrand::Rng::with_seed(1));
    for _ in 0..5 {
        // No sum of round values avoids change, so each search runs as long as it may.
        fund(devnet, &address, (0..2_000).map(|_| COIN * random.u64(1..300)))?;
    }
    for (case, amount) in
        [("never read before", 1_005_000), ("a few inputs", 7_005_000), ("hundreds of inputs", 900_000_000)]
    {
        let to = vec![Recipient { address: throwaway_address().to_string(), amount }];
        let order = Transfer { from: Kind::P2tr, to, fee_rate: Some(1_000) };
        let quote = || Ok(wallet.update::<wallet::Result<Quote>>("quote", (order,))?.map(drop).map_err(debug)?);
        let (_, dearest) = measure(devnet, wallet, quote)?;
        table.row(&format!("selection from 10,000 coins, {case}, instructions"), dearest, 1_000 * MILLION);
    }
    Ok(())
}

/// The instructions that `work` costs the canister, page charges included: in all, and in its dearest message.
fn measure(devnet: &Devnet, canister: Canister, work: impl FnOnce() -> Result<()>) -> Result<(u64, u64)> {
    let replica = embedded_replica()?.ok_or("only the embedded replica counts instructions: unset POCKET_IC_BIN")?;
    let usage = || replica.take_usage(devnet.ic().instance_id(), canister.id()).ok_or("no such canister");
    usage()?;
    work()?;
    Ok(usage().map(|usage| (usage.charged, usage.dearest_message))?)
}

fn address(devnet: &Devnet, wallet: Canister, kind: Kind) -> Result<Address> {
    Ok(devnet.address(wallet.query::<wallet::Result<String>>("address", (kind,))?.map_err(debug)?)?)
}

fn fund(devnet: &Devnet, address: &Address, values: impl Iterator<Item = u64>) -> Result<()> {
    let outputs: Vec<_> =
        values.map(|value| TxOut { value: Amount::from_sat(value), script_pubkey: address.script_pubkey() }).collect();
    devnet.node().pay_many(&outputs, FeeRate::from_sat_per_vb_u32(2))?;
    devnet.mine(1)?;
    Ok(())
}

fn debug(error: wallet::Error) -> String {
    format!("{error:?}")
}
