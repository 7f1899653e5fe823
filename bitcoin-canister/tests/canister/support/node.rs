use std::ops::{Deref, DerefMut};

use bitcoin::{BlockHash, hashes::Hash};
use ic_btc_interface::{
    GetBalanceRequest, GetCurrentFeePercentilesRequest, GetUtxosRequest, GetUtxosResponse, InitConfig,
    NetworkInRequest::Regtest, Utxo, UtxosFilterInRequest,
};
use ic_stable_structures::VectorMemory;
use mooring_bitcoin_canister::types::HttpRequest;
use mooring_bitcoin_canister::{Canister, Error, Rules, SuccessorsReply, SuccessorsRequest};
use mooring_chain::Timestamp;

use super::{BlockId, Coin, World, address};

/// Later than every block.
pub const NOW: Timestamp = Timestamp::from_secs(2_000_000_000);

/// A canister with its stable memory.
pub struct Node {
    canister: Canister,
    pub memory: VectorMemory,
    rules: Rules,
}

impl Node {
    pub fn new(world: &World, delta: u32) -> Self {
        Self::with_config(&world.rules, InitConfig { stability_threshold: Some(delta.into()), ..InitConfig::default() })
    }

    pub fn with_config(rules: &Rules, config: InitConfig) -> Self {
        let memory = VectorMemory::default();
        Self {
            canister: Canister::install(memory.clone(), config, |_| rules.clone()).unwrap(),
            memory,
            rules: rules.clone(),
        }
    }

    pub fn open(memory: VectorMemory, rules: &Rules) -> Self {
        Self { canister: Canister::open(memory.clone(), |_| rules.clone()).unwrap(), memory, rules: rules.clone() }
    }

    pub fn upgrade(&mut self) {
        *self = Self::open(self.memory.clone(), &self.rules);
    }

    /// Takes a reply and ingests it whole.
    pub fn take(&mut self, reply: SuccessorsReply) {
        self.receive(reply, NOW);
        while self.has_work() {
            self.work(&mut || false);
        }
    }

    /// Delivers sound blocks in one reply.
    #[track_caller]
    pub fn feed(&mut self, world: &World, blocks: &[BlockId]) {
        self.take(complete(world, blocks, &[]));
        assert_eq!(self.take_faults(), []);
    }

    pub fn best(&self) -> BlockHash {
        BlockHash::from_slice(&self.get_blockchain_info().block_hash).unwrap()
    }

    /// The anchor, and the blocks above it that the canister does not ask for.
    pub fn held(&self) -> (BlockHash, Vec<BlockHash>) {
        let Some(SuccessorsRequest::Initial { anchor, processed_block_hashes, .. }) = self.request() else {
            panic!("the canister is busy");
        };
        let hash = |bytes: &serde_bytes::ByteBuf| BlockHash::from_slice(bytes).unwrap();
        (hash(&anchor), processed_block_hashes.iter().map(hash).collect())
    }

    pub fn page(&self, owner: u32, filter: Option<UtxosFilterInRequest>) -> Result<GetUtxosResponse, Error> {
        self.get_utxos(GetUtxosRequest { network: Regtest, address: address(owner), filter })
    }

    /// Follows a listing from one of its pages to the end.
    pub fn remaining_coins(&self, owner: u32, mut page: GetUtxosResponse) -> Result<Vec<Coin>, Error> {
        let mut utxos = std::mem::take(&mut page.utxos);
        while let Some(token) = page.next_page.take() {
            let next = self.page(owner, Some(UtxosFilterInRequest::Page(token)))?;
            assert_eq!((&next.tip_block_hash, next.tip_height), (&page.tip_block_hash, page.tip_height));
            utxos.extend(next.utxos);
            page.next_page = next.next_page;
        }
        let coin = |utxo: Utxo| (utxo.height, utxo.outpoint.txid.into(), utxo.outpoint.vout, utxo.value);
        Ok(utxos.into_iter().map(coin).collect())
    }

    /// The tip and the coins of an answer, after checking that the balance is their sum.
    pub fn read(&self, owner: u32, min_confirmations: Option<u32>) -> Result<(BlockHash, Vec<Coin>), Error> {
        let balance =
            self.get_balance(GetBalanceRequest { network: Regtest, address: address(owner), min_confirmations });
        let first = self.page(owner, min_confirmations.map(UtxosFilterInRequest::MinConfirmations));
        assert_eq!(balance.as_ref().err(), first.as_ref().err());
        let first = first?;
        let (tip, coins) = (BlockHash::from_slice(&first.tip_block_hash).unwrap(), self.remaining_coins(owner, first)?);
        assert_eq!(balance, Ok(coins.iter().map(|coin| coin.3).sum()));
        Ok((tip, coins))
    }

    pub fn coins(&self, owner: u32) -> Vec<Coin> {
        self.read(owner, None).unwrap().1
    }

    pub fn percentiles(&self) -> Vec<u64> {
        self.get_current_fee_percentiles(GetCurrentFeePercentilesRequest { network: Regtest }).unwrap()
    }

    pub fn metric(&self, name: &str) -> u64 {
        let request =
            HttpRequest { method: "GET".into(), url: "/metrics?x".into(), headers: vec![], body: vec![].into() };
        let text = String::from_utf8(self.http_request(&request, NOW).body.into_vec()).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.split(' ').next());
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }
}

impl Deref for Node {
    type Target = Canister;

    fn deref(&self) -> &Canister {
        &self.canister
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Canister {
        &mut self.canister
    }
}

pub fn complete(world: &World, blocks: &[BlockId], next: &[BlockId]) -> SuccessorsReply {
    SuccessorsReply::Complete {
        blocks: blocks.iter().map(|&id| world.bytes(id)).collect(),
        next: next.iter().map(|&id| world.header_bytes(id)).collect(),
    }
}
