use super::ParseError;

/// A cursor over bytes in Bitcoin's encoding.
#[derive(Clone, Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The bytes consumed since `rest` returned `start`.
    #[inline]
    pub fn since(&self, start: &'a [u8]) -> &'a [u8] {
        &start[..start.len() - self.0.len()]
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], ParseError> {
        self.0.split_off(..len).ok_or(ParseError::CutOff)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], ParseError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(ParseError::CutOff)?;
        self.0 = rest;
        Ok(array)
    }

    #[inline(always)]
    pub fn compact_size(&mut self) -> Result<usize, ParseError> {
        let (size, least) = match self.array::<1>()?[0] {
            small @ ..0xfd => return Ok(small.into()),
            0xfd => (u16::from_le_bytes(*self.array()?).into(), 0xfd),
            0xfe => (u32::from_le_bytes(*self.array()?) as usize, 0x1_0000),
            // Nothing that follows can be 4 GiB long.
            0xff => return Err(ParseError::CutOff),
        };
        if size < least { Err(ParseError::LongLength) } else { Ok(size) }
    }

    /// A length, and then as many bytes.
    #[inline(always)]
    pub fn sized(&mut self) -> Result<&'a [u8], ParseError> {
        let len = self.compact_size()?;
        self.take(len)
    }

    /// Has `len` bytes some way ahead brought into the cache. Each length says where the next is, so misses cannot overlap.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    pub fn prefetch(&self, len: usize) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        const AHEAD: usize = 4096;
        const LINE: usize = 64;
        for line in self.0.get(AHEAD..).unwrap_or_default().chunks(LINE).take(len.min(AHEAD).div_ceil(LINE)) {
            // SAFETY: every x86-64 has the instruction, and it is only a hint.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) };
        }
    }

    pub fn finish(self) -> Result<(), ParseError> {
        if self.0.is_empty() { Ok(()) } else { Err(ParseError::TrailingBytes(self.0.len())) }
    }
}
