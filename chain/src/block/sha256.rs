//! Double SHA-256 of many messages.

use sha2::{Digest, Sha256};

/// Bytes to hash, in up to three pieces.
pub type Message<'a> = [&'a [u8]; 3];

pub fn double_hash(message: &Message) -> [u8; 32] {
    let first = message.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
    Sha256::digest(first).into()
}

pub fn double_hash_all(messages: &[Message]) -> Vec<[u8; 32]> {
    messages.iter().map(double_hash).collect()
}

/// Replaces each two neighbours with their hash.
pub fn hash_pairs(level: &mut Vec<[u8; 32]>) {
    let pairs = level.len() / 2;
    for pair in 0..pairs {
        level[pair] = double_hash(&[&level[2 * pair], &level[2 * pair + 1], &[]]);
    }
    level.truncate(pairs);
}
