//! Holds the tree and δ-stability to a naive transcription of the paper's definitions.

use crate::mining::mine;
use bitcoin::{CompactTarget, Network};
use mooring_chain::{BlockTree, ConfirmationStability, NodeId, Params, Tip, WorkStability};
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

/// A block of the naive tree. Blocks are named by their position.
#[derive(Debug)]
struct Block {
    parent: Option<usize>,
    tip: Tip,
    held: bool,
}

struct Naive(Vec<Block>);

type Cost = fn(&Block) -> i128;
const COUNT: Cost = |_| 1;
const WORK: Cost = |block| block.tip.work().to_u128() as i128;

impl Naive {
    fn successors(&self, b: usize) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(move |&other| self.0[other].parent == Some(b))
    }

    fn height(&self, b: usize) -> u32 {
        self.0[b].parent.map_or(0, |parent| 1 + self.height(parent))
    }

    fn descends_from(&self, b: usize, ancestor: usize) -> bool {
        b == ancestor || self.0[b].parent.is_some_and(|parent| self.descends_from(parent, ancestor))
    }

    /// d(b) = c(b) + the greatest d(b') of a successor b'.
    fn depth(&self, b: usize, cost: Cost, held_only: bool) -> i128 {
        if held_only && !self.0[b].held {
            return 0;
        }
        cost(&self.0[b]) + self.successors(b).map(|next| self.depth(next, cost, held_only)).max().unwrap_or(0)
    }

    /// d(b) ≥ δ, and d(b) − d(b') ≥ δ for every other b' at the same height.
    fn is_stable(&self, b: usize, delta: i128, cost: Cost) -> bool {
        let depth = self.depth(b, cost, true);
        let mut rivals = (0..self.0.len()).filter(|&other| other != b && self.height(other) == self.height(b));
        depth >= delta && rivals.all(|rival| depth - self.depth(rival, cost, false) >= delta)
    }

    fn tree(&self) -> (BlockTree<usize>, Vec<NodeId>) {
        let mut tree = BlockTree::new(&self.0[0].tip, 0);
        let mut ids = vec![tree.root()];
        for (b, block) in self.0.iter().enumerate().skip(1) {
            ids.push(tree.insert(ids[block.parent.unwrap()], &block.tip, b));
        }
        (tree, ids)
    }
}

/// Grows a tree whose blocks have a work of 2 or 8, some of them only announced.
fn grow(steps: &[(Index, bool, bool, u8)]) -> Naive {
    let mut params = Params::of(Network::Regtest);
    params.genesis.bits = CompactTarget::from_consensus(0x201f_ffff);
    let mut blocks = vec![Block { parent: None, tip: Tip::genesis(&params), held: true }];
    for (salt, (anywhere, on_newest, easy, announced)) in (0..).zip(steps) {
        let parent = if *on_newest { blocks.len() - 1 } else { anywhere.index(blocks.len()) };
        let tip = mine(&blocks[parent].tip, if *easy { 1300 } else { 600 }, salt, &params);
        blocks.push(Block { parent: Some(parent), tip, held: blocks[parent].held && *announced > 20 });
    }
    Naive(blocks)
}

