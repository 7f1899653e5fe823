//! A canister's linear memory, which outlives the wasmtime instances that borrow it.
//!
//! Between messages no page is accessible. The first read and the first write of a page fault, which is how they are
//! counted and how the page's old contents are saved. So a message, and undoing it, cost what it touches.

use super::{
    PAGE,
    mapping::{Mapping, READ_WRITE},
};
use std::{
    cell::RefCell,
    io, ptr, slice,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};
use wasmtime::{LinearMemory, MemoryCreator, MemoryType};

/// The largest heap, a wasm64 one.
pub const CAPACITY: usize = 6 << 30;
pub const GUARD: usize = 32 << 20;
/// Saved pages beyond these go back to the operating system after a message.
const RESIDENT_UNDO_PAGES: usize = 256;

/// A handle on the memory. Only one handle is in use at a time: the sandbox's, or the running message's.
#[derive(Clone)]
pub struct Heap(Arc<Pages>);

/// What a message changed, kept apart from the heap.
pub struct HeapChanges {
    len: usize,
    pages: Vec<(usize, Vec<u8>)>,
}

struct Pages {
    memory: Mapping,
    /// The old contents of `Journal::saved`, in that order.
    undo: Mapping,
    len: AtomicUsize,
    touches: AtomicU64,
    /// The fault handler locks this, so its holder never touches an inaccessible page.
    journal: Mutex<Journal>,
}

/// The lists have room for every page, because the fault handler must not allocate.
#[derive(Default)]
struct Journal {
    states: Vec<PageState>,
    touched: Vec<usize>,
    saved: Vec<usize>,
    committed_len: usize,
}

