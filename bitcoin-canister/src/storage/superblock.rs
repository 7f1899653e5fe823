use ic_stable_structures::Memory;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use thiserror::Error;

use super::{Allocation, PageId, Pages, WASM_PAGE_BYTES};

/// The version of the stored format that this code reads and writes.
pub const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"MOORBTC\0";
const PREAMBLE_BYTES: usize = MAGIC.len() + 8;

/// Why stable memory cannot be opened. Nothing has been written to it.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenError {
    /// It is empty, or another program wrote it.
    #[error("stable memory does not hold the state of a Mooring Bitcoin canister")]
    Foreign,
    /// A later release wrote it.
    #[error("stable memory has format version {0}, and this module knows only version {FORMAT_VERSION}")]
    UnknownVersion(u32),
    /// It has the right version and cannot be decoded.
    #[error("the state in stable memory is damaged")]
    Damaged,
}

/// The first 64 KiB of stable memory. It lists the pages of the root record, from which all else is reached.
#[derive(Serialize, Deserialize)]
pub struct Superblock {
    page_bytes: u32,
    root_bytes: u32,
    root_pages: Vec<PageId>,
}

impl Superblock {
    pub fn create(memory: Box<dyn Memory>, page_bytes: u32) -> (Self, Pages) {
        (Self { page_bytes, root_bytes: 0, root_pages: Vec::new() }, Pages::new(memory, page_bytes as usize))
    }

    pub fn open<R: DeserializeOwned>(memory: Box<dyn Memory>) -> Result<(Self, Pages, R), OpenError> {
        let superblock = Self::read(&*memory)?;
        let mut pages = Pages::new(memory, superblock.page_bytes as usize);
        let mut bytes = Vec::new();
        for &page in &superblock.root_pages {
            let len = pages.page_bytes().min(superblock.root_bytes as usize - bytes.len());
            pages.append_to(&mut bytes, page, 0, len);
        }
        let (root, allocation): (R, Allocation) = postcard::from_bytes(&bytes).map_err(|_| OpenError::Damaged)?;
        pages.allocation = allocation;
        Ok((superblock, pages, root))
    }

    pub fn save(&mut self, pages: &mut Pages, root: &impl Serialize) {
        let mut bytes = encode(root, Vec::with_capacity(self.root_bytes as usize + 1024));
        let allocation_at = bytes.len();
        // The record says which pages are in use, so taking a page for it changes it.
        loop {
            bytes = encode(&pages.allocation, bytes);
            let needed = bytes.len().div_ceil(pages.page_bytes());
            if needed <= self.root_pages.len() {
                break;
            }
            self.root_pages.resize_with(needed, || pages.allocate());
            bytes.truncate(allocation_at);
        }
        for (&page, piece) in self.root_pages.iter().zip(bytes.chunks(pages.page_bytes())) {
            pages.write(page, 0, piece);
        }
        self.root_bytes = bytes.len() as u32;

        let body = encode(self, Vec::new());
        let block = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &(body.len() as u32).to_le_bytes(), &body].concat();
        assert!(block.len() <= WASM_PAGE_BYTES, "the superblock stays within its page");
        pages.memory().write(0, &block);
    }

    fn read(memory: &dyn Memory) -> Result<Self, OpenError> {
        let mut preamble = [0; PREAMBLE_BYTES];
        if memory.size() > 0 {
            memory.read(0, &mut preamble);
        }
        let numbers = preamble.strip_prefix(&MAGIC).ok_or(OpenError::Foreign)?.as_chunks().0;
        let (version, len) = (u32::from_le_bytes(numbers[0]), u32::from_le_bytes(numbers[1]));
        if version != FORMAT_VERSION {
            return Err(OpenError::UnknownVersion(version));
        }
        let mut body = vec![0; (len as usize).min(WASM_PAGE_BYTES - PREAMBLE_BYTES)];
        memory.read(PREAMBLE_BYTES as u64, &mut body);
        postcard::from_bytes(&body).map_err(|_| OpenError::Damaged)
    }
}

fn encode(value: &impl Serialize, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("plain data always encodes")
}
