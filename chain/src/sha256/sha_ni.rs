//! SHA-256 of several messages in step, on x86's SHA instructions.
//!
//! Each round waits for the one before, so a single message leaves the processor idle half the time.

use std::arch::x86_64::*;
use std::array::from_fn;
use std::mem::transmute;

use super::Message;
use super::constants::{INITIAL, ROUND_CONSTANTS};
use super::lane::{Chunk, Lane};

/// More would gain little on messages, and waste more on one that is far longer than the rest.
const LANES: usize = 2;
const EQUAL_LANES: usize = 4;

/// The words a, b, e, f and c, d, g, h, highest first, as the instructions take them.
type State = [__m128i; 2];
/// Sixteen words of a message.
type Schedule = [__m128i; 4];

pub fn is_available() -> bool {
    is_x86_feature_detected!("sha") && is_x86_feature_detected!("ssse3")
}

#[target_feature(enable = "sha,ssse3")]
pub fn double_hash_all(messages: &[Message]) -> Vec<[u8; 32]> {
    let mut first_hashes = vec![initial(); messages.len()];
    let mut waiting = messages.iter().enumerate();
    let mut lanes: [Lane; LANES] = from_fn(|_| Lane::new(waiting.next()));
    let (mut states, mut unfinished) = ([initial(); LANES], messages.len());
    while unfinished > 0 {
        states = compress(states, |lane| read(lanes[lane].next_chunk()));
        for (lane, state) in lanes.iter_mut().zip(&mut states) {
            if let Some(message) = lane.finished() {
                first_hashes[message] = std::mem::replace(state, initial());
                lane.start(waiting.next());
                unfinished -= 1;
            }
        }
    }
    in_groups(&first_hashes, |group| hash_again(group.map(|state| *state)))
}

/// The hash of each two neighbours.
#[target_feature(enable = "sha,ssse3")]
pub fn hash_pairs(level: &[[u8; 32]]) -> Vec<[u8; 32]> {
    let padding = [[1 << 31, 0, 0, 0], [0; 4], [0; 4], [0, 0, 0, 512]].map(vector);
    in_groups(level.as_flattened().as_chunks().0, |pairs| {
        let states = compress([initial(); EQUAL_LANES], |lane| read(pairs[lane]));
        hash_again(compress(states, |_| padding))
    })
}

#[inline(always)]
fn in_groups<T>(items: &[T], hash: impl Fn([&T; EQUAL_LANES]) -> [[u8; 32]; EQUAL_LANES]) -> Vec<[u8; 32]> {
    let mut hashes = Vec::with_capacity(items.len() + EQUAL_LANES);
    for group in items.chunks(EQUAL_LANES) {
        hashes.extend(hash(from_fn(|lane| &group[lane.min(group.len() - 1)])));
    }
    hashes.truncate(items.len());
    hashes
}

/// The second round of a double hash.
#[target_feature(enable = "sha,ssse3")]
fn hash_again(states: [State; EQUAL_LANES]) -> [[u8; 32]; EQUAL_LANES] {
    let states = compress([initial(); EQUAL_LANES], |lane| {
        let [front, back] = in_order(states[lane]);
        [front, back, vector([1 << 31, 0, 0, 0]), vector([0, 0, 0, 256])]
    });
    from_fn(|lane| {
        let [front, back] = in_order(states[lane]);
        // SAFETY: a vector is 16 bytes.
        unsafe { transmute([swap_bytes(front), swap_bytes(back)]) }
    })
}

/// Takes a closure so that each caller gets a copy to inline, and the words stay in registers.
#[target_feature(enable = "sha,ssse3")]
#[inline]
fn compress<const N: usize>(before: [State; N], words_of_lane: impl FnMut(usize) -> Schedule) -> [State; N] {
    let (mut states, mut schedules): (_, [Schedule; N]) = (before, from_fn(words_of_lane));
    macro_rules! four_rounds {
        ($($step:literal)+) => {$(
            for ([abef, cdgh], words) in states.iter_mut().zip(&mut schedules) {
                let [oldest, second, third, newest] = [0, 1, 2, 3].map(|age| words[($step + age) % 4]);
                let inputs = _mm_add_epi32(oldest, vector(ROUND_CONSTANTS.as_chunks().0[$step]));
                *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, inputs);
                *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_unpackhi_epi64(inputs, inputs));
                if $step < 12 {
                    let sum = _mm_add_epi32(_mm_sha256msg1_epu32(oldest, second), _mm_alignr_epi8::<4>(newest, third));
                    words[$step % 4] = _mm_sha256msg2_epu32(sum, newest);
                }
            }
        )+};
    }
    four_rounds!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
    from_fn(|lane| from_fn(|half| _mm_add_epi32(states[lane][half], before[lane][half])))
}

#[inline(always)]
fn initial() -> State {
    let [a, b, c, d, e, f, g, h] = INITIAL;
    [vector([f, e, b, a]), vector([h, g, d, c])]
}

/// The words a to d and e to h, lowest first.
#[target_feature(enable = "ssse3")]
#[inline]
fn in_order([abef, cdgh]: State) -> [__m128i; 2] {
    let reverse = |words| _mm_shuffle_epi32::<0b00_01_10_11>(words);
    [reverse(_mm_unpackhi_epi64(cdgh, abef)), reverse(_mm_unpacklo_epi64(cdgh, abef))]
}

#[target_feature(enable = "ssse3")]
#[inline]
fn read(chunk: &Chunk) -> Schedule {
    // SAFETY: any 16 bytes are a vector.
    let [a, b, c, d]: Schedule = unsafe { transmute(*chunk) };
    [swap_bytes(a), swap_bytes(b), swap_bytes(c), swap_bytes(d)]
}

/// Between big-endian words and the processor's.
#[target_feature(enable = "ssse3")]
#[inline]
fn swap_bytes(words: __m128i) -> __m128i {
    _mm_shuffle_epi8(words, vector([0x0001_0203, 0x0405_0607, 0x0809_0a0b, 0x0c0d_0e0f]))
}

#[inline(always)]
fn vector(words: [u32; 4]) -> __m128i {
    // SAFETY: any four words are a vector.
    unsafe { transmute(words) }
}
