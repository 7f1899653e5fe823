//! Following one peer's chain of headers.
//!
//! Every peer is followed by itself. None is ever waited for, so none can hold the others up.

use super::{HeaderTree, audit::Audit};
use crate::{
    protocol::{Action, Hangup, Now, Outbox, PeerId},
    wire::MAX_HEADERS,
};
use bitcoin::{
    BlockHash,
    hashes::Hash,
    p2p::{message::NetworkMessage, message_blockdata::GetHeadersMessage},
};
use mooring_chain::{HashedHeader, HeaderError, Height, MAX_SECONDS_AHEAD, NodeId};
use std::{cmp::Reverse, time::Duration};
use tracing::info;

/// A node announces nothing while it syncs, and nothing when it returns to an older tip, so we also ask.
const POLL_NAMED: Duration = Duration::from_secs(2);
const POLL_STRANGER: Duration = Duration::from_secs(60);
const MAX_UNCONNECTED: u32 = 32;
/// Bitcoin Core sends one branch in a message. Each further one costs a walk through a difficulty period.
const MAX_BRANCHES: usize = 256;

pub struct HeaderSync {
    peer: PeerId,
    /// Named nodes are exempt from the minimum-work rule.
    named: bool,
    /// The height that it claimed in the handshake.
    pub claimed_height: Height,
    /// The last header that it showed us.
    tip: Option<NodeId>,
    /// When the open request was sent.
    asked_at: Option<Duration>,
    /// When it last answered, or its first request was repeated.
    polled_at: Duration,
    /// It hinted at news while a request was open.
    ask_again: bool,
    /// The open request follows a batch that is still to be checked.
    anticipated: bool,
    /// Where the last batch ended, if it was full.
    full_batch_end: Option<NodeId>,
    unconnected: u32,
    too_far_ahead: Option<Height>,
    audit: Option<Audit>,
}

/// What became of a branch.
enum Outcome {
    Kept { end: NodeId, length: usize },
    Unconnected,
    Audited,
}

impl HeaderSync {
    pub fn new(peer: PeerId, named: bool) -> Self {
        Self {
            peer,
            named,
            claimed_height: Height::GENESIS,
            tip: None,
            asked_at: None,
            polled_at: Duration::ZERO,
            ask_again: false,
            anticipated: false,
            full_batch_end: None,
            unconnected: 0,
            too_far_ahead: None,
            audit: None,
        }
    }

    pub fn tip(&self) -> Option<NodeId> {
        self.tip
    }

    pub fn asked_at(&self) -> Option<Duration> {
        self.asked_at
    }

    pub fn has_answered(&self) -> bool {
        self.tip.is_some() || self.audit.is_some()
    }

    pub fn is_catching_up(&self) -> bool {
        self.tip.is_none() || self.full_batch_end.is_some() || self.audit.is_some()
    }

    /// The height of the peer's next header, if only its date keeps it out.
    pub fn held_up_by_clock(&self) -> Option<Height> {
        self.too_far_ahead
    }

    pub fn poll(&mut self, tree: &HeaderTree, now: Duration, out: &mut Outbox) {
        let due =
            self.polled_at.max(self.asked_at.unwrap_or_default()) + if self.named { POLL_NAMED } else { POLL_STRANGER };
        // While it starts up, Bitcoin Core ignores requests for headers, so the first is repeated.
        if now >= due && (self.asked_at.is_none() || !self.has_answered()) {
            let first_asked_at = self.asked_at.take();
            self.ask(tree, now, out);
            (self.asked_at, self.polled_at) = (first_asked_at.or(self.asked_at), now);
        }
    }

    /// The peer named its tip in an `inv`.
    pub fn announced(&mut self, hash: &BlockHash, tree: &HeaderTree, now: Duration, out: &mut Outbox) {
        self.tip = tree.find(hash).or(self.tip);
        // Even for a known block: the answer tells Bitcoin Core that it may announce the next with its header.
        self.ask(tree, now, out);
    }

