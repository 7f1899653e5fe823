//! SHA-256 (FIPS 180-4) of four messages side by side.

use super::Message;
use super::constants::{INITIAL, ROUND_CONSTANTS};
use super::lane::{Chunk, Lane};
use super::words::{Words, add, load, mask, select, shift_left, shift_right, splat, store, xor};

type State = [Words; 8];

#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
pub fn double_hash_all(messages: &[Message]) -> Vec<[u8; 32]> {
    let mut hashes = vec![[0; 32]; messages.len()];
    let mut waiting = messages.iter().enumerate();
    let mut lanes: [Lane; 4] = std::array::from_fn(|_| Lane::new(waiting.next()));
    let (mut state, mut unfinished) = (initial(), messages.len());
    while unfinished > 0 {
        let [a, b, c, d] = &mut lanes;
        compress_chunks(&mut state, [a.next_chunk(), b.next_chunk(), c.next_chunk(), d.next_chunk()]);
        // A lane takes the next message as soon as its own ends, so unequal lengths waste nothing.
        for (index, lane) in lanes.iter_mut().enumerate() {
            if let Some(message) = lane.finished() {
                hashes[message] = digests(&state)[index];
                for (word, initial) in state.iter_mut().zip(INITIAL) {
                    *word = select(splat(initial), *word, mask(index));
                }
                lane.start(waiting.next());
                unfinished -= 1;
            }
        }
    }
    for four in hashes.chunks_mut(4) {
        let lane = |index: usize| four[index.min(four.len() - 1)].as_chunks().0;
        let half = |half: usize| load([&lane(0)[half], &lane(1)[half], &lane(2)[half], &lane(3)[half]]);
        let ([a, b, c, d], [e, f, g, h]) = (half(0), half(1));
        let again = hash_digests(&[a, b, c, d, e, f, g, h]);
        four.iter_mut().zip(again).for_each(|(hash, again)| *hash = again);
    }
    hashes
}

/// The hash of each two neighbours.
#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
pub fn hash_pairs(level: &[[u8; 32]]) -> Vec<[u8; 32]> {
    let pairs: &[Chunk] = level.as_flattened().as_chunks().0;
    let mut hashes = Vec::with_capacity(pairs.len() + 3);
    for four in pairs.chunks(4) {
        let (lane, mut state) = (|index: usize| &four[index.min(four.len() - 1)], initial());
        compress_chunks(&mut state, [lane(0), lane(1), lane(2), lane(3)]);
        let mut padding = [splat(0); 16];
        (padding[0], padding[15]) = (splat(1 << 31), splat(512));
        hashes.extend(hash_digests(&compress(state, padding)));
    }
    hashes.truncate(pairs.len());
    hashes
}

#[inline(always)]
fn initial() -> State {
    let [a, b, c, d, e, f, g, h] = INITIAL;
    [splat(a), splat(b), splat(c), splat(d), splat(e), splat(f), splat(g), splat(h)]
}

#[inline(always)]
fn digests(&[a, b, c, d, e, f, g, h]: &State) -> [[u8; 32]; 4] {
    let (front, back, mut digests) = (store([a, b, c, d]), store([e, f, g, h]), [[0; 32]; 4]);
    for (lane, digest) in digests.iter_mut().enumerate() {
        digest[..16].copy_from_slice(&front[lane]);
        digest[16..].copy_from_slice(&back[lane]);
    }
    digests
}

/// The second round of a double hash.
#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
#[inline(never)]
fn hash_digests(&[a, b, c, d, e, f, g, h]: &State) -> [[u8; 32]; 4] {
    let zero = splat(0);
    digests(&compress(
        initial(),
        [a, b, c, d, e, f, g, h, splat(1 << 31), zero, zero, zero, zero, zero, zero, splat(256)],
    ))
}

#[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
#[inline(never)]
fn compress_chunks(state: &mut State, [a, b, c, d]: [&Chunk; 4]) {
    let mut schedule = [splat(0); 16];
    for (quarter, words) in schedule.as_chunks_mut().0.iter_mut().enumerate() {
        let part = |chunk| -> &[u8; 16] { &<[u8]>::as_chunks(chunk).0[quarter] };
        *words = load([part(a), part(b), part(c), part(d)]);
    }
    *state = compress(*state, schedule);
}

/// Unrolled and inlined, so that the words stay in locals and constant padding is folded away.
#[cfg_attr(target_arch = "wasm32", inline(always))]
fn compress(before: State, mut schedule: [Words; 16]) -> State {
    let mut state = before;
    macro_rules! rounds {
        ($($first:literal)+) => {$(
            round($first, &mut state, &mut schedule);
            round($first + 1, &mut state, &mut schedule);
            round($first + 2, &mut state, &mut schedule);
            round($first + 3, &mut state, &mut schedule);
        )+};
    }
    rounds!(0 4 8 12 16 20 24 28 32 36 40 44 48 52 56 60);
    for (word, before) in state.iter_mut().zip(before) {
        *word = add(*word, before);
    }
    state
}

#[cfg_attr(target_arch = "wasm32", inline(always))]
fn round(index: usize, state: &mut State, schedule: &mut [Words; 16]) {
    if index >= 16 {
        let (early, late) = (schedule[(index - 15) % 16], schedule[(index - 2) % 16]);
        let sigma0 = xor(xor(rotate(early, 7), rotate(early, 18)), shift_right(early, 3));
        let sigma1 = xor(xor(rotate(late, 17), rotate(late, 19)), shift_right(late, 10));
        schedule[index % 16] = add(add(schedule[index % 16], schedule[(index - 7) % 16]), add(sigma0, sigma1));
    }
    let [a, b, c, d, e, f, g, h] = *state;
    let sum1 = xor(xor(rotate(e, 6), rotate(e, 11)), rotate(e, 25));
    let sum0 = xor(xor(rotate(a, 2), rotate(a, 13)), rotate(a, 22));
    let (choice, majority) = (select(f, g, e), select(c, a, xor(a, b)));
    let first = add(add(add(h, sum1), choice), add(schedule[index % 16], splat(ROUND_CONSTANTS[index])));
    *state = [add(first, add(sum0, majority)), a, b, c, add(d, first), e, f, g];
}

#[inline(always)]
fn rotate(words: Words, bits: u32) -> Words {
    xor(shift_right(words, bits), shift_left(words, 32 - bits))
}
