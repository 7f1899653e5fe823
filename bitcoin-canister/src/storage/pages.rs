use ic_stable_structures::Memory;
use serde::{Deserialize, Serialize};

use super::WASM_PAGE_BYTES;

/// The number of a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageId(pub u32);

/// Which pages are in use.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Allocation {
    count: u32,
    free: Vec<PageId>,
}

/// Stable memory as pages of one size.
pub struct Pages {
    memory: Box<dyn Memory>,
    page_bytes: usize,
    pub(crate) allocation: Allocation,
}

impl Pages {
    pub fn new(memory: Box<dyn Memory>, page_bytes: usize) -> Self {
        Self { memory, page_bytes, allocation: Allocation::default() }
    }

    pub fn page_bytes(&self) -> usize {
        self.page_bytes
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory.size() * WASM_PAGE_BYTES as u64
    }

    pub fn free_bytes(&self) -> u64 {
        self.allocation.free.len() as u64 * self.page_bytes as u64
    }

    /// Takes the page that was freed last: a merge has just read it, so touching it is half paid for.
    ///
    /// # Panics
    ///
    /// If stable memory cannot grow, so that the message is rolled back.
    pub fn allocate(&mut self) -> PageId {
        self.allocation.free.pop().unwrap_or_else(|| {
            let page = PageId(self.allocation.count);
            self.allocation.count += 1;
            let missing = self.address(page, self.page_bytes).saturating_sub(self.memory_bytes());
            let grown = missing == 0 || self.memory.grow(missing.div_ceil(WASM_PAGE_BYTES as u64)) >= 0;
            assert!(grown, "stable memory cannot grow beyond {} bytes", self.memory_bytes());
            page
        })
    }

    pub fn free(&mut self, page: PageId) {
        self.allocation.free.push(page);
    }

    /// Appends `len` bytes of a page to `buffer`.
    #[inline]
    pub fn append_to(&self, buffer: &mut Vec<u8>, page: PageId, offset: usize, len: usize) {
        buffer.reserve(len);
        // SAFETY: there is room for `len` more bytes, which `read_unsafe` initialises or else panics.
        unsafe {
            self.memory.read_unsafe(self.address(page, offset), buffer.as_mut_ptr().add(buffer.len()), len);
            buffer.set_len(buffer.len() + len);
        }
    }

    #[inline(always)]
    pub fn read<const N: usize>(&self, page: PageId, offset: usize) -> [u8; N] {
        let mut bytes = [0; N];
        self.read_into(page, offset, &mut bytes);
        bytes
    }

    #[inline(always)]
    pub fn read_into(&self, page: PageId, offset: usize, bytes: &mut [u8]) {
        self.memory.read(self.address(page, offset), bytes);
    }

    pub fn write(&mut self, page: PageId, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.page_bytes, "a write stays within its page");
        self.memory.write(self.address(page, offset), bytes);
    }

    pub(super) fn memory(&self) -> &dyn Memory {
        &*self.memory
    }

    /// It cannot overflow, and checking would cost more than the rest of a small read.
    #[inline(always)]
    fn address(&self, page: PageId, offset: usize) -> u64 {
        u64::from(page.0).wrapping_mul(self.page_bytes as u64).wrapping_add(WASM_PAGE_BYTES as u64 + offset as u64)
    }
}
