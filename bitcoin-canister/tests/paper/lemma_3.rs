//! Lemma 3: after downtime, dishonest block makers get a prepared fork c confirmations less often than 3^-c.
//!
//! Each round one of 13 block makers answers the canister. The canister is deterministic, so every order of honest
//! and dishonest makers is played once, and each seed draws makers and looks up what became of its order.

use mooring_chain::Height;

use crate::mining::{Branch, Miner, rules};
use crate::victim::Victim;

const BLOCK_MAKERS: u32 = 13;
const DISHONEST: u32 = 4;
/// What the real chain grew by while the canister was down.
const MISSED_BLOCKS: usize = 4;
/// Enough for the longest fork to come in.
const ROUNDS: u32 = 8;
const SEEDS: u64 = 100_000;
const CONFIRMATIONS: [u32; 4] = [1, 2, 3, 4];

#[derive(Clone, Copy)]
struct Defences {
    upcoming_headers: bool,
    one_block_per_reply: bool,
}

const ALL: Defences = Defences { upcoming_headers: true, one_block_per_reply: true };

/// What a dishonest maker puts in its reply. It never announces a header.
#[derive(Clone, Copy, Debug)]
enum Offer {
    /// The canister then knows that it lacks blocks, and may close its API by itself.
    WholeFork,
    NextBlock,
}

/// What follows from each choice of the next block maker.
enum Outcome {
    Corrupted,
    Safe,
    Open { honest: Box<Outcome>, dishonest: Box<Outcome> },
}

struct Attack {
    c: u32,
    defences: Defences,
    offer: Offer,
    real: Branch,
    /// As long as the paper's bound allows, and so heavier than the real chain unless c is 1.
    fork: Branch,
}

impl Attack {
    fn play(c: u32, defences: Defences, offer: Offer) -> Outcome {
        let (mut rules, common) = (rules(), Branch::from_genesis(4));
        rules.one_block_above = defences.one_block_per_reply.then_some(Height::new(2));
        let real = Branch::of_hard_blocks(Miner::Honest, common.tip(), MISSED_BLOCKS);
        let fork = Branch::of_hard_blocks(Miner::Attacker, common.tip(), MISSED_BLOCKS + c as usize - 1);
        Self { c, defences, offer, real, fork }.explore(&Victim::new(rules, 144, &common), ROUNDS)
    }

    fn explore(&self, victim: &Victim, rounds: u32) -> Outcome {
        if rounds == 0 {
            return Outcome::Safe;
        }
        let after = |maker| {
            let (mut victim, mut corrupted) = (victim.copy(), false);
            let (blocks, next) = match maker {
                Miner::Attacker => match (self.offer, victim.lacks(&self.fork)) {
                    (Offer::NextBlock, lacking @ [_, ..]) => (&lacking[..1], &[][..]),
                    (_, lacking) => (lacking, &[][..]),
                },
                Miner::Honest => {
                    let (block, upcoming) = victim.lacks(&self.real).split_at_checked(1).unwrap_or_default();
                    (block, if self.defences.upcoming_headers { upcoming } else { &[] })
                }
            };
            victim.take(blocks, next, |victim| corrupted |= victim.confirms(&self.fork, self.c));
            Box::new(if corrupted { Outcome::Corrupted } else { self.explore(&victim, rounds - 1) })
        };
        Outcome::Open { honest: after(Miner::Honest), dishonest: after(Miner::Attacker) }
    }
}

impl Outcome {
    fn is_corrupted(&self, rng: &mut fastrand::Rng) -> bool {
        match self {
            Self::Corrupted => true,
            Self::Safe => false,
            Self::Open { dishonest, .. } if rng.u32(..BLOCK_MAKERS) < DISHONEST => dishonest.is_corrupted(rng),
            Self::Open { honest, .. } => honest.is_corrupted(rng),
        }
    }

    fn share_of_seeds(&self) -> f64 {
        (0..SEEDS).filter(|&seed| self.is_corrupted(&mut fastrand::Rng::with_seed(seed))).count() as f64 / SEEDS as f64
    }

    /// The orders of block makers that corrupt the canister, with `d` for a dishonest one and `h` for an honest one.
    fn winning_orders(&self, so_far: &str) -> Vec<String> {
        match self {
            Self::Corrupted => vec![so_far.to_owned()],
            Self::Safe => vec![],
            Self::Open { honest, dishonest } => {
                [dishonest.winning_orders(&format!("{so_far}d")), honest.winning_orders(&format!("{so_far}h"))].concat()
            }
        }
    }
}

fn meets_the_bound(outcome: &Outcome, c: u32, case: &str) -> bool {
    let (share, bound) = (outcome.share_of_seeds(), 3f64.powi(-(c as i32)));
    println!("{case}, c = {c}: {:.2}% of {SEEDS} seeds, against {:.2}%", 100.0 * share, 100.0 * bound);
    share < bound
}

#[test]
fn the_attack_succeeds_less_often_than_three_to_the_minus_c() {
    for c in CONFIRMATIONS {
        for offer in [Offer::WholeFork, Offer::NextBlock] {
            let outcome = Attack::play(c, ALL, offer);
            assert!(meets_the_bound(&outcome, c, &format!("{offer:?}")));
            let orders = outcome.winning_orders("");
            let is_unbroken_run = |order: &String| order.len() >= c as usize && !order.contains('h');
            assert!(matches!(&orders[..], [order] if is_unbroken_run(order)), "c = {c}, {offer:?}: {orders:?}");
        }
    }
}

#[test]
fn the_bound_is_broken_if_honest_makers_send_no_upcoming_headers() {
    for c in CONFIRMATIONS {
        let outcome = Attack::play(c, Defences { upcoming_headers: false, ..ALL }, Offer::NextBlock);
        assert!(!meets_the_bound(&outcome, c, "no upcoming headers"));
    }
}

#[test]
fn the_bound_is_broken_if_the_canister_takes_a_whole_fork_from_one_reply() {
    for c in CONFIRMATIONS {
        let outcome = Attack::play(c, Defences { one_block_per_reply: false, ..ALL }, Offer::WholeFork);
        // One confirmation takes only one block.
        assert_eq!(meets_the_bound(&outcome, c, "any number of blocks"), c == 1);
    }
}
