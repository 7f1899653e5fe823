//! The command line. The doc comments are the help.

use crate::{amount, demo::Story};
use bitcoin::{Amount, Txid};
use clap::{Parser, Subcommand, ValueEnum, value_parser};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

const MAX_NAME_BYTES: usize = 64;

/// Bitcoin and the Internet Computer on your machine. Start with `mooring demo`, or `mooring new my-dapp`.
#[derive(Parser)]
#[command(name = "mooring", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Which devnet, if you run several
    #[arg(long, global = true, env = "MOORING_DEVNET", default_value = "default", value_name = "NAME", value_parser = name)]
    pub devnet: String,
}

#[derive(Subcommand)]
pub enum Command {
    /// Play the example contracts' stories, checking every figure against bitcoind
    Demo {
        /// Only this story
        story: Option<Story>,
    },
    /// Write a project with a Bitcoin canister and a passing test
    New(NewOptions),
    /// Build a canister, and print the path of its module
    Build {
        /// A package of the cargo project here, or hello, wallet, escrow or payroll
        canister: String,
    },
    /// Run a devnet with live time, until Ctrl-C or `mooring down`
    Up(UpOptions),
    #[command(flatten)]
    Live(Request),
    /// Print the principal of a named identity
    Identity {
        /// Any name. `owner` deploys, and calls by default
        name: String,
    },
    /// Check the tools and the running devnet, and say what to do about each problem
    Doctor,
    /// Print the path of a tool, building it if need be
    Which { tool: Tool },
    /// Print a completion script for your shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Tool {
    Bitcoind,
}

#[derive(clap::Args)]
pub struct UpOptions {
    /// Return once the devnet is ready, and leave it running
    #[arg(long, short)]
    pub detach: bool,
    /// δ: the depth at which a block is final
    #[arg(long, default_value_t = 144, value_name = "BLOCKS", value_parser = value_parser!(u32).range(1..=1000))]
    pub stability_threshold: u32,
}

#[derive(clap::Args)]
pub struct NewOptions {
    /// The folder to make. Its name is the canister's
    pub folder: PathBuf,
    /// Depend on Mooring at this git URL [default: the source that this program was built from]
    #[arg(long, env = "MOORING_GIT", value_name = "URL")]
    pub git: Option<String>,
    /// Depend on the Mooring checkout in this folder instead
    #[arg(long, value_name = "FOLDER")]
    pub path: Option<PathBuf>,
}

/// The commands that a running devnet carries out.
#[derive(Subcommand, Serialize, Deserialize)]
pub enum Request {
    /// Show each link's height, the block tree with each block's stability, and the mempool
    Status,
    /// Mine blocks that take in the mempool
    Mine {
        #[arg(default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
        blocks: u32,
    },
    /// Pay an address from the faucet, and mine one block
    Fund {
        address: String,
        /// With a unit: 0.5btc or 20000sat
        #[arg(value_parser = amount::parse, allow_hyphen_values = true)]
        amount: Amount,
    },
    /// Replace the newest blocks with a longer, empty branch
    Reorg {
        /// How many blocks to replace
        #[arg(default_value_t = 1)]
        depth: u32,
        /// Also double-spend this payment from `mooring fund`, so that it never confirms again
        #[arg(long, value_name = "TXID")]
        double_spend: Option<Txid>,
    },
    /// Build a canister and install it, or upgrade it if it is deployed already
    Deploy {
        /// A package of the cargo project here, a .wasm or .wasm.gz file, or hello, wallet, escrow or payroll
        canister: String,
        /// The install or upgrade argument, as Candid text [default: the last one, or ()]
        argument: Option<String>,
        /// What to call it [default: the package's or the file's name]
        #[arg(long, value_parser = name)]
        name: Option<String>,
        /// Erase its memory instead of upgrading
        #[arg(long)]
        reinstall: bool,
        /// The module that the client built
        #[arg(skip)]
        module: PathBuf,
    },
    /// Call a method, and print its result and its cost
    Call {
        /// A deployed canister's name or id, or `bitcoin`
        canister: String,
        method: String,
        /// The arguments, as Candid text, such as '("alice", 42)'
        #[arg(default_value = "()")]
        arguments: String,
        /// The identity that calls: any name, or `anonymous`
        #[arg(long = "as", default_value = "owner", value_name = "NAME")]
        caller: String,
    },
    /// Print a canister's log, or bitcoind's
    Logs {
        /// A deployed canister's name or id, `bitcoin`, or `bitcoind`
        #[arg(default_value = "bitcoin")]
        source: String,
    },
    /// Stop the devnet. Its chain and canisters are gone for good
    Down,
}

/// Names become parts of file names and commands.
pub fn name(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_plain && text.len() <= MAX_NAME_BYTES && text.starts_with(|first: char| first.is_ascii_alphabetic()) {
        Ok(text.to_owned())
    } else {
        Err(format!("a name starts with a letter and has at most {MAX_NAME_BYTES} letters, digits, - and _"))
    }
}
