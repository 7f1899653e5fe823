//! Prices a Bitcoin canister module in IC instructions through its public interface, and audits its answers.

mod audit;
mod chain;
mod hard_cases;
mod plot;
mod rig;
mod shapes;
mod source;
mod table;
mod wire;

use anyhow::{Context, Result, ensure};
use bitcoin::ScriptBuf;
use clap::{Parser, value_parser};
use mooring_devnet::Module;
use std::{collections::BTreeMap, env, fs, path::PathBuf};

use chain::{Chain, PROBE_SIZES};
use rig::Rig;
use shapes::Template;
use table::Table;
use wire::{Network, PercentilesRequest, Settings};

const IDLE_SECONDS: u64 = 600;
/// The initial sync runs with this δ, so that nearly all its coins become stable.
const PRELOAD_DELTA: u32 = 2;
const LARGE_ADDRESS_COINS: u64 = 1_000_000;

/// Prices a Bitcoin canister module on the embedded replica, and audits its answers.
///
/// A quick run: --utxos 50000 --delta 6
#[derive(Parser)]
#[command(bin_name = "./run bench canister")]
struct Options {
    /// The module to measure, gzipped or not [default: Mooring's, built from this source]
    #[arg(long, value_name = "FILE")]
    module: Option<PathBuf>,
    /// Coins loaded before the measured blocks
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(50_000..=100_000_000))]
    utxos: u64,
    /// The stability threshold
    #[arg(long, default_value_t = 144, value_parser = value_parser!(u32).range(6..=2_000))]
    delta: u32,
    /// Blocks in the steady state [default: twice the threshold]
    #[arg(long, value_parser = value_parser!(u64).range(1..=5_000))]
    blocks: Option<u64>,
    /// Chooses another chain of the same shape
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Keeps witnesses in the blocks; DFINITY's adapter sends none
    #[arg(long)]
    witnesses: bool,
    /// Draws the run beside the default run of DFINITY's canister, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Blocks whose transactions the measured blocks repeat, each after its length in four little-endian bytes
    /// [default: generated blocks]
    #[arg(value_name = "BLOCK_FILE")]
    block_files: Vec<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    // Cargo runs a benchmark in its package's folder, and `./run` takes paths from the project's.
    env::set_current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))?;
    let mut templates = if options.block_files.is_empty() { shapes::generate(options.seed) } else { vec![] };
    for path in &options.block_files {
        templates.extend(shapes::read(path).with_context(|| format!("cannot read blocks from {path:?}"))?);
    }
    let module = options.module.as_ref().map_or_else(|| Module::bundled("mooring-bitcoin-canister"), Module::read)?;
    let (mut rig, mut chain) = (Rig::install(module, PRELOAD_DELTA)?, Chain::new(options.seed, options.witnesses));

    let mut table = Table::begin();
    usual_life(&mut table, &mut rig, &mut chain, &templates, &options)?;
    if let Some(path) = &options.plot {
        let svg =
            plot::draw(&table, if options.module.is_some() { "This module" } else { "Mooring" }, &options.caption())?;
        fs::write(path, svg).with_context(|| format!("cannot write {path:?}"))?;
    }
    hard_cases::slow_blocks(&mut table, &mut rig, &mut chain)?;
    hard_cases::large_address(&mut table, &mut rig, &mut chain, options.utxos.min(LARGE_ADDRESS_COINS) as usize)?;
    table.add("dearest message, hard cases included", None, rig.usage().dearest_message);
    eprintln!("all answers match the ledger ({} UTXOs at height {})", chain.unspent(), chain.height());
    Ok(())
}

impl Options {
    fn steady_blocks(&self) -> u64 {
        self.blocks.unwrap_or(2 * u64::from(self.delta))
    }

    fn caption(&self) -> String {
        let shape = if self.block_files.is_empty() { "generated" } else { "real" };
        let witnesses = if self.witnesses { " with witnesses" } else { "" };
        let (utxos, delta) = (self.utxos as f64 / 1e6, self.delta);
        let run = format!("{utxos} million coins loaded, δ = {delta}, shapes of {shape} blocks{witnesses}.");
        let is_default = (self.utxos, delta, self.steady_blocks(), self.witnesses) == (1_000_000, 144, 288, false);
        if is_default && !self.block_files.is_empty() {
            run
        } else {
            run + " DFINITY’s figures are of the default run."
        }
    }
}

