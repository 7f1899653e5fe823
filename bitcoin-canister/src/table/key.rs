use std::cmp::Ordering;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::bytes::{compare, copy};

pub const MAX_GROUP_BYTES: usize = 44;
pub const MAX_MEMBER_BYTES: usize = 42;

/// The key of an entry. Keys order by group, then by member. Neighbours in one group store it once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key<'a> {
    pub group: &'a [u8],
    pub member: &'a [u8],
}

impl Ord for Key<'_> {
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        match compare(self.group, other.group) {
            Ordering::Equal => compare(self.member, other.member),
            unequal => unequal,
        }
    }
}

impl PartialOrd for Key<'_> {
    #[inline(always)]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A key in a fixed number of bytes: the two lengths, then the group and the member, each padded with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnedKey(pub [u8; Self::BYTES]);

impl OwnedKey {
    pub const BYTES: usize = 2 + MAX_GROUP_BYTES + MAX_MEMBER_BYTES;

    #[inline(always)]
    pub fn key(&self) -> Key<'_> {
        let (group, member) = self.0[2..].split_at(MAX_GROUP_BYTES);
        Key { group: &group[..self.0[0].into()], member: &member[..self.0[1].into()] }
    }
}

impl Default for OwnedKey {
    fn default() -> Self {
        Self([0; Self::BYTES])
    }
}

impl From<Key<'_>> for OwnedKey {
    fn from(key: Key) -> Self {
        let mut bytes = [0; Self::BYTES];
        (bytes[0], bytes[1]) = (key.group.len() as u8, key.member.len() as u8);
        let (group, member) = bytes[2..].split_at_mut(MAX_GROUP_BYTES);
        copy(group, key.group);
        copy(member, key.member);
        Self(bytes)
    }
}

impl Serialize for OwnedKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Key { group, member } = self.key();
        (serde_bytes::Bytes::new(group), serde_bytes::Bytes::new(member)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for OwnedKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (group, member): (&[u8], &[u8]) = Deserialize::deserialize(deserializer)?;
        let fits = group.len() <= MAX_GROUP_BYTES && member.len() <= MAX_MEMBER_BYTES;
        fits.then(|| Key { group, member }.into()).ok_or_else(|| D::Error::custom("a key is too long"))
    }
}
