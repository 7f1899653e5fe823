use crate::sha256::{self, Message};
use bitcoin::{
    BlockHash, CompactTarget, TxMerkleNode,
    block::{Header, Version},
    hashes::Hash,
};
use std::ops;

/// A header with its hash, so that it is hashed once, and need not be where it is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashedHeader {
    header: Header,
    hash: BlockHash,
}

impl HashedHeader {
    /// The headers with these consensus encodings. Hashing many at once is faster.
    pub fn decode_all(encodings: &[&[u8; Header::SIZE]]) -> Vec<Self> {
        let messages: Vec<Message> = encodings.iter().map(|bytes| [&bytes[..], &[], &[]]).collect();
        encodings.iter().zip(sha256::double_hash_all(&messages)).map(|(bytes, hash)| Self::new(bytes, hash)).collect()
    }

    fn new(bytes: &[u8; Header::SIZE], hash: [u8; 32]) -> Self {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let digest = |index: usize| bytes[4..].as_chunks().0[index];
        let header = Header {
            version: Version::from_consensus(word(0).cast_signed()),
            prev_blockhash: BlockHash::from_byte_array(digest(0)),
            merkle_root: TxMerkleNode::from_byte_array(digest(1)),
            time: word(17),
            bits: CompactTarget::from_consensus(word(18)),
            nonce: word(19),
        };
        Self { header, hash: BlockHash::from_byte_array(hash) }
    }

    /// The block's hash.
    pub fn hash(&self) -> BlockHash {
        self.hash
    }
}

impl ops::Deref for HashedHeader {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.header
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_read_as_the_bitcoin_crate_reads_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        let encodings: Vec<[u8; Header::SIZE]> = (0..101).map(|_| std::array::from_fn(|_| rng.u8(..))).collect();
        let ours = HashedHeader::decode_all(&encodings.iter().collect::<Vec<_>>());
        let theirs = encodings.iter().map(|bytes| bitcoin::consensus::deserialize::<Header>(bytes).unwrap());
        assert!(ours.iter().map(|ours| (**ours, ours.hash())).eq(theirs.map(|theirs| (theirs, theirs.block_hash()))));
    }
}
