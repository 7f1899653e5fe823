//! Installing, upgrading and removing code, and the chunk store. An install happens wholly or not at all.

use super::Canister;
use crate::{
    ic::Env,
    reject::Reject,
    subnet::MIB,
    wasm::{Entry, Input, Mode, Module, Sandbox},
};
use candid::Principal;
use ic_management_canister_types::{CanisterInstallMode, ChunkHash, UpgradeFlags, WasmMemoryPersistence};
use pocket_ic::ErrorCode;
use sha2::{Digest, Sha256};
use std::{mem, sync::Arc};

const MAX_CHUNKS: usize = 100;
/// The metadata by which a module asks to keep its heap through upgrades.
const PERSISTENT_HEAP: &str = "enhanced-orthogonal-persistence";

pub struct Deployment {
    pub mode: CanisterInstallMode,
    pub module: Arc<Module>,
    pub caller: Principal,
    pub arg: Vec<u8>,
}

/// The hooks of one install, which share its instructions.
struct Hooks<'a> {
    env: &'a Env,
    input: Input,
    instructions_left: u64,
}

impl Canister {
    pub fn install(&mut self, env: &Env, Deployment { mode, module, caller, arg }: Deployment) -> Result<(), Reject> {
        if mode == CanisterInstallMode::Install && self.sandbox.is_some() {
            let message = format!(
                "Canister {} cannot be installed because the canister is not empty. \
                 Try installing with mode='reinstall' instead.",
                self.id
            );
            return Err(Reject::new(ErrorCode::CanisterNonEmpty, message));
        }
        let new = Sandbox::new(module)?;
        let limit = self.subnet.install_instructions();
        let deposit = self.prepay(limit)?;
        let before = (self.balance, self.timer, self.certified_data.clone(), self.version);
        let mut hooks = Hooks { env, input: Input::new(caller, arg), instructions_left: limit };

        let result = match mode {
            CanisterInstallMode::Upgrade(flags) => self.upgrade(&mut hooks, new, flags.unwrap_or_default()),
            CanisterInstallMode::Install | CanisterInstallMode::Reinstall => self.replace(&mut hooks, new),
        };
        if result.is_ok() {
            self.commit();
            self.low_memory_hook_ran = false;
        } else {
            self.roll_back();
            (self.balance, self.timer, self.certified_data, self.version) = before;
        }
        self.settle(deposit, limit - hooks.instructions_left);
        self.occupy(limit - hooks.instructions_left);
        result
    }

    fn replace(&mut self, hooks: &mut Hooks, new: Sandbox) -> Result<(), Reject> {
        let bytes_before = self.memory_bytes();
        let fresh_log = self.log.successor();
        let (old, old_log) = (self.sandbox.replace(new), mem::replace(&mut self.log, fresh_log));
        self.certified_data.clear();
        self.initialise(hooks, "canister_init", bytes_before).inspect_err(|_| {
            self.sandbox = old;
            // The old records stay, and those of the failed attempt say why it failed.
            for record in mem::replace(&mut self.log, old_log).records(None) {
                self.log.add(record.timestamp_nanos, record.content, self.settings.log_memory_limit);
            }
        })
    }

    fn upgrade(&mut self, hooks: &mut Hooks, new: Sandbox, flags: UpgradeFlags) -> Result<(), Reject> {
        let bytes_before = self.memory_bytes();
        let keep_heap = keeps_heap(&self.code()?.module, &new.module, flags.wasm_memory_persistence)?;
        if flags.skip_pre_upgrade != Some(true) {
            self.run_hook(hooks, "canister_pre_upgrade", Mode::PreUpgrade)?;
        }
        let mut old = mem::replace(self.code()?, new);
        old.swap_memories(self.code()?, keep_heap);
        let result = self.initialise(hooks, "canister_post_upgrade", bytes_before);
        if result.is_err() {
            old.swap_memories(self.code()?, keep_heap);
            self.sandbox = Some(old);
        }
        result
    }

