use bitcoin::BlockHash;
use mooring_chain::Tip;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_bytes::ByteBuf;

const MAX_FOLLOWED: usize = 16;

/// The tips of branches that leave the chain below the anchor. The canister cannot switch to one. It follows their
/// headers only to learn when it is on the wrong chain.
#[derive(Clone, Debug, Default)]
pub struct DeepForks(Vec<Tip>);

impl DeepForks {
    pub fn find(&self, hash: &BlockHash) -> Option<Tip> {
        self.0.iter().find(|tip| tip.hash() == *hash).copied()
    }

    pub fn heaviest(&self) -> Option<&Tip> {
        self.0.iter().max_by_key(|tip| tip.chain_work())
    }

    /// Follows `tip` in place of `parent`. The newcomer always gets a place, since its successors may be next.
    pub fn follow(&mut self, tip: Tip, parent: Option<BlockHash>) {
        self.0.retain(|other| other.hash() != tip.hash() && Some(other.hash()) != parent);
        if self.0.len() == MAX_FOLLOWED {
            self.0.sort_by_key(Tip::chain_work);
            self.0.remove(0);
        }
        self.0.push(tip);
    }
}

impl Serialize for DeepForks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(|tip| ByteBuf::from(tip.to_bytes())))
    }
}

impl<'de> Deserialize<'de> for DeepForks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let tips =
            Vec::<&[u8]>::deserialize(deserializer)?.into_iter().map(|bytes| bytes.try_into().map(Tip::from_bytes));
        tips.collect::<Result<_, _>>().map(Self).map_err(D::Error::custom)
    }
}
