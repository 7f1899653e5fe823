//! What each request does to a running devnet.

use super::{canisters::Canisters, tree::TreeView};
use crate::{amount, args::Request, report::Report};
use anyhow::{Result, ensure};
use mooring_devnet::Devnet;
use serde_json::json;
use std::fmt::Write;

const MEMPOOL_ROWS: usize = 20;

pub struct Session<'a> {
    devnet: &'a Devnet,
    canisters: Canisters<'a>,
    tree: TreeView,
}

impl<'a> Session<'a> {
    pub fn new(devnet: &'a Devnet) -> Result<Self> {
        Ok(Self { devnet, canisters: Canisters::new(devnet)?, tree: TreeView::new(devnet.node().network()) })
    }

    pub fn carry_out(&mut self, request: Request) -> Result<Report> {
        let devnet = self.devnet;
        match request {
            Request::Status => self.status(),
            Request::Mine { blocks } => {
                let (hashes, height) = (devnet.mine(blocks)?, devnet.node().height()?);
                Ok(Report::new(
                    format!("Mined {blocks}; the height is {height}."),
                    json!({ "blocks": hashes, "height": height }),
                ))
            }
            Request::Fund { address, amount } => {
                let (txid, height) = (devnet.fund(&address, amount)?, devnet.node().height()?);
                let text = format!("Paid {} to {} in block {height}.\n{txid}", amount::show(amount), address.trim());
                Ok(Report::new(text, json!({ "txid": txid, "satoshis": amount.to_sat(), "height": height })))
            }
            Request::Reorg { depth, double_spend } => {
                let (above_anchor, height) = (self.unstable_depth()?, devnet.node().height()?);
                ensure!(depth <= height, "the chain has only {height} blocks; choose a smaller depth");
                ensure!(
                    depth <= above_anchor,
                    "only the newest {above_anchor} blocks are unstable, and the Bitcoin canister cannot follow a deeper \
                     reorganisation; choose a smaller depth, or a greater --stability-threshold for `mooring up`"
                );
                let blocks = match double_spend {
                    Some(payment) => devnet.reorg_double_spending(depth, payment)?,
                    None => devnet.reorg(depth)?,
                };
                let (height, mempool) = (devnet.node().height()?, devnet.node().mempool()?);
                let text = format!(
                    "Replaced a branch of {depth} with one of {}; the height is {height}, and the mempool holds {}.",
                    blocks.len(),
                    mempool.len()
                );
                Ok(Report::new(text, json!({ "blocks": blocks, "height": height, "mempool": mempool })))
            }
            Request::Deploy { name, argument, reinstall, module, .. } => {
                self.canisters.deploy(name, &module, argument, reinstall)
            }
            Request::Call { canister, method, arguments, caller } => {
                self.canisters.call(&canister, &method, &arguments, &caller)
            }
            Request::Logs { source } => {
                let lines = match source.as_str() {
                    "bitcoind" => devnet.node().log().lines().map(str::to_owned).collect(),
                    canister => self.canisters.find(canister)?.logs()?,
                };
                let report = Report::new(lines.join("\n"), json!({ "lines": lines }));
                Ok(if lines.is_empty() { report.with_aside("The log is empty.".into()) } else { report })
            }
            Request::Down => Ok(Report::new("The devnet has stopped.", json!({ "stopped": true }))),
        }
    }

    pub fn status(&mut self) -> Result<Report> {
        let (devnet, node) = (self.devnet, self.devnet.node());
        self.let_canister_ask();
        let status = devnet.status();
        let (mut text, mut json) = (status.to_string(), json!(status));
        json["canisters"] = self.canisters.ids().map(|(name, id)| (name.to_owned(), json!(id.to_text()))).collect();
        json["datadir"] = json!(node.datadir().to_string_lossy());
        json["pocket_ic"] = json!(format!("{}instances/{}", devnet.ic().get_server_url(), devnet.ic().instance_id()));

        writeln!(text, "\nCanisters")?;
        self.canisters.ids().try_for_each(|(name, id)| writeln!(text, "  {name:<10} {id}"))?;
        if status.node.tip.is_some() {
            let blocks = self.tree.blocks(&status.canister, node)?;
            write!(text, "\n{blocks}")?;
            json["blocks"] = json!(blocks);
        }
        writeln!(text, "\nMempool: {}", status.node.mempool.len())?;
        for &txid in status.node.mempool.iter().take(MEMPOOL_ROWS) {
            writeln!(text, "  {txid}  fee {}", amount::show(node.mempool_fee(txid)?))?;
        }
        Ok(Report::new(text, json))
    }

    /// The blocks of the node's chain above the Bitcoin canister's anchor.
    fn unstable_depth(&mut self) -> Result<u32> {
        self.let_canister_ask();
        let blocks = self.tree.blocks(&self.devnet.status().canister, self.devnet.node())?;
        Ok(self.devnet.node().height()?.saturating_sub(blocks.anchor_height()))
    }

    /// The relay learns what the Bitcoin canister holds from its next request.
    fn let_canister_ask(&self) {
        self.devnet.advance_time(std::time::Duration::from_secs(1));
    }
}
