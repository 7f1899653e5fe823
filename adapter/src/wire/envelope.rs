//! The 24 bytes in front of every message.

use super::{Message, WireError, message};
use bitcoin::{
    Network, consensus,
    hashes::{Hash, sha256d},
    p2p::message::{NetworkMessage, RawNetworkMessage},
};
use bytes::Bytes;

/// What a peer says it is about to send.
#[derive(Clone, Debug)]
pub struct Envelope {
    command: String,
    length: usize,
    checksum: [u8; 4],
}

impl Envelope {
    pub const BYTES: usize = 24;

    /// Checks the magic and the length, before anything is allocated for the payload.
    pub fn parse(bytes: &[u8; Self::BYTES], network: Network) -> Result<Self, WireError> {
        let word = |at: usize| [bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]];
        if word(0) != network.magic().to_bytes() {
            return Err(WireError::of_magic(word(0)));
        }
        let command = String::from_utf8_lossy(&bytes[4..16]).trim_end_matches('\0').to_owned();
        let (length, limit) = (u32::from_le_bytes(word(16)) as usize, message::max_length(&command));
        if length > limit {
            return Err(WireError::TooLong { command, length, limit });
        }
        Ok(Self { command, length, checksum: word(20) })
    }

    pub fn payload_length(&self) -> usize {
        self.length
    }

    /// Whether opening it takes long enough to hold other peers up.
    pub fn is_heavy(&self) -> bool {
        self.length > 256 << 10
    }

    pub fn open(self, payload: Bytes) -> Result<Message, WireError> {
        self.open_with_pauses(payload, || {})
    }

    /// Calls `pause` now and then while a block is checked.
    pub fn open_with_pauses(self, payload: Bytes, pause: fn()) -> Result<Message, WireError> {
        let check = || {
            if checksum(&payload) == self.checksum {
                Ok(())
            } else {
                Err(WireError::WrongChecksum(self.command.clone()))
            }
        };
        let decode = || Message::decode(&self.command, payload.clone(), pause);
        if self.command == "block" {
            // A block's own commitments cover its bytes, so one that passes need not be hashed again for the checksum.
            decode().or_else(|error| check().and(Err(error)))
        } else {
            check().and_then(|()| decode())
        }
    }
}

/// The bytes that send `message`.
pub fn frame(network: Network, message: NetworkMessage) -> Bytes {
    consensus::serialize(&RawNetworkMessage::new(network.magic(), message)).into()
}

/// The bytes that send a payload that is already encoded.
pub fn frame_payload(network: Network, command: &[u8; 12], payload: &[u8]) -> Bytes {
    let length = (payload.len() as u32).to_le_bytes();
    [&network.magic().to_bytes()[..], command, &length, &checksum(payload), payload].concat().into()
}

fn checksum(payload: &[u8]) -> [u8; 4] {
    let [a, b, c, d, ..] = sha256d::Hash::hash(payload).to_byte_array();
    [a, b, c, d]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_that_is_damaged_on_its_way_is_blamed_on_the_checksum() {
        let block = bitcoin::constants::genesis_block(Network::Regtest);
        let sound = frame(Network::Regtest, NetworkMessage::Block(block));
        let envelope = Envelope::parse(sound.first_chunk().unwrap(), Network::Regtest).unwrap();
        let payload = sound.slice(Envelope::BYTES..);
        assert!(matches!(envelope.clone().open(payload.clone()), Ok(Message::Block(_))));
        // Damage to the rest of the header gives a block that nobody asked for.
        for at in (36..68).chain(80..payload.len()) {
            let mut damaged = payload.to_vec();
            damaged[at] ^= 1;
            assert!(matches!(envelope.clone().open(damaged.into()), Err(WireError::WrongChecksum(_))), "byte {at}");
        }
    }
}