fn steps() -> impl Strategy<Value = Vec<(Index, bool, bool, u8)>> {
    prop::collection::vec(any::<(Index, bool, bool, u8)>(), 0..24)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn confirmations_are_the_largest_delta_at_which_a_block_is_stable(steps in steps()) {
        let naive = grow(&steps);
        let (tree, ids) = naive.tree();
        let stability = ConfirmationStability::measure(&tree, |&b| naive.0[b].held);
        for (b, &id) in ids.iter().enumerate() {
            let confirmations = stability.confirmations(id).into();
            prop_assert!(naive.is_stable(b, confirmations, COUNT) && !naive.is_stable(b, confirmations + 1, COUNT));
        }
    }

    #[test]
    fn stability_by_work_is_relative_to_a_reference_block(steps in steps(), reference: Index, delta in 1..6u32) {
        let naive = grow(&steps);
        let (tree, ids) = naive.tree();
        let reference = reference.get(&naive.0);
        let stability = WorkStability::measure(&tree, |&b| naive.0[b].held);
        for (b, &id) in ids.iter().enumerate() {
            let expected = naive.is_stable(b, i128::from(delta) * WORK(reference), WORK);
            prop_assert_eq!(stability.is_stable(id, delta, reference.tip.work()), expected);
        }
    }

    #[test]
    fn the_best_tip_is_the_first_whose_chain_has_the_depth_of_the_tree(steps in steps()) {
        let naive = grow(&steps);
        let (tree, _) = naive.tree();
        let blocks = || 0..naive.0.len();
        let chain_work = |b| blocks().filter(|&a| naive.descends_from(b, a)).map(|a| WORK(&naive.0[a])).sum::<i128>();
        let expected = blocks().find(|&b| naive.0[b].held && chain_work(b) == naive.depth(0, WORK, true));
        prop_assert_eq!(Some(tree[tree.best_tip(|&b| naive.0[b].held)].data), expected);
    }

    #[test]
    fn breadth_first_visits_each_descendant_once_and_lowest_first(steps in steps(), from: Index) {
        let naive = grow(&steps);
        let (tree, ids) = naive.tree();
        let from = from.index(ids.len());
        let mut visited: Vec<_> = tree.breadth_first(ids[from]).map(|id| tree[id].data).collect();
        prop_assert!(visited.is_sorted_by_key(|&b| naive.height(b)));
        visited.sort();
        prop_assert_eq!(visited, (0..ids.len()).filter(|&b| naive.descends_from(b, from)).collect::<Vec<_>>());
    }

    #[test]
    fn pruning_keeps_the_right_blocks_with_their_links_and_order(steps in steps(), root: Index, cut: Index) {
        let naive = grow(&steps);
        let (mut tree, ids) = naive.tree();
        let (root, cut) = (root.index(ids.len()), cut.index(ids.len()));
        let removed = tree.reroot(ids[root]).len() + tree.retain(|_, node| node.data != cut).len();
        let is_cut = |b| cut != root && naive.descends_from(cut, root) && naive.descends_from(b, cut);
        let kept: Vec<_> = (0..ids.len()).filter(|&b| naive.descends_from(b, root) && !is_cut(b)).collect();
        prop_assert_eq!(&tree.ids().map(|id| tree[id].data).collect::<Vec<_>>(), &kept);
        prop_assert_eq!(removed + kept.len(), ids.len());
        for (b, block) in naive.0.iter().enumerate() {
            let found = tree.find(&block.tip.hash());
            prop_assert_eq!(found.is_some(), kept.contains(&b));
            if let Some(id) = found {
                prop_assert_eq!(tree.work(id), block.tip.work());
                let children: Vec<_> = tree.children(id).map(|child| tree[child].data).collect();
                prop_assert_eq!(children, naive.successors(b).filter(|b| kept.contains(b)).collect::<Vec<_>>());
            }
        }
    }
}

#[test]
fn a_block_six_deep_with_a_rival_four_deep_has_two_confirmations() {
    let params = Params::of(Network::Regtest);
    let mut tree = BlockTree::new(&Tip::genesis(&params), ());
    let [ours, rival] = [6, 4].map(|length| {
        let mut end = (tree.root(), Tip::genesis(&params));
        for _ in 0..length {
            let tip = mine(&end.1, 600, length, &params);
            end = (tree.insert(end.0, &tip, ()), tip);
        }
        tree.children(tree.root()).last().unwrap()
    });
    let stability = ConfirmationStability::measure(&tree, |()| true);
    assert_eq!([ours, rival].map(|id| stability.confirmations(id)), [2, -2]);
}
