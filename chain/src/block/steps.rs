use crate::sha256::{self, Message};

/// Hashes long lists a part at a time, and pauses in between.
#[derive(Clone, Copy)]
pub struct Steps {
    len: usize,
    pause: fn(),
}

#[allow(clippy::redundant_closure, reason = "on wasm32 they have a target feature, and so are no `Fn`")]
impl Steps {
    pub const ONE: Self = Self { len: usize::MAX, pause: || {} };

    pub fn with_pauses(pause: fn()) -> Self {
        // Even, so that no pair is split.
        Self { len: 1024, pause }
    }

    pub fn double_hash_all(self, messages: &[Message]) -> Vec<[u8; 32]> {
        self.take(messages, |step| sha256::double_hash_all(step))
    }

    pub fn hash_pairs(self, level: &[[u8; 32]]) -> Vec<[u8; 32]> {
        self.take(level, |step| sha256::hash_pairs(step))
    }

    fn take<T>(self, items: &[T], hash: impl Fn(&[T]) -> Vec<[u8; 32]>) -> Vec<[u8; 32]> {
        if items.len() <= self.len {
            return hash(items);
        }
        let mut hashes = Vec::with_capacity(items.len());
        for step in items.chunks(self.len) {
            (self.pause)();
            hashes.append(&mut hash(step));
        }
        hashes
    }
}
