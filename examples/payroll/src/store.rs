//! All state, in stable memory: an upgrade has nothing to save.

use std::cell::RefCell;

use mooring_sdk::ic_stable_structures::memory_manager::VirtualMemory;
use mooring_sdk::ic_stable_structures::{DefaultMemoryImpl, StableBTreeMap, StableCell};
use mooring_sdk::stable_memory;

use crate::plan::Plan;
use crate::runs::Progress;

type Memory = VirtualMemory<DefaultMemoryImpl>;

mooring_sdk::storable!(Plan, format = 1);
mooring_sdk::storable!(Progress, format = 1);

// Memory 0 is the SDK's.
thread_local! {
    /// By first period.
    pub static PLANS: RefCell<StableBTreeMap<u64, Plan, Memory>> = RefCell::new(StableBTreeMap::init(stable_memory(1)));
    /// The idempotency key of each period's payment.
    pub static RUNS: RefCell<StableBTreeMap<u64, String, Memory>> = RefCell::new(StableBTreeMap::init(stable_memory(2)));
    pub static PROGRESS: RefCell<StableCell<Progress, Memory>> =
        RefCell::new(StableCell::init(stable_memory(3), Progress::default()));
}
