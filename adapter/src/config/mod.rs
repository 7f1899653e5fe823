//! The adapter's settings, from code or from DFINITY's JSON file.

mod endpoint;
mod file;
mod logger;
mod text;

use crate::network::NetworkFacts;
use bitcoin::Network;
pub use endpoint::Endpoint;
pub use logger::{LogDestination, LogFormat, Logger};
use mooring_chain::{Height, Work};
use std::{
    fmt, fs,
    io::{self, Read},
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why a configuration cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The file could not be read.
    #[error("{0}")]
    Unreadable(io::Error),
    /// The file is not a JSON object in UTF-8 or UTF-16.
    #[error("{0}")]
    Malformed(String),
    /// One field is missing or wrong.
    #[error("field `{}`: {problem}", field.escape_debug())]
    #[non_exhaustive]
    Field {
        /// The path to the field, such as `nodes[1]`.
        field: String,
        /// What is wrong with it.
        problem: String,
    },
}

/// Where metrics are served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MetricsAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Settings of an [`Adapter`](crate::Adapter). `docs/adapter.md` lists them all; [`Config::from_json`] sets any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub(crate) network: Network,
    /// `None` stands for Bitcoin Core's seeds, unless there are `nodes`.
    pub(crate) dns_seeds: Option<Vec<Endpoint>>,
    pub(crate) nodes: Vec<Endpoint>,
    pub(crate) socks_proxy: Option<Endpoint>,
    pub(crate) ipv6_only: bool,
    pub(crate) idle_after: Duration,
    pub(crate) request_timeout: Duration,
    /// `None` stands for the socket that systemd passes.
    pub(crate) socket: Option<PathBuf>,
    pub(crate) metrics: Option<MetricsAddress>,
    pub(crate) cache_dir: Option<PathBuf>,
    pub(crate) logger: Logger,
    pub(crate) connections: usize,
    pub(crate) address_limits: (usize, usize),
    pub(crate) max_reply_bytes: usize,
    pub(crate) max_reply_blocks: usize,
    pub(crate) max_next_headers: usize,
    pub(crate) single_block_height: Option<Height>,
    pub(crate) block_cache_bytes: usize,
    pub(crate) min_chain_work: Work,
    warnings: Vec<String>,
}

impl Config {
    /// The defaults for `network`. Until you name a node, a public network is reached through its DNS seeds.
    pub fn new(network: Network) -> Self {
        let facts = NetworkFacts::of(network);
        Self {
            network,
            dns_seeds: None,
            nodes: Vec::new(),
            socks_proxy: None,
            ipv6_only: false,
            idle_after: Duration::from_secs(3600),
            request_timeout: Duration::from_secs(30),
            socket: None,
            metrics: None,
            cache_dir: None,
            logger: Logger::default(),
            connections: 5,
            address_limits: facts.address_limits,
            max_reply_bytes: 2 << 20,
            max_reply_blocks: 100,
            max_next_headers: 100,
            single_block_height: facts.single_block_height,
            block_cache_bytes: 16 << 20,
            min_chain_work: facts.min_chain_work,
            warnings: Vec::new(),
        }
    }

    /// Reads a configuration file.
    ///
    /// # Errors
    ///
    /// If the file cannot be read or is over 1 MiB, and as [`Config::from_json`].
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut bytes = Vec::new();
        fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(ConfigError::Unreadable)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(ConfigError::Malformed("the file is over 1 MiB, so it is not a configuration".into()));
        }
        Self::from_json(bytes)
    }

    /// Parses the content of a configuration file, in UTF-8 or UTF-16.
    ///
    /// # Errors
    ///
    /// If it is not JSON, or a field is wrong. An unknown field only adds to [`Config::warnings`].
    pub fn from_json(json: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        file::parse(&text::decode(json.as_ref()).map_err(ConfigError::Malformed)?)
    }

    /// Adds a node to stay connected to. With nodes and no configured seeds, the adapter talks to no one else.
    #[must_use]
    pub fn with_node(mut self, node: SocketAddr) -> Self {
        if !self.nodes.contains(&node.into()) {
            self.nodes.push(node.into());
        }
        self
    }

    /// Serves gRPC on a Unix socket at `path`, and not on one that systemd passes.
    #[must_use]
    pub fn with_socket(self, path: impl Into<PathBuf>) -> Self {
        Self { socket: Some(path.into()), ..self }
    }

    /// Keeps headers in `directory` across restarts.
    #[must_use]
    pub fn with_cache_dir(self, directory: impl Into<PathBuf>) -> Self {
        Self { cache_dir: Some(directory.into()), ..self }
    }

    /// What was odd about the file, but did not make it unusable.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(crate) fn seeds(&self) -> Vec<Endpoint> {
        let facts = NetworkFacts::of(self.network);
        match &self.dns_seeds {
            Some(seeds) => seeds.clone(),
            None if self.nodes.is_empty() => {
                facts.seeds.iter().map(|&seed| Endpoint::Host(seed.into(), facts.port)).collect()
            }
            None => Vec::new(),
        }
    }
}

/// The settings in force, one to a line, as `--check` prints them.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
            let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
            if items.is_empty() { "none".into() } else { items.join(", ") }
        }
        let quoted = |path: &PathBuf| format!("{path:?}");
        let metrics = self.metrics.iter().map(|address| match address {
            MetricsAddress::Tcp(address) => address.to_string(),
            MetricsAddress::Unix(path) => quoted(path),
        });
        writeln!(f, "network: {}", self.network)?;
        writeln!(f, "dns_seeds: {}", list(self.seeds()))?;
        writeln!(f, "nodes: {}", list(&self.nodes))?;
        writeln!(f, "socks_proxy: {}", list(&self.socks_proxy))?;
        writeln!(f, "ipv6_only: {}", self.ipv6_only)?;
        writeln!(f, "idle_seconds: {}", self.idle_after.as_secs())?;
        writeln!(f, "request_timeout: {:?}", self.request_timeout)?;
        writeln!(f, "incoming_source: {}", self.socket.as_ref().map_or("Systemd".into(), quoted))?;
        writeln!(f, "metrics: {}", list(metrics))?;
        writeln!(f, "cache_dir: {}", list(self.cache_dir.iter().map(quoted)))?;
        writeln!(f, "logger: {}", self.logger)?;
        writeln!(f, "connections: {}", self.connections)?;
        writeln!(f, "address_limits: {}, {}", self.address_limits.0, self.address_limits.1)?;
        writeln!(f, "max_reply_bytes: {}", self.max_reply_bytes)?;
        writeln!(f, "max_reply_blocks: {}", self.max_reply_blocks)?;
        writeln!(f, "max_next_headers: {}", self.max_next_headers)?;
        writeln!(f, "single_block_height: {}", list(self.single_block_height))?;
        writeln!(f, "block_cache_bytes: {}", self.block_cache_bytes)?;
        write!(f, "min_chain_work: {:#x}", self.min_chain_work.to_u128())
    }
}
