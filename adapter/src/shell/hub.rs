//! The protocol behind a lock, with its actions carried out.

use super::{connection::Connection, dial::Dialler, inbound::Checkers};
use crate::{
    Status,
    metrics::Metrics,
    protocol::{Action, Hangup, Now, PeerId, Protocol},
};
use bitcoin::{Network, block::Header};
use mooring_chain::Timestamp;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    time::{Instant, SystemTime},
};
use tokio::{runtime::Handle, sync::watch, time::MissedTickBehavior};

pub struct Hub {
    state: Mutex<State>,
    started: Instant,
    /// Of the thread that talks to peers.
    runtime: Handle,
    pub network: Network,
    pub dialler: Dialler,
    pub checkers: Checkers,
    pub metrics: Metrics,
}

struct State {
    protocol: Protocol,
    connections: HashMap<PeerId, Connection>,
    store: Option<mpsc::Sender<Vec<Header>>>,
}

impl Hub {
    pub fn new(
        protocol: Protocol,
        network: Network,
        dialler: Dialler,
        checkers: Checkers,
        store: Option<mpsc::Sender<Vec<Header>>>,
        metrics: Metrics,
        runtime: Handle,
    ) -> Self {
        let state = Mutex::new(State { protocol, connections: HashMap::new(), store });
        Self { state, started: Instant::now(), runtime, network, dialler, checkers, metrics }
    }

    /// Lets `event` at the protocol, and starts what that calls for. Nothing in here waits for I/O.
    pub fn with<T>(self: &Arc<Self>, event: impl FnOnce(&mut Protocol, Now) -> T) -> T {
        let mut state = self.lock();
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = Now { uptime: self.started.elapsed(), unix: Timestamp::from_secs(since_epoch.as_secs()) };
        let result = event(&mut state.protocol, now);
        loop {
            let actions = state.protocol.take_actions();
            if actions.is_empty() {
                return result;
            }
            actions.into_iter().for_each(|action| self.carry_out(action, &mut state, now));
        }
    }

    pub fn status(&self) -> Status {
        self.lock().protocol.status(self.started.elapsed())
    }

    /// Ends the thread that writes the header cache, once it has written all.
    pub fn close_store(&self) {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).store = None;
    }

    pub async fn keep_time(self: Arc<Self>, mut stopped: watch::Receiver<bool>) {
        let mut ticks = tokio::time::interval(Protocol::TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => self.with(Protocol::tick),
                _ = stopped.changed() => return,
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the protocol does not panic")
    }

    fn carry_out(self: &Arc<Self>, action: Action, state: &mut State, now: Now) {
        match action {
            Action::Dial { peer, endpoint, diagnose } => {
                let connection = Connection::open(self.clone(), &self.runtime, peer, endpoint, diagnose);
                state.connections.insert(peer, connection);
            }
            Action::Send(peer, frame) => {
                if state.connections.get(&peer).is_some_and(|connection| !connection.enqueue(frame)) {
                    state.protocol.closed(peer, Hangup::Backlog, now);
                }
            }
            Action::Disconnect(peer) => drop(state.connections.remove(&peer)),
            Action::Resolve(seed) => {
                let hub = self.clone();
                self.runtime.spawn(async move {
                    let addresses = hub.dialler.resolve(&seed).await.map_err(|error| error.to_string());
                    hub.with(|protocol, _| protocol.resolved(&seed, addresses));
                });
            }
            Action::Store(headers) => {
                state.store.take_if(|store| store.send(headers).is_err());
            }
        }
    }
}