    fn initialise(&mut self, hooks: &mut Hooks, hook: &str, bytes_before: u64) -> Result<(), Reject> {
        self.timer = 0;
        self.version += 1;
        self.run_hook(hooks, Entry::START, Mode::Start)?;
        self.run_hook(hooks, hook, Mode::Init)?;
        self.check_heap_limit()
            .and_then(|()| self.check_growth(bytes_before, self.balance))
            .map_err(|reject| reject.raised_by(self.id))
    }

    fn run_hook(&mut self, hooks: &mut Hooks, export: &str, mode: Mode) -> Result<(), Reject> {
        if self.exports(export) {
            let (result, cost) =
                self.execute(hooks.env, Entry::Export(export), mode, hooks.instructions_left, hooks.input.clone());
            hooks.instructions_left -= cost.charged;
            self.adopt(&result?);
        }
        Ok(())
    }

    pub fn uninstall(&mut self, env: &mut Env) {
        self.abandon_contexts(env);
        self.sandbox = None;
        self.certified_data.clear();
        self.chunks.clear();
        self.log.shrink_to(0);
        self.timer = 0;
        self.version += 1;
    }

    pub fn upload_chunk(&mut self, chunk: Vec<u8>) -> Result<ChunkHash, Reject> {
        if chunk.len() > MIB {
            return Err(chunk_error(format!("Wasm chunk size {} exceeds the maximum of {MIB}", chunk.len())));
        }
        let hash = Sha256::digest(&chunk).to_vec();
        if !self.chunks.contains_key(&hash) {
            if self.chunks.len() == MAX_CHUNKS {
                return Err(chunk_error(format!("the store has reached its maximum capacity of {MAX_CHUNKS} chunks")));
            }
            let bytes_before = self.memory_bytes();
            self.chunks.insert(hash.clone(), chunk);
            self.check_growth(bytes_before, self.balance).inspect_err(|_| drop(self.chunks.remove(&hash)))?;
        }
        Ok(ChunkHash { hash })
    }

    pub fn stored_chunks(&self) -> Vec<ChunkHash> {
        self.chunks.keys().map(|hash| ChunkHash { hash: hash.clone() }).collect()
    }

    pub fn clear_chunks(&mut self) {
        self.chunks.clear();
    }

    pub fn join_chunks(&self, hashes: &[ChunkHash], module_hash: &[u8]) -> Result<Vec<u8>, Reject> {
        if hashes.len() > MAX_CHUNKS {
            return Err(chunk_error(format!("a module has at most {MAX_CHUNKS} chunks, not {}", hashes.len())));
        }
        let mut module = vec![];
        for ChunkHash { hash } in hashes {
            let missing = || chunk_error(format!("Chunk hash {} was not found", hex::encode(hash)));
            module.extend_from_slice(self.chunks.get(hash).ok_or_else(missing)?);
        }
        let (found, given) = (hex::encode(Sha256::digest(&module)), hex::encode(module_hash));
        if found != given {
            return Err(chunk_error(format!("Wasm module hash {found} does not match given hash {given}")));
        }
        Ok(module)
    }
}

fn chunk_error(problem: String) -> Reject {
    Reject::new(ErrorCode::CanisterContractViolation, format!("Error from Wasm chunk store: {problem}"))
}

fn keeps_heap(old: &Module, new: &Module, choice: Option<WasmMemoryPersistence>) -> Result<bool, Reject> {
    let is_persistent = |module: &Module| module.layout.metadata.contains_key(PERSISTENT_HEAP);
    let problem = match choice {
        None if is_persistent(old) => {
            "Missing upgrade option: Enhanced orthogonal persistence requires the `wasm_memory_persistence` upgrade option."
        }
        Some(WasmMemoryPersistence::Keep) if !is_persistent(new) => {
            "Invalid upgrade option: The `wasm_memory_persistence: opt Keep` upgrade option requires that the new \
             canister module supports enhanced orthogonal persistence."
        }
        Some(WasmMemoryPersistence::Keep) if old.layout.wasm64 && !new.layout.wasm64 => {
            "Invalid upgrade option: A wasm32 module cannot keep the heap of a wasm64 one."
        }
        _ => return Ok(choice == Some(WasmMemoryPersistence::Keep)),
    };
    Err(Reject::new(ErrorCode::CanisterContractViolation, problem))
}
