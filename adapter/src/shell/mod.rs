//! Sockets, threads, clocks and the disk, around the protocol.
//!
//! One thread talks to peers and one to the replica, so that no peer's traffic delays a reply. Large blocks are checked
//! on further threads, and one more writes the header cache.

mod batching;
mod connection;
mod dial;
mod grpc;
mod header_file;
mod hub;
mod inbound;
mod listen;
mod logging;
mod priority;
mod scrape;
mod splice;

use crate::{Config, Status, metrics::Metrics, protocol::Protocol};
pub use dial::Resolver;
use dial::{Dialler, system_resolver};
use header_file::HeaderFile;
use hub::Hub;
use inbound::Checkers;
use listen::{Listeners, SocketFile};
pub use logging::start_logging;
use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    io,
    path::PathBuf,
    sync::Arc,
    thread::{self, JoinHandle},
};
use tokio::{
    runtime::{Builder, Runtime},
    sync::watch,
};
use tracing::{info, warn};

/// Why an adapter could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A socket could not be opened.
    #[error("field `{field}`: cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The field of the configuration that names it.
        field: &'static str,
        /// Its path or address.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The socket was to come from systemd, and none did.
    #[error(r#"systemd passed no socket: start the socket unit, or set "incoming_source": {{"Path": "/some/socket"}}"#)]
    NoSystemdSocket,
    /// The header cache cannot be used.
    #[error("field `cache_dir`: cannot use {path:?}: {cause}")]
    #[non_exhaustive]
    Cache {
        /// The cache's file.
        path: PathBuf,
        /// What is wrong.
        cause: io::Error,
    },
    /// The system has no threads or file descriptors to spare.
    #[error("cannot start a thread: {0}")]
    Resources(io::Error),
}

/// A running adapter. It has threads of its own, needs no async runtime, and stops when dropped.
pub struct Adapter {
    hub: Arc<Hub>,
    stop: watch::Sender<bool>,
    threads: Vec<JoinHandle<()>>,
    _socket_files: Vec<SocketFile>,
}

impl Adapter {
    /// Starts an adapter. When this returns, its socket takes requests; peers are dialled in the background.
    ///
    /// # Errors
    ///
    /// If a socket or the header cache cannot be opened. An unreachable node is no error: see [`Adapter::status`].
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_with_resolver(config, Arc::new(system_resolver))
    }

    /// As [`Adapter::start`], with every host name looked up by `resolver`.
    #[doc(hidden)]
    pub fn start_with_resolver(config: Config, resolver: Resolver) -> Result<Self, StartError> {
        config.warnings().iter().for_each(|warning| warn!("configuration: {warning}"));
        let Listeners { replica, metrics: scrapers, files } = Listeners::open(&config)?;
        let metrics = Metrics::default();
        let mut protocol = Protocol::new(config.clone(), metrics.clone(), RandomState::new().hash_one(()));
        let cache = config.cache_dir.as_deref().map(|directory| {
            HeaderFile::open(directory, config.network, |header| protocol.restore(header))?
                .write_in_background(metrics.cache_errors.clone())
                .map_err(StartError::Resources)
        });
        let (store, writer) = cache.transpose()?.unzip();

        let (peers, service) = (Worker::new()?, Worker::new()?);
        let dialler = Dialler::new(&config, resolver);
        let hub =
            Arc::new(Hub::new(protocol, config.network, dialler, Checkers::new()?, store, metrics, peers.handle()));
        let (stop, stopped) = watch::channel(false);
        let mut adapter = Self { hub: hub.clone(), stop, threads: writer.into_iter().collect(), _socket_files: files };
        for listener in scrapers {
            service.handle().spawn(scrape::serve(hub.clone(), listener));
        }
        let serving = grpc::serve(hub.clone(), replica, stopped.clone());
        adapter.threads.push(service.run("adapter-grpc", async {
            priority::go_first();
            serving.await;
        })?);
        adapter.threads.push(peers.run("adapter-peers", async {
            priority::go_second();
            hub.keep_time(stopped).await;
        })?);
        info!("mooring-adapter {} is serving {}", env!("CARGO_PKG_VERSION"), config.network);
        Ok(adapter)
    }

    /// How far it has synced, and what is in its way. Unlike a request, this does not wake it.
    pub fn status(&self) -> Status {
        self.hub.status()
    }
}

impl Drop for Adapter {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        self.hub.close_store();
        for thread in self.threads.drain(..) {
            // A thread that panicked has already said so.
            thread.join().ok();
        }
        info!("stopped");
    }
}

impl fmt::Debug for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Adapter").field(&self.status()).finish()
    }
}

/// A runtime for one thread. Dropping it never blocks, as it must not in a caller's runtime or behind a slow look-up.
struct Worker(Option<Runtime>);

impl Worker {
    fn new() -> Result<Self, StartError> {
        Self::build(Builder::new_current_thread().enable_all())
    }

    /// For blocking work alone, on at most so many threads.
    fn pool(threads: usize) -> Result<Self, StartError> {
        Self::build(Builder::new_current_thread().max_blocking_threads(threads))
    }

    fn build(builder: &mut Builder) -> Result<Self, StartError> {
        let runtime = builder.on_thread_start(priority::give_way).build();
        runtime.map(|runtime| Self(Some(runtime))).map_err(StartError::Resources)
    }

    fn runtime(&self) -> &Runtime {
        self.0.as_ref().expect("only `drop` takes the runtime")
    }

    fn handle(&self) -> tokio::runtime::Handle {
        self.runtime().handle().clone()
    }

    fn run(self, name: &str, main: impl Future<Output = ()> + Send + 'static) -> Result<JoinHandle<()>, StartError> {
        let thread = thread::Builder::new().name(name.into());
        thread.spawn(move || self.runtime().block_on(main)).map_err(StartError::Resources)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
