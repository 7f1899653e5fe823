//! The `mooring-adapter` program.

use anyhow::Context;
use clap::Parser;
use mooring_adapter::{Adapter, Config, internals::start_logging};
use std::{
    io::{self, Write},
    panic,
    path::PathBuf,
    process::{self, ExitCode},
};
use tokio::signal::unix::{SignalKind, signal};

const EXAMPLE: &str = r#"A configuration for a local regtest node:

  {
    "network": "regtest",
    "nodes": ["127.0.0.1:18444"],
    "incoming_source": {"Path": "/tmp/bitcoin-adapter.sock"}
  }

`network` is bitcoin, testnet, testnet4, signet or regtest. Without `nodes` and `dns_seeds`, peers come from
Bitcoin Core's DNS seeds. Without `incoming_source`, the socket comes from systemd. --check lists every field;
docs/adapter.md explains them."#;

/// Connects an Internet Computer replica to the Bitcoin network.
#[derive(Parser)]
#[command(name = "mooring-adapter", version, after_help = EXAMPLE)]
struct Arguments {
    /// The JSON configuration file, as for DFINITY's adapter.
    config: PathBuf,
    /// Check the file, print the settings in force, and exit. Touches neither the network nor the cache.
    #[arg(long)]
    check: bool,
}

fn main() -> ExitCode {
    share_one_heap();
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = Config::from_file(&arguments.config).with_context(|| format!("{:?}", arguments.config))?;
    if arguments.check {
        config.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        return Ok(writeln!(io::stdout(), "{config}")?);
    }
    let _flush_on_exit = start_logging(&config).context("field `logger`: cannot open the log file")?;
    exit_on_panic();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let adapter = Adapter::start(config)?;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        drop(adapter);
        Ok(())
    })
}

/// Half an adapter would look alive and serve nothing. Better that systemd restarts a whole one.
fn exit_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(101);
    }));
}

/// With a heap for each thread, glibc keeps several blocks' worth of freed memory in each.
fn share_one_heap() {
    // SAFETY: it takes no pointer, and no other thread exists yet.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
