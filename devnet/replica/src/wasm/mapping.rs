//! Address space that takes memory only where it is written.

use super::PAGE;
use std::{io, ptr};

pub const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

pub struct Mapping {
    address: usize,
    len: usize,
}

impl Mapping {
    const FLAGS: libc::c_int = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;

    /// Reserves a range, none of it accessible yet.
    pub fn new(len: usize) -> io::Result<Self> {
        // SAFETY: the kernel picks an unused range.
        let mapping = match unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, Self::FLAGS, -1, 0) } {
            libc::MAP_FAILED => return Err(io::Error::last_os_error()),
            address => Self { address: address as usize, len },
        };
        // Linux never rejoins pieces that were first written while apart, and each piece slows every `mprotect`.
        // After one write, all later pieces descend from the same one.
        mapping.protect(0, PAGE, READ_WRITE)?;
        // SAFETY: the first page is writable.
        unsafe { mapping.at(0).write_volatile(0) };
        mapping.protect(0, PAGE, libc::PROT_NONE)?;
        Ok(mapping)
    }

    pub fn at(&self, offset: usize) -> *mut u8 {
        (self.address + offset) as *mut u8
    }

    pub fn protect(&self, offset: usize, len: usize, protection: libc::c_int) -> io::Result<()> {
        assert!(offset + len <= self.len);
        // SAFETY: the range lies in this mapping.
        match unsafe { libc::mprotect(self.at(offset).cast(), len, protection) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Frees a range, which then reads as zeros.
    pub fn discard(&self, offset: usize, len: usize, protection: libc::c_int) {
        assert!(offset + len <= self.len);
        // SAFETY: the range lies in this mapping, and nothing borrows it.
        let mapped =
            unsafe { libc::mmap(self.at(offset).cast(), len, protection, Self::FLAGS | libc::MAP_FIXED, -1, 0) };
        assert_ne!(mapped, libc::MAP_FAILED, "cannot free heap pages: {}", io::Error::last_os_error());
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and its last user is gone.
        unsafe { libc::munmap(self.at(0).cast(), self.len) };
    }
}
