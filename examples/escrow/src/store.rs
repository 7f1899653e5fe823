//! All state, in stable memory: an upgrade has nothing to save.

use std::cell::RefCell;

use mooring_sdk::ic_stable_structures::memory_manager::{MemoryId, MemoryManager, VirtualMemory};
use mooring_sdk::ic_stable_structures::{DefaultMemoryImpl, StableBTreeMap, StableBTreeSet};

use crate::deal::Deal;

type Memory = VirtualMemory<DefaultMemoryImpl>;

mooring_sdk::storable!(Deal, format = 1);

thread_local! {
    static MEMORIES: MemoryManager<DefaultMemoryImpl> = MemoryManager::init(mooring_sdk::all_stable_memory());
    static DEALS: RefCell<StableBTreeMap<u64, Deal, Memory>> = RefCell::new(StableBTreeMap::init(memory(1)));
    static WATCHED: RefCell<StableBTreeSet<u64, Memory>> = RefCell::new(StableBTreeSet::init(memory(2)));
}

/// Memory 0 is the SDK's.
pub fn memory(id: u8) -> Memory {
    MEMORIES.with(|memories| memories.get(MemoryId::new(id)))
}

pub fn get(id: u64) -> Option<Deal> {
    DEALS.with_borrow(|deals| deals.get(&id))
}

pub fn put(deal: &Deal) {
    DEALS.with_borrow_mut(|deals| deals.insert(deal.id, deal.clone()));
    WATCHED.with_borrow_mut(|ids| if deal.watch_until.is_some() { ids.insert(deal.id) } else { ids.remove(&deal.id) });
}

/// Deals are numbered from 1, and none is ever removed.
pub fn last_id() -> u64 {
    DEALS.with_borrow(|deals| deals.len())
}

pub fn watched_deals() -> u64 {
    WATCHED.with_borrow(|ids| ids.len())
}
