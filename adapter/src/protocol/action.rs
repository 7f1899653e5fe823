//! What passes between the protocol and whatever runs it.

use crate::{config::Endpoint, wire};
use bitcoin::{Network, block::Header, p2p::message::NetworkMessage};
use bytes::Bytes;
use mooring_chain::Timestamp;
use std::time::Duration;

/// One connection. A peer that comes back gets a new, higher id, so nothing of its old connection carries over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub(super) u64);

/// Both clocks. Time-outs follow `uptime`, which never jumps; only header times are compared with `unix`.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub uptime: Duration,
    pub unix: Timestamp,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Open a connection. With `diagnose`, if it closes without a word, find out whether it is on another network.
    Dial {
        peer: PeerId,
        endpoint: Endpoint,
        diagnose: bool,
    },
    Send(PeerId, Bytes),
    Disconnect(PeerId),
    /// Look up a DNS seed.
    Resolve(Endpoint),
    /// Append to the header cache. A parent is always stored before its children.
    Store(Vec<Header>),
}

pub struct Outbox {
    network: Network,
    actions: Vec<Action>,
}

impl Outbox {
    pub fn new(network: Network) -> Self {
        Self { network, actions: Vec::new() }
    }

    pub fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub fn send(&mut self, peer: PeerId, message: NetworkMessage) {
        self.push(Action::Send(peer, wire::frame(self.network, message)));
    }

    pub fn take(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }
}
