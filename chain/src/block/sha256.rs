//! Double SHA-256 of many messages.
//!
//! In a canister they are hashed four at a time with SIMD, for under half the instructions. Elsewhere the `sha2` crate
//! is faster, because it uses the processor's own SHA instructions.

#[cfg(any(target_arch = "wasm32", test))]
mod four_lanes;
#[cfg(any(target_arch = "wasm32", test))]
mod words;

#[cfg(target_arch = "wasm32")]
pub use four_lanes::{double_hash_all, hash_pairs};
use sha2::{Digest, Sha256};

/// Bytes to hash, in up to three pieces.
pub type Message<'a> = [&'a [u8]; 3];

pub fn double_hash(message: &Message) -> [u8; 32] {
    let first = message.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
    Sha256::digest(first).into()
}

#[cfg(not(target_arch = "wasm32"))]
pub fn double_hash_all(messages: &[Message]) -> Vec<[u8; 32]> {
    messages.iter().map(double_hash).collect()
}

/// The hash of each two neighbours.
#[cfg(not(target_arch = "wasm32"))]
pub fn hash_pairs(level: &[[u8; 32]]) -> Vec<[u8; 32]> {
    level.as_chunks().0.iter().map(|[left, right]| double_hash(&[left, right, &[]])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_lanes_agree_with_sha2() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..300).map(|_| rng.u8(..)).collect();
        let mut split = |len: usize| {
            let (front, last) = bytes[..len].split_at(rng.usize(..=len));
            let (first, middle) = front.split_at(rng.usize(..=front.len()));
            [[&bytes[..len], &[], &[]], [first, middle, last]]
        };
        let mut messages: Vec<Message> = (0..=bytes.len()).flat_map(&mut split).collect();
        rng.shuffle(&mut messages);
        for count in [0, 1, 2, 3, 4, 5, 10, messages.len()] {
            let hashes = double_hash_all(&messages[..count]);
            assert_eq!(four_lanes::double_hash_all(&messages[..count]), hashes);
            assert_eq!(four_lanes::hash_pairs(&hashes), hash_pairs(&hashes));
        }
    }
}