    /// Asks for what follows the peer's tip, now or as soon as the open request is answered.
    pub fn ask(&mut self, tree: &HeaderTree, now: Duration, out: &mut Outbox) {
        self.ask_again = self.asked_at.is_some();
        if self.ask_again {
            return;
        }
        match &self.audit {
            Some(audit) => self.request(Some(audit.cursor(tree)), tree.locator(audit.base()), tree, now, out),
            None => {
                // Starting below our best makes a peer that has it say so.
                let mut known = tree.locator(tree[tree.best()].parent().unwrap_or(tree.best()));
                known.extend(self.tip.iter().flat_map(|&tip| tree.locator(tip)));
                known.sort_by_key(|&id| (Reverse(tree[id].height()), id));
                known.dedup();
                self.request(None, known, tree, now, out);
            }
        }
    }

    pub fn anticipate(&mut self, headers: &[HashedHeader], tree: &HeaderTree, now: Now, out: &mut Outbox) {
        let ([first, .., last], MAX_HEADERS, None) = (headers, headers.len(), &self.audit) else { return };
        let Some(parent) = tree.find(&first.prev_blockhash) else { return };
        let end = last.hash();
        let will_be_kept =
            headers.iter().all(|header| u64::from(header.time) <= now.unix.to_secs() + MAX_SECONDS_AHEAD)
                && (self.named || tree[parent].chain_work() >= tree.required_work());
        if will_be_kept && tree.find(&end).is_none() {
            self.anticipated = true;
            self.request(Some(end), tree.locator(parent), tree, now.uptime, out);
        }
    }

    /// Takes a `headers` message, which may be an answer or an announcement: nothing in it says which.
    pub fn received(
        &mut self,
        headers: &[HashedHeader],
        tree: &mut HeaderTree,
        now: Now,
        out: &mut Outbox,
    ) -> Result<(), Hangup> {
        let anticipated = std::mem::take(&mut self.anticipated);
        let outcome = match self.audit.take() {
            Some(audit) => self.continue_audit(audit, headers, tree, now, out)?,
            None => self.take_branches(headers, tree, now, out)?,
        };
        let more = match outcome {
            Outcome::Unconnected => {
                self.unconnected += 1;
                if self.unconnected > MAX_UNCONNECTED {
                    return Err(Hangup::Misbehaved("keeps sending headers that connect to nothing"));
                }
                self.ask(tree, now.uptime, out);
                return Ok(());
            }
            Outcome::Audited => true,
            Outcome::Kept { end, length } => {
                self.tip = Some(end);
                // A peer that repeats a batch is not asked again, or the two of us would never stop.
                let repeated = self.full_batch_end.is_some_and(|previous| tree.leads_to(end, previous));
                self.full_batch_end = (length == MAX_HEADERS).then_some(end);
                length == MAX_HEADERS && !repeated
            }
        };
        (self.unconnected, self.polled_at) = (0, now.uptime);
        if !anticipated {
            self.asked_at = None;
            if more || self.ask_again {
                self.ask(tree, now.uptime, out);
            }
        }
        Ok(())
    }

    fn continue_audit(
        &mut self,
        mut audit: Audit,
        headers: &[HashedHeader],
        tree: &mut HeaderTree,
        now: Now,
        out: &mut Outbox,
    ) -> Result<Outcome, Hangup> {
        if headers.first().ok_or(Hangup::TooLittleWork)?.prev_blockhash != audit.cursor(tree) {
            self.audit = Some(audit);
            return Ok(Outcome::Unconnected);
        }
        audit.advance(headers, tree, now.unix, out)?;
        self.tip = Some(audit.base());
        self.audit = Some(audit).filter(|audit| !audit.is_over());
        Ok(Outcome::Audited)
    }

    fn take_branches(
        &mut self,
        mut headers: &[HashedHeader],
        tree: &mut HeaderTree,
        now: Now,
        out: &mut Outbox,
    ) -> Result<Outcome, Hangup> {
        self.too_far_ahead = None;
        if headers.is_empty() {
            let end = self.tip.unwrap_or_else(|| tree.ancestor(tree.best(), self.claimed_height));
            return Ok(Outcome::Kept { end, length: 0 });
        }
        for _ in 0..MAX_BRANCHES {
            match self.take_branch(headers, tree, now, out)? {
                Outcome::Kept { length, .. } if length < headers.len() && self.too_far_ahead.is_none() => {
                    headers = &headers[length..];
                }
                outcome => return Ok(outcome),
            }
        }
        Err(Hangup::Misbehaved("sent too many branches in one message"))
    }

