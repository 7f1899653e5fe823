//! Asking what became of payments whose inputs are gone.
//!
//! The Bitcoin canister cannot look up a txid. What it can show is an output that is still unspent, and whether a block
//! is still on the main chain.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{Address, OutPoint, ScriptBuf};

use super::Account;
use super::record::{PaymentId, Record};
use super::refresh::unless_chain_is_short;
use crate::reader::BlockId;
use crate::{Error, Result};

/// How many of a payment's recipients are looked at for its outputs.
const PAYEES_ASKED: usize = 3;

/// Facts about the chain that ends in `tip`.
pub(super) struct Evidence {
    pub tip: BlockId,
    /// Of the blocks that were asked about, whether each is on that chain.
    pub on_chain: BTreeMap<BlockId, bool>,
    /// The version whose output a recipient holds, and its height.
    pub at_payee: BTreeMap<PaymentId, (usize, u32)>,
    /// The height of the newest block that is final.
    pub final_height: Option<u32>,
    /// The payments that were asked about. No other may be suspended for lack of evidence.
    pub asked: BTreeSet<PaymentId>,
}

impl Evidence {
    pub fn has_block(&self, block: BlockId) -> bool {
        self.on_chain.get(&block) == Some(&true)
    }
}

impl Account {
    /// Brings the open payments and the deposits into line with the coins that were last read.
    pub(super) async fn track(&self) -> Result<()> {
        let ledger = self.ledger();
        let Some(tip) = ledger.depth.map(|depth| depth.tip) else { return Ok(()) };
        let (questions, oldest_mined) = ledger.questions();
        drop(ledger);

        let mut evidence = Evidence {
            tip,
            on_chain: BTreeMap::from([(tip, true)]),
            at_payee: BTreeMap::new(),
            final_height: None,
            asked: questions.iter().map(|record| record.id).collect(),
        };
        let (reader, finality) = (self.reader(), self.wallet.config().finality);
        let calls_before = reader.calls();
        for record in &questions {
            self.inquire(record, &mut evidence).await?;
        }
        let oldest_mined = evidence.at_payee.values().map(|&(_, height)| height).chain(oldest_mined).min();
        let mut obstacle = Ok(());
        if oldest_mined.is_some_and(|height| height + finality <= tip.height + 1) {
            match unless_chain_is_short(reader.tip(finality).await, tip) {
                Ok(block) => evidence.final_height = block.map(|block| block.height),
                Err(error) => obstacle = Err(error),
            }
        }
        if reader.calls() > calls_before && reader.tip(0).await? != tip {
            return Err(Error::ChainMoved);
        }
        self.edit_paced_if(true, |ledger| ledger.judge(&evidence)).and(obstacle)
    }

    async fn inquire(&self, record: &Record, evidence: &mut Evidence) -> Result<()> {
        if let Some(inclusion) = record.inclusion()
            && self.is_on_chain(inclusion.within, evidence).await?
        {
            return Ok(());
        }
        for (recipient, script) in record.order.recipients().enumerate().take(PAYEES_ASKED) {
            if let Some(found) = self.look_at_payee(record, recipient as u32, script).await? {
                evidence.at_payee.insert(record.id, found);
                return Ok(());
            }
        }
        if let Some(checkpoint) = record.checkpoint {
            self.is_on_chain(checkpoint.block, evidence).await?;
        }
        Ok(())
    }

    async fn is_on_chain(&self, block: BlockId, evidence: &mut Evidence) -> Result<bool> {
        if block.height < evidence.tip.height && !evidence.on_chain.contains_key(&block) {
            let headers = self.reader().headers(block.height, block.height).await?;
            evidence.on_chain.insert(block, headers.first().is_some_and(|header| header.block_hash() == block.hash));
        }
        Ok(evidence.has_block(block))
    }

    /// Only the first page is read: it has the newest coins, and a busy payee could have thousands of pages.
    async fn look_at_payee(&self, record: &Record, recipient: u32, script: &ScriptBuf) -> Result<Option<(usize, u32)>> {
        let Ok(address) = Address::from_script(script, bitcoin::Network::from(self.wallet.network())) else {
            return Ok(None);
        };
        let listing = match self.reader().first_page(&address, 0).await {
            // A kind of address that can be paid need not be one that the canister lists.
            Err(Error::CallFailed { message, .. }) if message.contains("MalformedAddress") => return Ok(None),
            answer => answer?.0,
        };
        Ok(record.versions.iter().enumerate().find_map(|(index, version)| {
            let coin = listing.coins.get(&OutPoint::new(version.txid()?, version.vout(recipient)?))?;
            Some((index, coin.height))
        }))
    }
}
