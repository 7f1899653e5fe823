//! The canister under attack, and what a contract can learn from it.

use bitcoin::hashes::Hash;
use ic_btc_interface::{GetBalanceRequest, GetUtxosRequest, InitConfig, NetworkInRequest, UtxosFilterInRequest};
use ic_stable_structures::VectorMemory;
use mooring_bitcoin_canister::types::GetTransactionStatusRequest;
use mooring_bitcoin_canister::{Canister, Error, Rules, SuccessorsReply, SuccessorsRequest};

use crate::mining::{Branch, Mined, Miner, NOW};

pub struct Victim {
    canister: Canister,
    memory: VectorMemory,
    rules: Rules,
}

impl Victim {
    /// A canister that has all of `chain`.
    pub fn new(rules: Rules, delta: u32, chain: &Branch) -> Self {
        let config = InitConfig { stability_threshold: Some(delta.into()), ..InitConfig::default() };
        let memory = VectorMemory::default();
        let canister = Canister::install(memory.clone(), config, |_| rules.clone()).unwrap();
        let mut victim = Self { canister, memory, rules };
        for block in chain.blocks.chunks(1) {
            victim.take(block, &[], |_| ());
        }
        victim
    }

    /// A second canister, upgraded from a copy of this one's memory.
    pub fn copy(&self) -> Self {
        let memory = VectorMemory::new(self.memory.borrow().clone().into());
        let canister = Canister::open(memory.clone(), |_| self.rules.clone()).unwrap();
        Self { canister, memory, rules: self.rules.clone() }
    }

    /// Takes one reply in the smallest steps, and lets `watch` read the canister after each.
    pub fn take(&mut self, blocks: &[Mined], next: &[Mined], mut watch: impl FnMut(&Self)) {
        let blocks = blocks.iter().map(|block| block.bytes.clone()).collect();
        let next = next.iter().map(|block| block.header.clone()).collect();
        self.canister.receive(SuccessorsReply::Complete { blocks, next }, NOW);
        watch(self);
        while self.canister.has_work() {
            self.canister.work(&mut || true);
            watch(self);
        }
    }

    /// The blocks of a branch that the canister's next request leaves open.
    pub fn lacks<'a>(&self, branch: &'a Branch) -> &'a [Mined] {
        let Some(SuccessorsRequest::Initial { anchor, processed_block_hashes: held, .. }) = self.canister.request()
        else {
            panic!("the canister is busy");
        };
        let is_held = |block: &Mined| held.iter().chain([&anchor]).any(|hash| hash[..] == block.tip.hash()[..]);
        &branch.blocks[branch.blocks.iter().rposition(is_held).map_or(0, |last| last + 1)..]
    }

    /// Whether any endpoint gives a payment of the attacker's `fork` so many confirmations.
    pub fn confirms(&self, fork: &Branch, confirmations: u32) -> bool {
        let (network, address) = (NetworkInRequest::Regtest, Miner::Attacker.address().to_string());
        let request = GetBalanceRequest { network, address: address.clone(), min_confirmations: Some(confirmations) };
        let balance = unless_closed(self.canister.get_balance(request));
        let filter = Some(UtxosFilterInRequest::MinConfirmations(confirmations));
        let page = unless_closed(self.canister.get_utxos(GetUtxosRequest { network, address, filter }));
        let status = fork.blocks.first().and_then(|block| {
            let txid = block.payment.to_byte_array().to_vec().into();
            unless_closed(self.canister.get_transaction_status(GetTransactionStatusRequest { network, txid }))?.block
        });
        balance.is_some_and(|balance| balance > 0)
            || page.is_some_and(|page| !page.utxos.is_empty())
            || status.is_some_and(|block| block.confirmations >= confirmations)
    }

    /// Whether the API is open and answers at the tip of `branch`.
    pub fn follows(&self, branch: &Branch) -> bool {
        let address = Miner::Honest.address().to_string();
        let request = GetUtxosRequest { network: NetworkInRequest::Regtest, address, filter: None };
        unless_closed(self.canister.get_utxos(request))
            .is_some_and(|page| page.tip_block_hash == branch.tip().hash()[..])
    }
}

fn unless_closed<T>(answer: Result<T, Error>) -> Option<T> {
    match answer {
        Ok(answer) => Some(answer),
        Err(Error::NotSynced { .. } | Error::ForkBelowAnchor { .. }) => None,
        Err(error) => panic!("{error}"),
    }
}
