//! A canister's installed module and its memories. What runs here stays tentative until it is committed.

use super::{
    Closure, Execution, Module, Outcome,
    heap::{Heap, HeapChanges},
    ic0::Host,
    module::{START, TABLE},
    stable::{StableChanges, StableMemory},
};
use crate::reject::Reject;
use pocket_ic::ErrorCode;
use std::{mem, sync::Arc};
use wasmtime::{Func, Instance, Store, Trap, Val, unix::StoreExt};

#[derive(Clone, Copy)]
pub enum Entry<'a> {
    Export(&'a str),
    Callback(Closure),
}

impl Entry<'_> {
    pub const START: &'static str = START;
}

pub struct Sandbox {
    pub module: Arc<Module>,
    heap: Heap,
    stable: StableMemory,
    /// Empty while the globals have their initial values.
    globals: Vec<Val>,
    committed_globals: Vec<Val>,
}

/// Uncommitted changes, set aside while a composite query waits for its calls.
pub struct Changes {
    heap: HeapChanges,
    stable: StableChanges,
    globals: Vec<Val>,
}

impl Sandbox {
    pub fn new(module: Arc<Module>) -> Result<Self, Reject> {
        let mut heap = Heap::new().map_err(Reject::engine)?;
        heap.extend_to(module.layout.initial_heap).map_err(Reject::engine)?;
        for (offset, bytes) in &module.layout.data {
            heap.write(*offset, bytes.len() as u64).expect("segments were checked to fit").copy_from_slice(bytes);
        }
        Ok(Self { module, heap, stable: StableMemory::default(), globals: vec![], committed_globals: vec![] })
    }

    pub fn heap_bytes(&self) -> u64 {
        self.heap.len() as u64
    }

    pub fn stable_bytes(&self) -> u64 {
        self.stable.len()
    }

    pub fn stable_memory(&self) -> Vec<u8> {
        self.stable.to_bytes()
    }

    pub fn set_stable_memory(&mut self, bytes: &[u8]) {
        self.stable = StableMemory::from_bytes(bytes);
    }

    /// Trades the memories that survive an upgrade, uncommitted changes included.
    pub fn swap_memories(&mut self, other: &mut Self, heap_too: bool) {
        mem::swap(&mut self.stable, &mut other.stable);
        if heap_too {
            mem::swap(&mut self.heap, &mut other.heap);
        }
    }

    pub fn commit(&mut self) {
        self.heap.commit();
        self.stable.commit();
        self.committed_globals.clone_from(&self.globals);
    }

    pub fn roll_back(&mut self) {
        self.heap.roll_back();
        self.stable.roll_back();
        self.globals.clone_from(&self.committed_globals);
    }

    pub fn changes(&mut self) -> Changes {
        Changes { heap: self.heap.changes(), stable: self.stable.changes(), globals: self.globals.clone() }
    }

    pub fn apply(&mut self, changes: &Changes) -> Result<(), Reject> {
        self.stable.apply(&changes.stable);
        self.globals.clone_from(&changes.globals);
        self.heap.apply(&changes.heap).map_err(Reject::engine)
    }

    /// Runs one entry point in a new instance, as the IC does: only the memories and the globals carry over.
    pub fn run(&mut self, entry: Entry, execution: Execution) -> Outcome {
        let limit = execution.instruction_limit;
        self.heap.reset_tracking();
        self.stable.reset_tracking(execution.mode.stable_access_limit());
        let host = Host::new(execution, self.heap.clone(), mem::take(&mut self.stable), self.module.layout.wasm64);
        let mut store = Store::new(self.module.linked.module().engine(), host);
        store.limiter(|host| &mut host.table_limits);
        let heap = self.heap.clone();
        // SAFETY: the handler does not allocate, and its lock is never held where a heap access can fault.
        unsafe { store.set_signal_handler(move |_, info, _| heap.on_fault((*info).si_addr() as usize)) };

        let result = store.set_fuel(limit).and_then(|()| self.call(&mut store, entry));
        let fuel = store.get_fuel().unwrap_or(0);
        let mut host = store.into_data();
        host.note_fuel(fuel);
        let result = result.map_err(|error| host.explain(&error)).and_then(|()| host.charge(0));
        let (outcome, stable) = host.finish(result);
        self.stable = stable;
        outcome
    }

    fn call(&mut self, store: &mut Store<Host>, entry: Entry) -> wasmtime::Result<()> {
        let layout = &self.module.layout;
        // A heap kept through an upgrade may be smaller than the new module asks for.
        self.heap.extend_to(layout.initial_heap)?;
        let instance = self.heap.lend(|| self.module.linked.instantiate(&mut *store))?;
        let globals: Vec<_> = layout.globals.iter().filter_map(|name| instance.get_global(&mut *store, name)).collect();
        for (global, value) in globals.iter().zip(&self.globals) {
            global.set(&mut *store, *value)?;
        }
        match entry {
            Entry::Export(name) => instance.get_typed_func::<(), ()>(&mut *store, name)?.call(&mut *store, ())?,
            Entry::Callback(Closure { function, env }) => {
                let callback = table_entry(store, instance, function)?;
                let mismatch =
                    |_| Reject::violation("a callback must take one pointer-sized argument and return nothing");
                if layout.wasm64 {
                    callback.typed::<u64, ()>(&*store).map_err(mismatch)?.call(&mut *store, env)?;
                } else {
                    callback.typed::<u32, ()>(&*store).map_err(mismatch)?.call(&mut *store, env as u32)?;
                }
            }
        }
        self.globals = globals.iter().map(|global| global.get(&mut *store)).collect();
        Ok(())
    }
}

fn table_entry(store: &mut Store<Host>, instance: Instance, index: u64) -> Result<Func, Reject> {
    let entry = instance.get_table(&mut *store, TABLE).and_then(|table| table.get(&mut *store, index));
    entry.and_then(|entry| entry.as_func().flatten().copied()).ok_or_else(|| {
        let message = format!("Canister requested to invoke a non-existent Wasm function {index} from table 0");
        Reject::new(ErrorCode::CanisterFunctionNotFound, message)
    })
}

impl Host {
    fn explain(&self, error: &wasmtime::Error) -> Reject {
        if let Some(reject) = error.downcast_ref::<Reject>() {
            return reject.clone();
        }
        match error.downcast_ref::<Trap>() {
            Some(Trap::OutOfFuel) => self.limit_exceeded(),
            Some(Trap::UnreachableCodeReached) => Reject::trapped("unreachable"),
            Some(Trap::StackOverflow) => Reject::trapped("stack overflow"),
            Some(Trap::MemoryOutOfBounds) => Reject::trapped("heap out of bounds"),
            Some(Trap::TableOutOfBounds) => Reject::trapped("table out of bounds"),
            Some(Trap::IntegerDivisionByZero) => Reject::trapped("integer division by 0"),
            Some(Trap::IntegerOverflow) => Reject::trapped("integer overflow"),
            Some(Trap::BadSignature) => Reject::violation("function invocation does not match its signature"),
            Some(trap) => Reject::trapped(trap),
            None => Reject::engine(error),
        }
    }
}
