//! Double SHA-256 of many messages.
//!
//! The `sha2` crate hashes one message at a time. In a canister, four at a time with SIMD take under half the
//! instructions (`docs/performance.md`); on x86, two at a time take about half as long (`docs/adapter.md`).

#[cfg(any(target_arch = "wasm32", target_arch = "x86_64", test))]
mod constants;
#[cfg(any(target_arch = "wasm32", test))]
mod four_lanes;
#[cfg(any(target_arch = "wasm32", target_arch = "x86_64", test))]
mod lane;
#[cfg(target_arch = "x86_64")]
mod sha_ni;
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
    #[cfg(target_arch = "x86_64")]
    if sha_ni::is_available() {
        // SAFETY: the processor has the instructions.
        return unsafe { sha_ni::double_hash_all(messages) };
    }
    messages.iter().map(double_hash).collect()
}

/// The hash of each two neighbours.
#[cfg(not(target_arch = "wasm32"))]
pub fn hash_pairs(level: &[[u8; 32]]) -> Vec<[u8; 32]> {
    #[cfg(target_arch = "x86_64")]
    if sha_ni::is_available() {
        // SAFETY: the processor has the instructions.
        return unsafe { sha_ni::hash_pairs(level) };
    }
    level.as_chunks().0.iter().map(|[left, right]| double_hash(&[left, right, &[]])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashing_side_by_side_agrees_with_sha2() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..300).map(|_| rng.u8(..)).collect();
        let mut split = |len: usize| {
            let (front, last) = bytes[..len].split_at(rng.usize(..=len));
            let (first, middle) = front.split_at(rng.usize(..=front.len()));
            [[&bytes[..len], &[], &[]], [first, middle, last]]
        };
        let mut messages: Vec<Message> = (0..=bytes.len()).flat_map(&mut split).collect();
        rng.shuffle(&mut messages);
        for count in [0, 1, 2, 3, 4, 5, 6, 10, messages.len()] {
            let hashes: Vec<_> = messages[..count].iter().map(double_hash).collect();
            assert_eq!(double_hash_all(&messages[..count]), hashes);
            assert_eq!(four_lanes::double_hash_all(&messages[..count]), hashes);

            let pairs = hashes.as_chunks().0.iter();
            let parents: Vec<_> = pairs.map(|[left, right]| double_hash(&[left, right, &[]])).collect();
            assert_eq!(hash_pairs(&hashes), parents);
            assert_eq!(four_lanes::hash_pairs(&hashes), parents);
        }
    }
}
