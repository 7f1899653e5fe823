//! Who we are connected to, and who to dial next.

mod address_book;
mod discovery;
mod link;
mod named;
mod peer;
mod routing;

use super::{Action, Outbox, PeerId};
use crate::config::Endpoint;
pub use discovery::Discovery;
pub use named::NamedNodes;
pub use peer::{Peer, Role};
use std::{collections::BTreeMap, time::Duration};

/// All connections, oldest first.
#[derive(Default)]
pub struct Peers {
    peers: BTreeMap<PeerId, Peer>,
    dialled: u64,
}

impl Peers {
    fn dial(&mut self, endpoint: Endpoint, role: Role, diagnose: bool, now: Duration, out: &mut Outbox) {
        let id = PeerId(self.dialled);
        self.dialled += 1;
        self.peers.insert(id, Peer::new(id, endpoint.clone(), role, now));
        out.push(Action::Dial { peer: id, endpoint, diagnose });
    }

    pub fn remove(&mut self, id: PeerId) -> Option<Peer> {
        self.peers.remove(&id)
    }

    pub fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.peers.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers.values_mut()
    }

    pub fn serving(&self) -> impl Iterator<Item = &Peer> {
        self.iter().filter(|peer| peer.serves())
    }

    pub fn serving_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.iter_mut().filter(|peer| peer.serves())
    }
}
