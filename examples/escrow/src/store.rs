//! All state, in stable memory: an upgrade has nothing to save.

use std::cell::RefCell;

use mooring_sdk::ic_stable_structures::memory_manager::VirtualMemory;
use mooring_sdk::ic_stable_structures::{DefaultMemoryImpl, StableBTreeMap, StableBTreeSet};
use mooring_sdk::stable_memory;

use crate::deal::Deal;

type Memory = VirtualMemory<DefaultMemoryImpl>;

mooring_sdk::storable!(Deal, format = 1);

// Memory 0 is the SDK's.
thread_local! {
    static DEALS: RefCell<StableBTreeMap<u64, Deal, Memory>> = RefCell::new(StableBTreeMap::init(stable_memory(1)));
    static WATCHED: RefCell<StableBTreeSet<u64, Memory>> = RefCell::new(StableBTreeSet::init(stable_memory(2)));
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