#[derive(Clone, Copy, Default)]
struct PageState {
    access: Access,
    saved: bool,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Access {
    #[default]
    None,
    Read,
    Write,
}

impl Heap {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(Pages {
            memory: Mapping::new(CAPACITY + GUARD)?,
            undo: Mapping::new(CAPACITY)?,
            len: AtomicUsize::new(0),
            touches: AtomicU64::new(0),
            journal: Mutex::default(),
        })))
    }

    pub fn len(&self) -> usize {
        self.0.len.load(Relaxed)
    }

    /// First reads plus first writes since [`Self::reset_tracking`]. A new page counts as both.
    pub fn touches(&self) -> u64 {
        self.0.touches.load(Relaxed)
    }

    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.0.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn extend_to(&mut self, len: usize) -> io::Result<()> {
        let old = self.len();
        if len > CAPACITY {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        if len > old {
            self.0.undo.protect(old, len - old, READ_WRITE)?;
            self.0.memory.protect(old, len - old, READ_WRITE)?;
            let journal = &mut *self.journal();
            journal.states.resize(len / PAGE, PageState { access: Access::Write, saved: false });
            journal.touched.reserve(len / PAGE - journal.touched.len());
            journal.saved.reserve(len / PAGE - journal.saved.len());
            journal.touched.extend(old / PAGE..len / PAGE);
            self.0.touches.fetch_add(2 * ((len - old) / PAGE) as u64, Relaxed);
            self.0.len.store(len, Relaxed);
        }
        Ok(())
    }

    /// `None` if the range is out of bounds.
    pub fn read(&self, at: u64, len: u64) -> Option<&[u8]> {
        let start = self.open_range(at, len, Access::Read)?;
        // SAFETY: the range is mapped and readable, and no canister code runs while the slice lives.
        Some(unsafe { slice::from_raw_parts(start, len as usize) })
    }

    /// `None` if the range is out of bounds.
    pub fn write(&mut self, at: u64, len: u64) -> Option<&mut [u8]> {
        let start = self.open_range(at, len, Access::Write)?;
        // SAFETY: the range is mapped and writable, and neither canister code nor another handle uses it meanwhile.
        Some(unsafe { slice::from_raw_parts_mut(start, len as usize) })
    }

    fn open_range(&self, at: u64, len: u64, access: Access) -> Option<*mut u8> {
        let end = at.checked_add(len).filter(|&end| end <= self.len() as u64)? as usize;
        if len > 0 {
            let journal = &mut *self.journal();
            let mut page = at as usize / PAGE;
            while page * PAGE < end {
                self.open(journal, page, access).ok()?;
                page += 1;
            }
        }
        Some(self.0.memory.at(at as usize))
    }

    fn open(&self, journal: &mut Journal, page: usize, access: Access) -> io::Result<()> {
        let state = &mut journal.states[page];
        if state.access >= access {
            return Ok(());
        }
        self.0.memory.protect(page * PAGE, PAGE, if access == Access::Write { READ_WRITE } else { libc::PROT_READ })?;
        if state.access == Access::None {
            journal.touched.push(page);
        }
        if access == Access::Write && !state.saved && page * PAGE < journal.committed_len {
            let slot = self.0.undo.at(journal.saved.len() * PAGE);
            // SAFETY: the page is now accessible, and `undo` has a writable slot for each page.
            unsafe { ptr::copy_nonoverlapping(self.0.memory.at(page * PAGE), slot, PAGE) };
            journal.saved.push(page);
            state.saved = true;
        }
        self.0.touches.fetch_add(access as u64 - state.access as u64, Relaxed);
        state.access = access;
        Ok(())
    }

    /// Handles a fault, and returns whether the access can be tried again.
    pub fn on_fault(&self, address: usize) -> bool {
        let offset = address.wrapping_sub(self.0.memory.at(0) as usize);
        if offset >= self.len() {
            return false;
        }
        let journal = &mut *self.journal();
        let wanted = match journal.states[offset / PAGE].access {
            Access::None => Access::Read,
            Access::Read => Access::Write,
            Access::Write => return false,
        };
        self.open(journal, offset / PAGE, wanted).is_ok()
    }

    /// Makes every page untouched again. Changes can still be rolled back.
    pub fn reset_tracking(&mut self) {
        let journal = &mut *self.journal();
        if !journal.touched.is_empty() {
            self.0.memory.protect(0, self.len(), libc::PROT_NONE).expect("merging mappings needs no resources");
        }
        for page in journal.touched.drain(..) {
            journal.states[page].access = Access::None;
        }
        self.0.touches.store(0, Relaxed);
    }

    pub fn commit(&mut self) {
        self.reset_tracking();
        let journal = &mut *self.journal();
        if let Some(excess @ 1..) = journal.saved.len().checked_sub(RESIDENT_UNDO_PAGES) {
            self.0.undo.discard(RESIDENT_UNDO_PAGES * PAGE, excess * PAGE, READ_WRITE);
        }
        for page in journal.saved.drain(..) {
            journal.states[page].saved = false;
        }
        journal.committed_len = self.len();
    }

    pub fn roll_back(&mut self) {
        {
            let journal = &mut *self.journal();
            for slot in 0..journal.saved.len() {
                let page = journal.saved[slot];
                self.open(journal, page, Access::Write).expect("the page was open before");
                // SAFETY: the page is writable, and the slot holds its old contents.
                unsafe { ptr::copy_nonoverlapping(self.0.undo.at(slot * PAGE), self.0.memory.at(page * PAGE), PAGE) };
            }
            let len = journal.committed_len;
            if self.len() > len {
                self.0.memory.discard(len, self.len() - len, libc::PROT_NONE);
                journal.states.truncate(len / PAGE);
                journal.touched.retain(|page| page * PAGE < len);
                self.0.len.store(len, Relaxed);
            }
        }
        self.commit();
    }

    /// Copies out the changes since the last commit.
    pub fn changes(&self) -> HeapChanges {
        let pages: Vec<_> = {
            let journal = self.journal();
            journal.saved.iter().copied().chain(journal.committed_len / PAGE..self.len() / PAGE).collect()
        };
        let copy = |page| Some((page, self.read((page * PAGE) as u64, PAGE as u64)?.to_vec()));
        HeapChanges { len: self.len(), pages: pages.into_iter().filter_map(copy).collect() }
    }

    pub fn apply(&mut self, changes: &HeapChanges) -> io::Result<()> {
        self.extend_to(changes.len)?;
        for (page, bytes) in &changes.pages {
            self.write((page * PAGE) as u64, PAGE as u64).ok_or(io::ErrorKind::OutOfMemory)?.copy_from_slice(bytes);
        }
        Ok(())
    }

    /// Makes this heap the memory of the instance that `instantiate` creates.
    pub fn lend<T>(&self, instantiate: impl FnOnce() -> T) -> T {
        ON_LOAN.set(Some(self.clone()));
        let instance = instantiate();
        ON_LOAN.set(None);
        instance
    }
}

thread_local! {
    /// wasmtime gives a memory creator no way to tell instances apart.
    static ON_LOAN: RefCell<Option<Heap>> = const { RefCell::new(None) };
}

pub struct Lender;

// SAFETY: a heap reserves the capacity and the guard that the engine is configured with.
unsafe impl MemoryCreator for Lender {
    fn new_memory(
        &self,
        _: MemoryType,
        _minimum: usize,
        _maximum: Option<usize>,
        _reserved: Option<usize>,
        _guard: usize,
    ) -> Result<Box<dyn LinearMemory>, String> {
        Ok(Box::new(ON_LOAN.take().ok_or("no heap is on loan")?))
    }
}

// SAFETY: the memory never moves, new pages are zero, and all that lies beyond its length faults.
unsafe impl LinearMemory for Heap {
    fn byte_size(&self) -> usize {
        self.len()
    }

    fn byte_capacity(&self) -> usize {
        CAPACITY
    }

    fn grow_to(&mut self, len: usize) -> wasmtime::Result<()> {
        Ok(self.extend_to(len)?)
    }

    fn as_ptr(&self) -> *mut u8 {
        self.0.memory.at(0)
    }
}
