//! SHA-256 (FIPS 180-4) of four messages side by side.

use super::Message;
use super::words::{Words, add, load, mask, select, shift_left, shift_right, splat, store, xor};

const INITIAL: [u32; 8] =
    [0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19];
const ROUND_CONSTANTS: [u32; 64] = [
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5, 0xd807aa98,
    0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174, 0xe49b69c1, 0xefbe4786,
    0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da, 0x983e5152, 0xa831c66d, 0xb00327c8,
    0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967, 0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13,
    0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85, 0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819,
    0xd6990624, 0xf40e3585, 0x106aa070, 0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a,
    0x5b9cca4f, 0x682e6ff3, 0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7,
    0xc67178f2,
];

type State = [Words; 8];
type Chunk = [u8; 64];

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
            if let (Padding::Done, Some(message)) = (lane.padding, lane.message) {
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

#[derive(Clone, Copy)]
enum Padding {
    NotBegun,
    LacksLength,
    Done,
}

/// Cuts one message after another into padded chunks.
struct Lane<'a> {
    /// The index of the message, or `None` if the lane is idle.
    message: Option<usize>,
    pieces: Message<'a>,
    bits: u64,
    padding: Padding,
    buffer: Chunk,
}

impl<'a> Lane<'a> {
    fn new(message: Option<(usize, &Message<'a>)>) -> Self {
        let mut lane = Self { message: None, pieces: [&[]; 3], bits: 0, padding: Padding::Done, buffer: [0; 64] };
        lane.start(message);
        lane
    }

    #[inline(always)]
    fn start(&mut self, message: Option<(usize, &Message<'a>)>) {
        self.message = message.map(|(index, _)| index);
        if let Some((_, &[a, b, c])) = message {
            (self.pieces, self.padding) = ([a, b, c], Padding::NotBegun);
            self.bits = 8 * (a.len() + b.len() + c.len()) as u64;
        }
    }

    #[inline(always)]
    fn next_chunk(&mut self) -> &Chunk {
        if let Some((chunk, rest)) = self.pieces[0].split_first_chunk() {
            self.pieces[0] = rest;
            return chunk;
        }
        self.gather();
        &self.buffer
    }

    /// Makes a chunk from the ends of pieces and the padding.
    #[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
    #[inline(never)]
    fn gather(&mut self) {
        self.buffer = [0; 64];
        let mut len = 0;
        for _ in 0..self.pieces.len() {
            let [piece, second, third] = self.pieces;
            let (taken, rest) = piece.split_at(piece.len().min(64 - len));
            self.buffer[len..][..taken.len()].copy_from_slice(taken);
            len += taken.len();
            self.pieces = if rest.is_empty() { [second, third, &[]] } else { [rest, second, third] };
            if len == 64 {
                return;
            }
        }
        if let Padding::NotBegun = self.padding {
            self.buffer[len] = 0x80;
            len += 1;
        }
        self.padding = Padding::LacksLength;
        if len <= 56 {
            self.buffer[56..].copy_from_slice(&self.bits.to_be_bytes());
            self.padding = Padding::Done;
        }
    }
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