    /// Takes headers for as long as each follows the one before.
    fn take_branch(
        &mut self,
        headers: &[HashedHeader],
        tree: &mut HeaderTree,
        now: Now,
        out: &mut Outbox,
    ) -> Result<Outcome, Hangup> {
        let Some(mut base) = tree.find(&headers[0].prev_blockhash) else { return Ok(Outcome::Unconnected) };
        let mut known = 0;
        while let Some(header) = headers.get(known)
            && let Some(id) = tree.child(base, &header.hash())
        {
            (base, known) = (id, known + 1);
        }
        let fresh = &headers[known..];
        if fresh.first().is_none_or(|next| next.prev_blockhash != tree[base].hash()) {
            return Ok(Outcome::Kept { end: base, length: known });
        }
        let (tips, error) = tree.check(&tree.tip_at(base), fresh, now.unix);
        let length = known + tips.len();
        if let Some(last) = tips.last() {
            if !self.named && last.chain_work() < tree.required_work() {
                if length < MAX_HEADERS {
                    return Err(error.map_or(Hangup::TooLittleWork, blame));
                }
                info!("weighing a peer's headers above height {} before storing them", tree[base].height());
                self.audit = Some(Audit::new(base, *last));
                return Ok(Outcome::Audited);
            }
            let (end, new) = tree.insert(base, fresh, &tips);
            out.push(Action::Store(new));
            base = end;
        }
        match error {
            None | Some(HeaderError::Link { .. }) => {}
            Some(HeaderError::TooFarAhead { height, .. }) => self.too_far_ahead = Some(height),
            Some(error) => return Err(Hangup::BadHeader(error)),
        }
        Ok(Outcome::Kept { end: base, length })
    }

    fn request(
        &mut self,
        first: Option<BlockHash>,
        known: Vec<NodeId>,
        tree: &HeaderTree,
        now: Duration,
        out: &mut Outbox,
    ) {
        let locator = first.into_iter().chain(known.into_iter().map(|id| tree[id].hash())).collect();
        out.send(self.peer, NetworkMessage::GetHeaders(GetHeadersMessage::new(locator, BlockHash::all_zeros())));
        self.asked_at = Some(now);
    }
}

/// Why to leave a peer whose branch ran into `error` before it had enough work.
pub fn blame(error: HeaderError) -> Hangup {
    match error {
        // The fault may be our clock's.
        HeaderError::TooFarAhead { .. } => Hangup::TooLittleWork,
        error => Hangup::BadHeader(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bitcoin::{Network, block::Header, consensus::serialize, constants::genesis_block};
    use mooring_chain::{Timestamp, Work};

    /// A regtest node that mines fast dates its blocks ahead.
    #[test]
    fn the_next_batch_is_asked_for_early_unless_a_header_is_too_far_ahead() {
        let (genesis, tree) = (genesis_block(Network::Regtest).header, HeaderTree::new(Network::Regtest, Work::ZERO));
        let now = Now { uptime: Duration::ZERO, unix: Timestamp::from_secs(genesis.time.into()) };
        let dated = |ahead| {
            let header = Header { prev_blockhash: genesis.block_hash(), time: genesis.time + ahead, ..genesis };
            HashedHeader::decode_all(&[&serialize(&header).try_into().unwrap()])[0]
        };
        for (middle, requests) in [(7_200, 1), (7_201, 0)] {
            let (mut headers, mut out) = (vec![dated(3_600); MAX_HEADERS], Outbox::new(Network::Regtest));
            headers[MAX_HEADERS / 2] = dated(middle);
            HeaderSync::new(PeerId(0), true).anticipate(&headers, &tree, now, &mut out);
            assert_eq!(out.take().len(), requests);
        }
    }
}
