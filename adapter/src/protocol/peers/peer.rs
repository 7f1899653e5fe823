//! One peer, and its handshake.

use super::link::{Link, Stage};
use crate::{
    config::Endpoint,
    protocol::{
        Hangup, Outbox, PeerId,
        blocks::Requests,
        headers::{HeaderSync, HeaderTree},
        transactions::Offers,
    },
    wire::{Message, Version},
};
use bitcoin::p2p::{ServiceFlags, message::NetworkMessage};
use std::time::Duration;
use tracing::{info, warn};

const MIN_VERSION: u32 = 70001;
/// From here on a node knows `wtxidrelay` (BIP339) and `sendaddrv2` (BIP155).
const NEGOTIATING_VERSION: u32 = 70016;
/// A stranger this far behind is still syncing, and would only take up a place.
const MAX_LAG: u32 = 2016;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The entry of `nodes` with this index.
    Named(usize),
    /// One of the ℓ peers, drawn from a full address book.
    Drawn,
    /// Serves while the book is being filled, and then makes way for a drawn peer.
    StandIn,
    /// Only asked for addresses.
    Scout,
}

pub struct Peer {
    pub id: PeerId,
    pub endpoint: Endpoint,
    pub role: Role,
    pub link: Link,
    pub headers: HeaderSync,
    pub blocks: Requests,
    pub offers: Offers,
    /// Whether it has answered `getaddr`.
    pub gave_addresses: bool,
}

pub fn serves_whole_blocks(services: ServiceFlags) -> bool {
    services.has(ServiceFlags::NETWORK | ServiceFlags::WITNESS)
}

impl Peer {
    pub fn new(id: PeerId, endpoint: Endpoint, role: Role, now: Duration) -> Self {
        let named = matches!(role, Role::Named(_));
        Self {
            id,
            endpoint,
            role,
            link: Link::new(now),
            headers: HeaderSync::new(id, named),
            blocks: Requests::new(named),
            offers: Offers::default(),
            gave_addresses: false,
        }
    }

    /// Whether we sync from it and send it transactions.
    pub fn serves(&self) -> bool {
        self.link.is_ready() && self.role != Role::Scout
    }

    /// Takes a message during the handshake. Returns whether that ends it.
    pub fn greet(
        &mut self,
        message: Message,
        tree: &HeaderTree,
        now: Duration,
        out: &mut Outbox,
    ) -> Result<bool, Hangup> {
        match (self.link.stage, message) {
            (Stage::AwaitingVersion, Message::Version(version)) => {
                self.vet(&version, tree)?;
                if version.protocol >= NEGOTIATING_VERSION {
                    out.send(self.id, NetworkMessage::WtxidRelay);
                    out.send(self.id, NetworkMessage::SendAddrV2);
                }
                out.send(self.id, NetworkMessage::Verack);
                self.headers.claimed_height = version.height;
                self.link.stage = Stage::AwaitingVerack;
                if self.role != Role::Scout {
                    info!("connected to {}: {:?} at height {}", self.endpoint, version.user_agent, version.height);
                }
            }
            (Stage::AwaitingVerack, Message::WtxidRelay) => self.link.relays_by_wtxid = true,
            (Stage::AwaitingVerack, Message::Verack) => (self.link.stage, self.link.since) = (Stage::Ready, now),
            _ => {}
        }
        Ok(self.link.is_ready())
    }

    /// Enforces the deadlines, and sends what is due.
    pub fn tick(
        &mut self,
        tree: &HeaderTree,
        timeout: Duration,
        now: Duration,
        out: &mut Outbox,
    ) -> Result<(), Hangup> {
        if let Some(nonce) = self.link.tick(self.blocks.delivered_at, now)? {
            out.send(self.id, NetworkMessage::Ping(nonce));
        }
        if self.serves() {
            if self.headers.asked_at().is_some_and(|at| now >= at.max(self.blocks.delivered_at) + timeout) {
                return Err(Hangup::TimedOut("answer a request for headers"));
            }
            self.blocks.tick(timeout, now)?;
            self.headers.poll(tree, now, out);
        }
        Ok(())
    }

    fn vet(&self, version: &Version, tree: &HeaderTree) -> Result<(), Hangup> {
        if version.protocol < MIN_VERSION {
            return Err(Hangup::Outdated(version.protocol));
        }
        let lacking = (!serves_whole_blocks(version.services)).then_some(Hangup::LacksServices(version.services));
        let is_behind = tree.demands_work() && tree[tree.best()].height().above(version.height) > MAX_LAG;
        match (self.role, lacking) {
            // The operator may know that a pruned node is enough.
            (Role::Named(_), Some(lacking)) => warn!("the node {}: {lacking}", self.endpoint),
            (Role::Named(_), None) => {}
            (_, Some(lacking)) => return Err(lacking),
            (_, None) if is_behind => return Err(Hangup::Behind(version.height)),
            (_, None) => {}
        }
        Ok(())
    }
}
