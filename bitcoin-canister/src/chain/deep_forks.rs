use bitcoin::BlockHash;
use mooring_chain::Tip;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_bytes::ByteBuf;

const MAX_TIPS: usize = 16;
const MAX_PASSED: usize = 100;

/// Branches that leave the chain below the anchor. The canister cannot switch to one. It follows their headers only to
/// learn when it is on the wrong chain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DeepForks {
    tips: Vec<StoredTip>,
    /// The blocks that were tips most recently, oldest first, since a branch may fork again.
    passed: Vec<StoredTip>,
}

impl DeepForks {
    pub fn find(&self, hash: &BlockHash) -> Option<Tip> {
        self.tips.iter().chain(&self.passed).map(|stored| &stored.0).find(|tip| tip.hash() == *hash).copied()
    }

    pub fn heaviest(&self) -> Option<&Tip> {
        self.tips.iter().map(|stored| &stored.0).max_by_key(|tip| tip.chain_work())
    }

    /// Follows a new `tip` in place of its parent. It always gets a place, since its successors may be next.
    pub fn follow(&mut self, tip: Tip, parent: BlockHash) {
        let lightest = || (0..self.tips.len()).min_by_key(|&index| self.tips[index].0.chain_work());
        let parent = self.tips.iter().position(|other| other.0.hash() == parent);
        if let Some(index) = parent.or_else(|| lightest().filter(|_| self.tips.len() == MAX_TIPS)) {
            self.passed.push(self.tips.remove(index));
            self.passed.drain(..self.passed.len().saturating_sub(MAX_PASSED));
        }
        self.tips.retain(|other| other.0.hash() != tip.hash());
        self.tips.push(StoredTip(tip));
    }
}

/// A tip that serde can store.
#[derive(Clone, Debug)]
pub struct StoredTip(pub Tip);

impl Serialize for StoredTip {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0.to_bytes())
    }
}

impl<'de> Deserialize<'de> for StoredTip {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = ByteBuf::deserialize(deserializer)?;
        bytes[..].try_into().map(Tip::from_bytes).map(Self).map_err(D::Error::custom)
    }
}
