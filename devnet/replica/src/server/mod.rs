//! The HTTP server: one thread for sockets, and one for each instance.

mod instance;
mod routes;

use crate::{Usage, wasm::Compiler};
use axum::serve::ListenerExt;
use candid::Principal;
use pocket_ic::common::rest::InstanceId;
use routes::Shared;
use std::{
    fmt, fs, io,
    net::{Ipv4Addr, TcpListener},
    path::PathBuf,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};
use tokio::sync::oneshot;
use url::Url;

/// A running replica. Any number of PocketIC instances can use it at once; dropping it stops them all.
pub struct Server {
    port: u16,
    shared: Arc<Shared>,
    /// Dropping the sender ends the thread.
    http: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// The options of a [`Server`].
///
/// ```
/// let cache = tempfile::tempdir()?;
/// let server = mooring_replica::Server::builder().cache_dir(cache.path()).start()?;
/// assert_eq!(server.url().host_str(), Some("127.0.0.1"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ServerBuilder {
    port: u16,
    cache_dir: Option<PathBuf>,
    echo_canister_logs: bool,
}

/// Why a [`Server`] did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The port is taken, or sockets or threads ran out.
    #[error("cannot serve on 127.0.0.1:{port}")]
    Listen {
        /// The port that was asked for; 0 stands for any.
        port: u16,
        /// The operating system's error.
        source: io::Error,
    },
    /// The directory for compiled modules cannot be created.
    #[error("cannot create the module cache {}", path.display())]
    CacheDir {
        /// The directory.
        path: PathBuf,
        /// The operating system's error.
        source: io::Error,
    },
}

impl ServerBuilder {
    /// Listens on this loopback port instead of a free one.
    pub fn port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    /// Keeps compiled modules in this directory, which processes may share. It holds native code that is run as it is,
    /// so nobody else should be able to write to it.
    pub fn cache_dir(self, directory: impl Into<PathBuf>) -> Self {
        Self { cache_dir: Some(directory.into()), ..self }
    }

    /// Also writes what canisters print, and their traps, to standard error.
    pub fn echo_canister_logs(self, echo_canister_logs: bool) -> Self {
        Self { echo_canister_logs, ..self }
    }

    /// Starts the server on threads of its own.
    ///
    /// # Errors
    /// If the port is taken or the cache directory cannot be created.
    pub fn start(self) -> Result<Server, StartError> {
        if let Some(path) = &self.cache_dir {
            fs::create_dir_all(path).map_err(|source| StartError::CacheDir { path: path.clone(), source })?;
        }
        let shared = Shared::new(Compiler { directory: self.cache_dir }, self.echo_canister_logs);
        Server::listen(self.port, Arc::new(shared)).map_err(|source| StartError::Listen { port: self.port, source })
    }
}

impl Server {
    /// Starts a server on a free loopback port. It caches compiled modules in memory only.
    ///
    /// # Errors
    /// If the process has run out of sockets or threads.
    pub fn start() -> Result<Self, StartError> {
        Self::builder().start()
    }

    /// Chooses options before starting.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    fn listen(port: u16, shared: Arc<Shared>) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        listener.set_nonblocking(true)?;
        let port = listener.local_addr()?.port();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _context = runtime.enter();
            tokio::net::TcpListener::from_std(listener)?.tap_io(|stream| drop(stream.set_nodelay(true)))
        };
        let router = routes::router(shared.clone());
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().name("replica http".into()).spawn(move || {
            runtime.spawn(axum::serve(listener, router).into_future());
            let _ = runtime.block_on(stopped);
        })?;
        Ok(Self { port, shared, http: Some((stop, thread)) })
    }

    /// The address for [`pocket_ic::PocketIcBuilder::with_server_url`].
    pub fn url(&self) -> Url {
        Url::parse(&format!("http://127.0.0.1:{}/", self.port)).expect("any port makes a valid URL")
    }

    /// The loopback port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The time since the last request ended; zero while one is being served.
    pub fn idle_time(&self) -> Duration {
        self.shared.idle_time()
    }

    /// What a canister has used since its creation or the last [`Self::take_usage`]; `None` if there is no such
    /// instance or canister.
    ///
    /// This is for benchmarks and tools. DFINITY's server has no counterpart, so a test that uses it runs only here.
    pub fn usage(&self, instance: InstanceId, canister: Principal) -> Option<Usage> {
        self.read_usage(instance, canister, false)
    }

    /// Like [`Self::usage`], and starts the counts again from zero.
    pub fn take_usage(&self, instance: InstanceId, canister: Principal) -> Option<Usage> {
        self.read_usage(instance, canister, true)
    }

    /// Gives `stand_in` the calls that canisters make to `method` of the management canister. Returns whether the
    /// instance exists.
    ///
    /// Like [`Self::usage`] this is for benchmarks: it lets a module run with the settings that it has on the IC.
    #[must_use]
    pub fn set_stand_in(&self, instance: InstanceId, method: &str, stand_in: Principal) -> bool {
        let (Some(handle), method) = (self.shared.instance(instance), method.to_owned()) else { return false };
        handle.run(move |instance| {
            instance.ic.stand_ins.insert(method, stand_in);
        });
        true
    }

    fn read_usage(&self, instance: InstanceId, canister: Principal, reset: bool) -> Option<Usage> {
        let (sender, receiver) = mpsc::channel();
        self.shared.instance(instance)?.run(move |instance| {
            let _ = sender.send(instance.ic.canister(canister).ok().map(|canister| canister.usage(reset)));
        });
        receiver.recv().ok()?
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Server").field("port", &self.port).finish_non_exhaustive()
    }
}

impl Drop for Server {
    /// The instances' threads end by themselves, once nothing can send them work.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.http.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
