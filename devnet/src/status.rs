//! How far each link has got, and which one is behind.

use crate::{Devnet, Error};
use bitcoin::{BlockHash, Txid, hashes::Hash};
use mooring_relay::Pending;
use serde::Serialize;
use std::fmt;

const LOG_LINES: usize = 10;

/// A link of the path from Bitcoin to canisters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Link {
    /// `bitcoind`.
    Node,
    /// The adapters, all of them.
    Adapter,
    /// The relay canister.
    Relay,
    /// The Bitcoin canister.
    Canister,
}

/// The state of every link at one moment. Its `Display` is a table for people.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The first link that keeps the Bitcoin canister from the node's tip, if any.
    pub behind: Option<Link>,
    /// `bitcoind`.
    pub node: NodeStatus,
    /// The adapters, in order.
    pub adapters: Vec<AdapterStatus>,
    /// The relay.
    pub relay: RelayStatus,
    /// The Bitcoin canister.
    pub canister: CanisterStatus,
}

/// The state of `bitcoind`.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The height and hash of its best block, if it answers.
    pub tip: Option<(u32, BlockHash)>,
    /// The transactions waiting for a block.
    pub mempool: Vec<Txid>,
    /// What is wrong with it.
    pub problem: Option<String>,
}

/// The state of an adapter.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct AdapterStatus {
    /// The height of its best header, if it runs.
    pub height: Option<u32>,
    /// The peers that it is connected to.
    pub peers: usize,
    /// What is wrong with it.
    pub problem: Option<String>,
}

/// The state of the relay.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct RelayStatus {
    /// How often the Bitcoin canister has asked for blocks.
    pub requests: u64,
    /// Whether a reply waits for the Bitcoin canister's next request.
    pub reply_waiting: bool,
    /// The transactions that wait for an adapter.
    pub transactions_waiting: u32,
    /// What is wrong with it.
    pub problem: Option<String>,
}

/// The state of the Bitcoin canister.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CanisterStatus {
    /// The height and hash of its best block, if it answers.
    pub tip: Option<(u32, BlockHash)>,
    /// Its newest stable block, as of its last request.
    pub anchor: Option<BlockHash>,
    /// The blocks that it held above the anchor then, on all branches.
    #[serde(skip)]
    pub unstable_blocks: Vec<BlockHash>,
    /// The end of its log.
    pub logs: Vec<String>,
    /// What is wrong with it.
    pub problem: Option<String>,
}

impl Devnet {
    /// Asks every link how far it has got.
    pub fn status(&self) -> Status {
        let node = self.node_status().unwrap_or_else(|error| {
            let problem = if self.node.is_running() { error.to_string() } else { "stopped".to_owned() };
            NodeStatus { problem: Some(problem), ..NodeStatus::default() }
        });
        let adapters = self.courier().adapter_statuses();
        let (pending, relay_problem) = split(self.relay().query::<Pending>("pending", ()));
        let pending = pending.unwrap_or_default();
        let relay = RelayStatus {
            requests: pending.polls,
            reply_waiting: pending.answered,
            transactions_waiting: pending.transactions,
            problem: relay_problem,
        };
        let (tip, problem) = split(self.canister_tip());
        let mut logs = self.bitcoin_canister().logs().unwrap_or_default();
        logs.drain(..logs.len().saturating_sub(LOG_LINES));
        let hash = |bytes: &[u8]| BlockHash::from_slice(bytes).ok();
        let held = pending.request.iter().flat_map(|request| &request.processed_block_hashes);
        let anchor = pending.request.as_ref().and_then(|request| hash(&request.anchor));
        let unstable_blocks = held.filter_map(|bytes| hash(bytes)).filter(|&block| Some(block) != anchor).collect();
        let canister = CanisterStatus { tip, anchor, unstable_blocks, logs, problem };

        let height = node.tip.map(|(height, _)| height);
        let behind = if node.problem.is_some() {
            Some(Link::Node)
        } else if adapters.iter().all(|adapter| adapter.problem.is_some() || adapter.height < height) {
            Some(Link::Adapter)
        } else if relay.problem.is_some() {
            Some(Link::Relay)
        } else {
            (canister.tip != node.tip).then_some(Link::Canister)
        };
        Status { behind, node, adapters, relay, canister }
    }

    fn node_status(&self) -> Result<NodeStatus, Error> {
        let network: serde_json::Value = self.node.call("getnetworkinfo", serde_json::Value::Null)?;
        let problem = (network["networkactive"] == false).then(|| "cut off".to_owned());
        Ok(NodeStatus { tip: Some((self.node.height()?, self.node.tip()?)), mempool: self.node.mempool()?, problem })
    }
}

fn split<T>(result: Result<T, Error>) -> (Option<T>, Option<String>) {
    let problem = result.as_ref().err().map(|error| error.reject_message().map_or(error.to_string(), str::to_owned));
    (result.ok(), problem)
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Node => "node",
            Self::Adapter => "adapter",
            Self::Relay => "relay",
            Self::Canister => "canister",
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.behind {
            Some(link) => writeln!(f, "The {link} is behind.")?,
            None => writeln!(f, "No link is behind.")?,
        }
        let mut row = |name: &str, facts: Option<String>, problem: &Option<String>| {
            let parts: Vec<_> = facts.into_iter().chain(problem.iter().map(|text| text.replace('\n', " "))).collect();
            writeln!(f, "  {name:<10} {}", parts.join(": "))
        };
        let tip = |(height, hash): (u32, BlockHash)| format!("height {height}, tip {hash}");
        let mempool = self.node.mempool.len();
        row("node", self.node.tip.map(|best| format!("{}, mempool {mempool}", tip(best))), &self.node.problem)?;
        for (index, adapter) in self.adapters.iter().enumerate() {
            let facts = adapter.height.map(|height| format!("height {height}, peers {}", adapter.peers));
            row(&format!("adapter {index}"), facts, &adapter.problem)?;
        }
        let RelayStatus { requests, reply_waiting, transactions_waiting, problem } = &self.relay;
        let reply = if *reply_waiting { ", a reply not collected" } else { "" };
        let facts = format!("requests {requests}{reply}, transactions waiting {transactions_waiting}");
        row("relay", problem.is_none().then_some(facts), problem)?;
        row("canister", self.canister.tip.map(tip), &self.canister.problem)?;
        if self.behind.is_some() {
            self.canister.logs.iter().try_for_each(|line| writeln!(f, "  {:<10} log: {}", "", line.escape_debug()))?;
        }
        Ok(())
    }
}
