//! A Bitcoin P2P client that serves the Internet Computer replica's gRPC protocol.
//!
//! The adapter keeps every valid header that its peers announce, fetches the blocks that the Bitcoin canister lacks,
//! and passes the canister's transactions on. It runs as the program `mooring-adapter`, or inside yours:
//!
//! ```no_run
//! use bitcoin::{Network, constants::genesis_block};
//! use mooring_adapter::{Adapter, Client, Config};
//!
//! let node: std::net::SocketAddr = "127.0.0.1:18444".parse()?;
//! let adapter = Adapter::start(Config::new(Network::Regtest).with_node(node).with_socket("adapter.sock"))?;
//!
//! let client = Client::connect("adapter.sock")?;
//! let reply = client.get_successors(genesis_block(Network::Regtest).block_hash(), &[])?;
//! println!("{} blocks; headers reach height {}", reply.blocks.len(), adapter.status().tip_height);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `protocol` decides everything and does no I/O; `wire` turns bytes into its messages; `shell` gives it sockets, a
//! clock and a disk.

mod client;
mod config;
mod metrics;
mod network;
mod proto;
#[allow(missing_docs, reason = "public only through `internals`")]
mod protocol;
mod shell;
#[allow(missing_docs, reason = "public only through `internals`")]
mod wire;

pub use client::{Client, ClientError, Successors};
pub use config::{Config, ConfigError};
pub use protocol::Status;
pub use shell::{Adapter, StartError};

/// What this crate's program, simulations and benchmarks reach into. It may change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::{
        config::Endpoint,
        metrics::Metrics,
        protocol::{Action, Hangup, Now, PeerId, Protocol, Transaction},
        shell::{Resolver, start_logging},
        wire::{Envelope, Message, WireError},
    };

    pub mod proto {
        pub use crate::proto::*;
    }
}
