//! The process and its RPC connection.

use crate::Error;
use bitcoin::Network;
use corepc_regtest_client::Auth;
use mooring_toolchain::{ScratchDir, Tethered};
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// The typed RPC client of the `corepc-regtest-client` crate.
pub type RpcClient = corepc_regtest_client::v31::Client;

const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(10);
/// Another process can take a free port before the node binds it.
const PORT_ATTEMPTS: usize = 5;
const LOG_LINES: usize = 15;
const RPC_USER: &str = "mooring";

/// The node dials nobody, and serves its peers at once however old its tip is.
const SETTINGS: &str = "connect=0\ndnsseed=0\nfixedseeds=0\nnatpmp=0\ndiscover=0\nlistenonion=0\nlisten=1\nserver=1\n\
    rpcallowip=127.0.0.1\nrpcbind=127.0.0.1\nwhitelist=noban@127.0.0.1\nminimumchainwork=0\nmaxtipage=2000000000\n\
    txindex=1\ncheckblockindex=0\ncheckmempool=0\ndbcache=32\nmaxsigcachesize=2\npar=1\nnodebuglogfile=1\n";

/// Chooses how a [`Bitcoind`] starts.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    network: Network,
    args: Vec<String>,
}

impl Builder {
    /// Follows this network's rules instead of regtest's. The node still talks to nobody outside.
    pub fn network(mut self, network: Network) -> Self {
        self.network = network;
        self
    }

    /// Adds a command-line option, such as `-minrelaytxfee=0.00001`.
    pub fn arg(mut self, arg: impl Into<String>) -> Self {
        self.args.push(arg.into());
        self
    }

    /// Starts the node, with only the genesis block, and waits until it answers.
    pub fn start(self) -> Result<Bitcoind, Error> {
        let program = mooring_toolchain::bitcoind()?;
        let mut attempts = 1;
        loop {
            let node = Bitcoind::configure(program.clone(), self.clone())?;
            match node.restart() {
                Err(Error::Process { log, .. }) if attempts < PORT_ATTEMPTS && log.contains("bind") => attempts += 1,
                started => return started.map(|()| node),
            }
        }
    }
}

/// A running `bitcoind` with its own folder and ports. Both go when it is dropped or this process ends.
#[derive(Debug)]
pub struct Bitcoind {
    // Declared first, so that it ends before its folder is removed.
    process: Mutex<Option<Tethered>>,
    dir: ScratchDir,
    program: PathBuf,
    options: Builder,
    p2p: SocketAddr,
    rpc: RpcClient,
    /// Held while the faucet chooses and spends coins.
    pub(crate) faucet: Mutex<()>,
}

impl Bitcoind {
    /// A regtest node with default options.
    pub fn regtest() -> Result<Self, Error> {
        Self::builder().start()
    }

    /// A node with mainnet's rules and no peers, to be fed with [`submit_block`](Self::submit_block).
    pub fn isolated_mainnet() -> Result<Self, Error> {
        Self::builder().network(Network::Bitcoin).start()
    }

    /// A node with options.
    pub fn builder() -> Builder {
        Builder { network: Network::Regtest, args: vec![] }
    }

    /// The network whose rules the node follows.
    pub fn network(&self) -> Network {
        self.options.network
    }

    /// Where peers connect. It stays the same across a restart.
    pub fn p2p_addr(&self) -> SocketAddr {
        self.p2p
    }

    /// The node's folder, for `bitcoin-cli -datadir=…`.
    pub fn datadir(&self) -> &Path {
        self.dir.path()
    }

    /// The typed RPC client.
    pub fn rpc(&self) -> &RpcClient {
        &self.rpc
    }

    /// Calls any RPC method: `node.call::<u32>("getblockcount", json!([]))`.
    pub fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, Error> {
        let params = match params {
            Value::Array(params) => params,
            Value::Null => vec![],
            single => vec![single],
        };
        self.rpc.call(method, &params).map_err(|error| match error {
            corepc_regtest_client::Error::JsonRpc(jsonrpc::Error::Rpc(error)) => {
                Error::Refused { method: method.to_owned(), code: error.code, message: error.message }
            }
            other => Error::NoAnswer { method: method.to_owned(), cause: other.to_string() },
        })
    }

