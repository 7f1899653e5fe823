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
    /// The header with this consensus encoding.
    pub fn from_bytes(bytes: &[u8; Header::SIZE]) -> Self {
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
        Self { header, hash: BlockHash::hash(bytes) }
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
        for _ in 0..100 {
            let bytes = std::array::from_fn(|_| rng.u8(..));
            let (ours, theirs) = (HashedHeader::from_bytes(&bytes), bitcoin::consensus::deserialize(&bytes).unwrap());
            assert_eq!((*ours, ours.hash()), (theirs, Header::block_hash(&theirs)));
        }
    }
}
