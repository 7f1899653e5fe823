//! Cuts an adapter's reply into pages, as the replica does.

use crate::SuccessorsResponse;
use serde_bytes::ByteBuf;

pub(crate) const PAGE_BYTES: usize = 2_000_000;

/// The pages of a reply, in the order in which they are posted and collected.
///
/// Only a lone block can be paged, so of several that are too large together, just the first goes.
pub fn paginate(mut blocks: Vec<Vec<u8>>, next: Vec<Vec<u8>>) -> Vec<SuccessorsResponse> {
    let size = |items: &[Vec<u8>]| items.iter().map(Vec::len).sum::<usize>();
    let room = PAGE_BYTES.saturating_sub(size(&next));
    let next = next.into_iter().map(ByteBuf::from).collect();
    if size(&blocks) > room {
        blocks.truncate(1);
    }
    if size(&blocks) <= room {
        return vec![SuccessorsResponse::Complete { blocks: blocks.into_iter().map(ByteBuf::from).collect(), next }];
    }
    let (start, rest) = blocks[0].split_at(room);
    let follow_ups = rest.chunks(PAGE_BYTES).map(|piece| SuccessorsResponse::FollowUp(piece.to_vec().into()));
    let remaining_follow_ups = follow_ups.len().try_into().unwrap_or(u8::MAX);
    let first = SuccessorsResponse::Partial { partial_block: start.to_vec().into(), next, remaining_follow_ups };
    [first].into_iter().chain(follow_ups).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes of blocks in each page.
    fn page_sizes(blocks: &[usize], headers: usize) -> Vec<usize> {
        let pages = paginate(blocks.iter().map(|&size| vec![7; size]).collect(), vec![vec![0; 80]; headers]);
        let size = |page: &SuccessorsResponse| match page {
            SuccessorsResponse::Complete { blocks, .. } => blocks.iter().map(|block| block.len()).sum(),
            SuccessorsResponse::Partial { partial_block, remaining_follow_ups, .. } => {
                assert_eq!(usize::from(*remaining_follow_ups), pages.len() - 1);
                partial_block.len()
            }
            SuccessorsResponse::FollowUp(piece) => piece.len(),
        };
        pages.iter().map(size).collect()
    }

    #[test]
    fn pages_hold_two_million_bytes_and_the_first_makes_room_for_the_headers() {
        assert_eq!(page_sizes(&[], 0), [0]);
        assert_eq!(page_sizes(&[1_000_000, 992_000], 100), [1_992_000]);
        assert_eq!(page_sizes(&[1_992_001], 100), [1_992_000, 1]);
        assert_eq!(page_sizes(&[3_999_999], 100), [1_992_000, 2_000_000, 7_999]);
        assert_eq!(page_sizes(&[1_500_000, 1_500_000], 0), [1_500_000]);
    }
}
