use super::Steps;

/// The outcome of hashing leaves into Bitcoin's merkle tree.
pub struct Tree {
    pub root: [u8; 32],
    /// Two siblings are equal, so a shorter list of leaves may have the same root.
    pub mutated: bool,
}

impl Tree {
    /// There must be at least one leaf.
    pub fn over(leaves: &[[u8; 32]], steps: Steps) -> Self {
        let mut level = leaves.to_vec();
        let mut mutated = false;
        while level.len() > 1 {
            mutated |= level.as_chunks().0.iter().any(|[left, right]| left[0] == right[0] && left == right);
            if level.len() % 2 == 1 {
                level.push(level[level.len() - 1]);
            }
            level = steps.hash_pairs(&level);
        }
        Self { root: level[0], mutated }
    }
}