    /// Whether the process is up.
    pub fn is_running(&self) -> bool {
        self.process().as_mut().is_some_and(Tethered::is_running)
    }

    /// Shuts the node down. It keeps its chain and mempool for [`restart`](Self::restart).
    pub fn stop(&self) -> Result<(), Error> {
        if self.is_running() {
            self.call::<Value>("stop", Value::Null)?;
            self.wait_until("did not stop", || Ok(!self.is_running()))?;
        }
        Ok(())
    }

    /// Starts the node again on the same ports, stopping it first if it runs.
    pub fn restart(&self) -> Result<(), Error> {
        self.stop()?;
        let mut args = vec![format!("-datadir={}", self.datadir().display())];
        args.extend_from_slice(&self.options.args);
        *self.process() = Some(Tethered::spawn(&self.program, &args, &self.datadir().join("output.log"))?);
        self.wait_until("did not start", || match self.call::<Value>("getmempoolinfo", Value::Null) {
            Ok(mempool) => Ok(mempool["loaded"] == true),
            Err(_) if self.is_running() => Ok(false),
            Err(_) => Err(self.failure("ended while starting")),
        })
    }

    /// Cuts the node off from its peers, or lets them back. It mines and answers RPC calls either way.
    pub fn set_connected(&self, connected: bool) -> Result<(), Error> {
        self.call::<bool>("setnetworkactive", connected.into()).map(drop)
    }

    /// All that the node has logged since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.datadir().join("output.log")).unwrap_or_default()).into_owned()
    }

    fn configure(program: PathBuf, options: Builder) -> Result<Self, Error> {
        let failure = |problem: String| Error::Process { problem, log: String::new() };
        let dir = ScratchDir::new()?;
        let [p2p, rpc] = free_addresses().ok_or_else(|| failure("has no free loopback port".into()))?;
        let password = format!("{:032x}", fastrand::u128(..));
        let (chain, rpc_port) = (options.network.to_core_arg(), rpc.port());
        let conf = format!(
            "chain={chain}\n[{chain}]\n{SETTINGS}bind={p2p}\nrpcport={rpc_port}\nrpcuser={RPC_USER}\nrpcpassword={password}\n"
        );
        fs::write(dir.path().join("bitcoin.conf"), conf).map_err(|error| failure(format!("has no folder: {error}")))?;
        let rpc = RpcClient::new_with_auth(&format!("http://{rpc}"), Auth::UserPass(RPC_USER.into(), password))
            .expect("a user and password are given");
        Ok(Self { process: Mutex::new(None), dir, program, options, p2p, rpc, faucet: Mutex::new(()) })
    }

    fn process(&self) -> MutexGuard<'_, Option<Tethered>> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_until(&self, problem: &str, mut done: impl FnMut() -> Result<bool, Error>) -> Result<(), Error> {
        let deadline = Instant::now() + PATIENCE;
        while !done()? {
            if Instant::now() > deadline {
                return Err(self.failure(&format!("{problem} within {} s", PATIENCE.as_secs())));
            }
            thread::sleep(POLL);
        }
        Ok(())
    }

    fn failure(&self, problem: &str) -> Error {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        // Shutting down buries the cause under lines of its own.
        let end = lines.iter().rposition(|line| line.contains("rror")).map_or(lines.len(), |last| last + 1);
        Error::Process { problem: problem.to_owned(), log: lines[end.saturating_sub(LOG_LINES)..end].join("\n") }
    }
}

/// Ports below the range that the kernel hands out, so that a stopped node finds its own still free.
fn free_addresses() -> Option<[SocketAddr; 2]> {
    let mut listeners =
        (0..1000).filter_map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, fastrand::u16(20_000..32_000))).ok());
    let held = [listeners.next()?, listeners.next()?];
    Some([held[0].local_addr().ok()?, held[1].local_addr().ok()?])
}
