//! Four 32-bit words, one for each message being hashed: a SIMD vector in Wasm, and an array in native tests.

#[cfg(not(target_arch = "wasm32"))]
pub use array::*;
#[cfg(target_arch = "wasm32")]
pub use simd::*;

#[cfg(target_arch = "wasm32")]
mod simd {
    use std::arch::wasm32::*;
    pub use std::arch::wasm32::{
        u32x4_add as add, u32x4_shl as shift_left, u32x4_shr as shift_right, u32x4_splat as splat, v128 as Words,
        v128_bitselect as select, v128_xor as xor,
    };

    /// All ones in one lane.
    #[inline(always)]
    pub fn mask(lane: usize) -> Words {
        u32x4_eq(u32x4(0, 1, 2, 3), splat(lane as u32))
    }

    /// Reads four big-endian words from each lane's bytes.
    #[inline(always)]
    pub fn load(lanes: [&[u8; 16]; 4]) -> [Words; 4] {
        // SAFETY: any 16 bytes are a vector.
        transpose(lanes.map(|bytes| unsafe { std::mem::transmute::<[u8; 16], v128>(*bytes) }))
    }

    /// The inverse of [`load`].
    #[inline(always)]
    pub fn store(words: [Words; 4]) -> [[u8; 16]; 4] {
        // SAFETY: a vector is 16 bytes.
        unsafe { std::mem::transmute(transpose(words)) }
    }

    /// Swaps rows with columns, and the bytes of each word.
    #[inline(always)]
    fn transpose([a, b, c, d]: [v128; 4]) -> [v128; 4] {
        let front = i8x16_shuffle::<3, 2, 1, 0, 19, 18, 17, 16, 7, 6, 5, 4, 23, 22, 21, 20>;
        let back = i8x16_shuffle::<11, 10, 9, 8, 27, 26, 25, 24, 15, 14, 13, 12, 31, 30, 29, 28>;
        let (low, high) = (i64x2_shuffle::<0, 2>, i64x2_shuffle::<1, 3>);
        let (ab_front, cd_front, ab_back, cd_back) = (front(a, b), front(c, d), back(a, b), back(c, d));
        [low(ab_front, cd_front), high(ab_front, cd_front), low(ab_back, cd_back), high(ab_back, cd_back)]
    }
}

#[cfg(not(target_arch = "wasm32"))]
mod array {
    use std::array::from_fn;

    pub type Words = [u32; 4];

    pub fn splat(word: u32) -> Words {
        [word; 4]
    }

    pub fn add(a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane].wrapping_add(b[lane]))
    }

    pub fn xor(a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane] ^ b[lane])
    }

    pub fn shift_left(a: Words, bits: u32) -> Words {
        a.map(|word| word << bits)
    }

    pub fn shift_right(a: Words, bits: u32) -> Words {
        a.map(|word| word >> bits)
    }

    pub fn select(if_set: Words, if_clear: Words, mask: Words) -> Words {
        from_fn(|lane| if_set[lane] & mask[lane] | if_clear[lane] & !mask[lane])
    }

    pub fn mask(lane: usize) -> Words {
        from_fn(|other| if other == lane { u32::MAX } else { 0 })
    }

    pub fn load(lanes: [&[u8; 16]; 4]) -> [Words; 4] {
        from_fn(|word| lanes.map(|bytes| u32::from_be_bytes(bytes.as_chunks().0[word])))
    }

    pub fn store(words: [Words; 4]) -> [[u8; 16]; 4] {
        from_fn(|lane| from_fn(|byte| words[byte / 4][lane].to_be_bytes()[byte % 4]))
    }
}
