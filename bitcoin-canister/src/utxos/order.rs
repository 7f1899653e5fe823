use std::cmp::Ordering;

const INDEX_BITS: u32 = 20;

/// The indices of `items` in sorted order, equal items as they came.
///
/// `start` gives an item's first bytes, which must order as `compare` does wherever they differ. Sorting those as
/// integers is several times cheaper, and ties only cost what a plain sort would.
pub fn sorted_indices<T>(items: &[T], start: impl Fn(&T) -> &[u8], compare: impl Fn(&T, &T) -> Ordering) -> Vec<usize> {
    assert!(items.len() < 1 << INDEX_BITS, "a block has fewer inputs and outputs than it has bytes");
    let pack = |(index, item)| {
        let start = u64::from_be_bytes(*start(item).first_chunk().expect("at least eight bytes"));
        start >> INDEX_BITS << INDEX_BITS | index
    };
    let mut packed: Vec<u64> = (0..).zip(items).map(pack).collect();
    packed.sort_unstable();
    for ties in packed.chunk_by_mut(|a, b| (a ^ b) >> INDEX_BITS == 0).filter(|ties| ties.len() > 1) {
        ties.sort_by(|&a, &b| compare(&items[index_in(a)], &items[index_in(b)]));
    }
    packed.into_iter().map(index_in).collect()
}

fn index_in(packed: u64) -> usize {
    (packed & ((1 << INDEX_BITS) - 1)) as usize
}
