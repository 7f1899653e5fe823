//! Plays the block source: one block to a reply, paged as the replica pages it, a second after the request.

use anyhow::{Context, Result, anyhow};
use bitcoin::consensus;
use candid::Principal;
use mooring_relay::{SuccessorsRequest, SuccessorsResponse, paginate};
use pocket_ic::{PocketIc, common::rest::BlobCompression};
use std::collections::HashSet;

use crate::chain::Chain;

const UPCOMING_HEADERS: usize = 100;
const WASM_PAGE_BYTES: usize = 1 << 16;

pub struct Source {
    pub id: Principal,
    /// How many requests in a row found nothing new.
    pub empty_polls: u32,
    answered: [u8; 8],
    pages: Vec<SuccessorsResponse>,
}

impl Source {
    /// `id` is an empty canister.
    pub fn install(ic: &PocketIc, id: Principal) -> Result<Self> {
        ic.install_canister(id, wat::parse_str(include_str!("source.wat"))?, vec![], None);
        Ok(Self { id, empty_polls: 0, answered: [0; 8], pages: vec![] })
    }

    /// Leaves a reply for the request that waits, if there is one.
    pub fn serve(&mut self, ic: &PocketIc, chain: &Chain) -> Result<()> {
        let held =
            ic.query_call(self.id, Principal::anonymous(), "request", vec![]).map_err(|reject| anyhow!("{reject}"))?;
        let (number, request) = held.split_first_chunk().context("the source's reply is cut off")?;
        if std::mem::replace(&mut self.answered, *number) == *number {
            return Ok(());
        }
        let reply = candid::encode_one(self.reply(candid::decode_one(request)?, chain)?)?;
        let mut memory = [number, &(reply.len() as u64).to_le_bytes(), &reply[..]].concat();
        memory.resize(memory.len().next_multiple_of(WASM_PAGE_BYTES), 0);
        ic.set_stable_memory(self.id, memory, BlobCompression::NoCompression);
        Ok(())
    }

    fn reply(&mut self, request: SuccessorsRequest, chain: &Chain) -> Result<&SuccessorsResponse> {
        let request = match request {
            SuccessorsRequest::Initial(request) => request,
            SuccessorsRequest::FollowUp(page) => return self.pages.get(usize::from(page) + 1).context("no such page"),
        };
        let held: HashSet<&[u8]> = request.processed_block_hashes.iter().map(|hash| &hash[..]).collect();
        let anchor =
            chain.blocks.iter().rposition(|block| block.hash == request.anchor[..]).context("unknown anchor")?;
        let mut lacking = chain.blocks[anchor + 1..].iter().skip_while(|block| held.contains(&block.hash[..]));
        let blocks: Vec<_> = lacking.next().map(|block| block.bytes.clone()).into_iter().collect();
        self.empty_polls = if blocks.is_empty() { self.empty_polls + 1 } else { 0 };
        let next = lacking.take(UPCOMING_HEADERS).map(|block| consensus::serialize(&block.header)).collect();
        self.pages = paginate(blocks, next);
        Ok(&self.pages[0])
    }
}
