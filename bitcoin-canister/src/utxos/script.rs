use crate::table::copy;

const NO_ADDRESS: u8 = 0;
const P2PKH: u8 = 1;
const P2SH: u8 = 2;
const P2WPKH: u8 = 3;
const P2WSH: u8 = 4;
const P2TR: u8 = 5;
/// Followed by the whole script.
const OTHER_WITNESS: u8 = 6;

const MAX_BYTES: usize = 43;

/// The script of an address without its fixed opcodes: a byte for the kind, then the hash or key.
///
/// All scripts that have no address share one key of one byte, so a large script costs the store nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScriptKey {
    bytes: [u8; MAX_BYTES],
    len: u8,
}

impl ScriptKey {
    pub const NO_ADDRESS: Self = Self { bytes: [NO_ADDRESS; MAX_BYTES], len: 1 };

    #[inline]
    pub fn of(script: &[u8]) -> Self {
        let (kind, payload) = match script {
            [0, 20, hash @ ..] if hash.len() == 20 => (P2WPKH, hash),
            [0x51, 32, key @ ..] if key.len() == 32 => (P2TR, key),
            [0x76, 0xa9, 20, hash @ .., 0x88, 0xac] if hash.len() == 20 => (P2PKH, hash),
            [0xa9, 20, hash @ .., 0x87] if hash.len() == 20 => (P2SH, hash),
            [0, 32, hash @ ..] if hash.len() == 32 => (P2WSH, hash),
            [0x51..=0x60, len @ 2..=40, program @ ..] if program.len() == usize::from(*len) => (OTHER_WITNESS, script),
            _ => return Self::NO_ADDRESS,
        };
        let mut key = Self { bytes: [0; MAX_BYTES], len: 1 + payload.len() as u8 };
        key.bytes[0] = kind;
        copy(&mut key.bytes[1..], payload);
        key
    }

    /// Reads a key from the start of stored bytes, and returns the rest as well.
    #[inline]
    pub fn split_from(stored: &[u8]) -> (Self, &[u8]) {
        let len = match stored[0] {
            NO_ADDRESS => 1,
            P2PKH | P2SH | P2WPKH => 21,
            P2WSH | P2TR => 33,
            _ => 3 + stored[2],
        };
        let (bytes, rest) = stored.split_at(len.into());
        let mut key = Self { bytes: [0; MAX_BYTES], len };
        copy(&mut key.bytes, bytes);
        (key, rest)
    }

    #[inline]
    pub fn has_address(&self) -> bool {
        self.bytes[0] != NO_ADDRESS
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    /// The key followed by zeros, which orders like the key.
    #[inline]
    pub fn padded(&self) -> &[u8; MAX_BYTES] {
        &self.bytes
    }
}
