//! One adapter of a devnet, running or not.

use super::cable::Cable;
use crate::{AdapterStatus, Bitcoind, Error};
use bitcoin::{BlockHash, Network, hashes::Hash};
use mooring_adapter::{Adapter, Client, Config};
use mooring_relay::Request;
use mooring_toolchain::ScratchDir;

/// Blocks, and upcoming headers.
type Successors = (Vec<Vec<u8>>, Vec<Vec<u8>>);

pub(crate) struct AdapterSlot {
    running: Option<(Client, Adapter)>,
    cable: Cable,
    network: Network,
    /// Why the last request failed, if it did.
    failure: Option<String>,
    dir: ScratchDir,
}

impl AdapterSlot {
    pub(crate) fn start(node: &Bitcoind) -> Result<Self, Error> {
        let cable = Cable::to(node.p2p_addr()).map_err(|error| Error::starting("an adapter", error))?;
        let mut slot = Self { running: None, cable, network: node.network(), failure: None, dir: ScratchDir::new()? };
        slot.restore()?;
        Ok(slot)
    }

    pub(crate) fn stop(&mut self) {
        self.running = None;
    }

    pub(crate) fn cut_off(&mut self) {
        self.cable.set_cut(true);
    }

    pub(crate) fn restore(&mut self) -> Result<(), Error> {
        self.cable.set_cut(false);
        if self.running.is_none() {
            let socket = self.dir.path().join("adapter.sock");
            let config = Config::new(self.network).with_node(self.cable.address()).with_socket(&socket);
            let adapter = Adapter::start(config).map_err(|error| Error::starting("an adapter", error))?;
            let client = Client::connect(&socket).map_err(|error| Error::starting("an adapter", error))?;
            (self.running, self.failure) = (Some((client, adapter)), None);
        }
        Ok(())
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Neither stopped nor cut off.
    pub(super) fn is_intact(&self) -> bool {
        self.is_running() && !self.cable.is_cut()
    }

    pub(super) fn status(&self) -> AdapterStatus {
        let Some((_, adapter)) = &self.running else {
            return AdapterStatus { problem: Some("stopped".into()), ..AdapterStatus::default() };
        };
        let status = adapter.status();
        let problem = self.cable.is_cut().then(|| "cut off".into()).or(self.failure.clone()).or(status.problem);
        AdapterStatus { height: Some(status.tip_height.to_u32()), peers: status.peers, problem }
    }

    /// The adapter's answer; nothing if it fails.
    pub(super) fn successors(&mut self, request: &Request) -> Successors {
        let hash =
            |bytes: &[u8]| BlockHash::from_slice(bytes).map_err(|error| format!("a hash in the request: {error}"));
        let ask = |client: &Client| {
            let held = request.processed_block_hashes.iter().map(|bytes| hash(bytes)).collect::<Result<Vec<_>, _>>()?;
            let reply = client.get_successors(hash(&request.anchor)?, &held).map_err(|error| error.to_string())?;
            let [blocks, next] = [reply.blocks, reply.next].map(|items| items.into_iter().map(Vec::from).collect());
            Ok((blocks, next))
        };
        self.with_client(ask).unwrap_or_default()
    }

    /// Returns whether the adapter took the transaction.
    pub(super) fn send(&mut self, transaction: &[u8]) -> bool {
        self.with_client(|client| client.send_transaction(transaction).map_err(|error| error.to_string())).is_some()
    }

    fn with_client<T>(&mut self, call: impl FnOnce(&Client) -> Result<T, String>) -> Option<T> {
        let result = call(&self.running.as_ref()?.0);
        self.failure = result.as_ref().err().cloned();
        result.ok()
    }
}