/// The rows that the baseline has.
fn usual_life(
    table: &mut Table,
    rig: &mut Rig,
    chain: &mut Chain,
    shapes: &[Template],
    options: &Options,
) -> Result<()> {
    let mut shapes = shapes.iter().cycle();
    let mut grow = |chain: &mut Chain| chain.mine_like(shapes.next().expect("there is a template"));
    let bytes = |rig: &Rig| rig.usage().heap_bytes + rig.usage().stable_bytes;
    table.size("MiB when empty", bytes(rig) >> 20);

    chain.preload(options.utxos as usize);
    (0..3).for_each(|_| chain.mine_empty());
    table.price(rig, "initial sync, per UTXO", options.utxos, |rig| rig.run(chain, IDLE_SECONDS))?;
    table.size("bytes per UTXO", bytes(rig) / chain.unspent() as u64);

    rig.call::<()>("set_config", Settings::with_threshold(options.delta))?;
    let phases =
        [("block, filling the window", options.delta.into()), ("block, steady state", options.steady_blocks())];
    for (name, count) in phases {
        let start = rig.seconds;
        table.price(rig, name, count, |rig| {
            (0..count).try_for_each(|_| {
                grow(chain);
                rig.sync(chain)
            })
        })?;
        table.size(&format!("seconds per {name}"), (rig.seconds - start) / count);
    }
    table.price(rig, "ten idle minutes", 1, |rig| rig.run(chain, IDLE_SECONDS))?;
    table.size("heap MiB, steady state", rig.usage().heap_bytes >> 20);
    table.size("bytes per UTXO, steady state", bytes(rig) / chain.unspent() as u64);

    requests(table, rig, chain)?;
    audit::check(rig, chain, &[None, Some(1), Some(6)])?;

    chain.rewind(3);
    (0..4).for_each(|_| grow(chain));
    table.price(rig, "reorg, 3 blocks out and 4 in", 1, |rig| rig.sync(chain))?;
    audit::check(rig, chain, &[None])?;

    table.price(rig, "upgrade, until synced again", 1, |rig| rig.upgrade(chain).and_then(|()| rig.sync(chain)))?;
    audit::check(rig, chain, &[None])?;
    grow(chain);
    rig.sync(chain)?;
    audit::check(rig, chain, &[None])?;

    let usage = rig.usage();
    table.add("dearest request", None, rig.dearest_request);
    table.add("dearest message", None, usage.dearest_message);
    table.add("whole run", Some(usage.executed), usage.charged);
    Ok(())
}

fn requests(table: &mut Table, rig: &mut Rig, chain: &Chain) -> Result<()> {
    let mut activity: BTreeMap<&ScriptBuf, usize> = BTreeMap::new();
    for coin in chain.coins.iter().rev().take(100_000) {
        *activity.entry(&coin.output.script_pubkey).or_default() += 1;
    }
    let busiest = activity.into_iter().max_by_key(|(_, outputs)| *outputs).context("no coins")?.0;

    for (script, count) in chain.probes.iter().zip(PROBE_SIZES) {
        table.price(rig, &format!("get_utxos, all {count}"), 1, |rig| audit::all_pages(rig, script, None))?;
        table.price(rig, &format!("get_balance, {count} UTXOs"), 1, |rig| audit::balance(rig, script, None))?;
    }
    table.price(rig, "get_utxos, 50, 6 confirmations", 1, |rig| audit::all_pages(rig, &chain.probes[1], Some(6)))?;
    table.price(rig, "get_utxos, busiest address, first page", 1, |rig| audit::page(rig, busiest, None))?;
    table.price(rig, "get_balance, busiest address", 1, |rig| audit::balance(rig, busiest, None))?;
    let request = PercentilesRequest { network: Network::regtest };
    let rates: Vec<u64> =
        table.price(rig, "fee percentiles", 1, |rig| rig.call("bitcoin_get_current_fee_percentiles", request))?;
    ensure!(rates.len() == 101 && rates.is_sorted(), "fee percentiles are not 101 ascending values");
    Ok(())
}
