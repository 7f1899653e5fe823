//! Lemma 2: a fork that is lighter than the real chain, or less than c blocks longer, never shows c confirmations.

use crate::mining::Difficulty::{Easy, Hard};
use crate::mining::{Branch, Miner, rules};
use crate::victim::Victim;

const MOST_CONFIRMATIONS: u32 = 6;
const RACES_PER_CONFIRMATIONS: u64 = 20;
const MOVES: usize = 40;
/// Small enough for the anchor to move in a race. An attacker that leads by this many hard blocks owns the canister.
const DELTA: u32 = 12;

/// The real chain and a fork, from a common block that is above the anchor.
struct Race {
    victim: Victim,
    real: Branch,
    fork: Branch,
}

impl Race {
    fn new() -> Self {
        let common = Branch::from_genesis(DELTA as usize + 2);
        let branch = |miner| Branch::new(miner, common.tip());
        Self {
            victim: Victim::new(rules(), DELTA, &common),
            real: branch(Miner::Honest),
            fork: branch(Miner::Attacker),
        }
    }

    fn fork_is_lighter(&self) -> bool {
        self.fork.tip().chain_work() < self.real.tip().chain_work()
    }

    fn fork_is_longer_by(&self, blocks: u32) -> bool {
        self.fork.blocks.len() >= self.real.blocks.len() + blocks as usize
    }

    /// The paper's bound on the attacker's hash rate.
    fn is_within_bound(&self, c: u32) -> bool {
        self.fork_is_lighter() || !self.fork_is_longer_by(c)
    }

    /// Delivers what the canister lacks of a branch: up to `blocks` as blocks, and the rest as headers.
    fn deliver(&mut self, miner: Miner, blocks: usize, c: u32, case: &str) {
        let lacking = self.victim.lacks(if matches!(miner, Miner::Honest) { &self.real } else { &self.fork });
        let (blocks, next) = lacking.split_at(blocks.min(lacking.len()));
        self.victim.take(blocks, next, |victim| assert!(!victim.confirms(&self.fork, c), "c = {c}, {case}"));
    }
}

#[test]
fn a_heavier_fork_shows_c_confirmations_only_once_it_is_c_blocks_longer() {
    for c in 1..=MOST_CONFIRMATIONS {
        let mut race = Race::new();
        [Hard, Hard, Hard, Hard, Hard, Hard, Easy].into_iter().for_each(|difficulty| race.real.mine(difficulty));
        race.deliver(Miner::Honest, usize::MAX, c, "the real chain");
        while !race.fork_is_longer_by(c - 1) {
            race.fork.mine(Hard);
        }
        race.deliver(Miner::Attacker, usize::MAX, c, "at the bound");
        assert!(race.victim.follows(&race.fork));

        race.fork.mine(Hard);
        race.victim.take(race.victim.lacks(&race.fork), &[], |_| ());
        assert!(race.victim.confirms(&race.fork, c), "c = {c}, one block past the bound");
    }
}

#[test]
fn a_longer_but_lighter_fork_shows_no_confirmation_even_if_the_real_blocks_are_only_announced() {
    for real_blocks_held in 0..=2 {
        let mut race = Race::new();
        (0..2).for_each(|_| race.real.mine(Hard));
        (0..7).for_each(|_| race.fork.mine(Easy));
        assert!(race.fork_is_lighter());
        let case = format!("{real_blocks_held} real blocks held");
        race.deliver(Miner::Honest, real_blocks_held, 1, &case);
        race.deliver(Miner::Attacker, usize::MAX, 1, &case);
        race.deliver(Miner::Honest, usize::MAX, 1, &case);
        assert!(race.victim.follows(&race.real));
    }
}

/// The attacker mines whenever the bound lets it, and shows, announces or withholds its blocks as it likes. The canister
/// hears of each real block at once, but may get it later.
#[test]
fn no_race_within_the_bound_shows_c_confirmations() {
    for c in 1..=MOST_CONFIRMATIONS {
        let (mut led, mut longer_but_lighter) = (0, 0);
        for seed in 0..RACES_PER_CONFIRMATIONS {
            let (mut rng, mut race) = (fastrand::Rng::with_seed(seed << 8 | u64::from(c)), Race::new());
            let (fork_easy_percent, case) = ([0, 50, 100][seed as usize % 3], format!("seed {seed}"));
            for _ in 0..MOVES {
                if rng.u8(..3) == 0 {
                    race.real.mine(if rng.u8(..5) == 0 { Easy } else { Hard });
                    race.deliver(Miner::Honest, rng.usize(..4), c, &case);
                } else {
                    race.fork.mine(if rng.u8(..100) < fork_easy_percent { Easy } else { Hard });
                    if !race.is_within_bound(c) {
                        race.fork.blocks.pop();
                    }
                    if rng.u8(..4) > 0 {
                        race.deliver(Miner::Attacker, rng.usize(..6), c, &case);
                    }
                }
                if rng.u8(..20) == 0 {
                    race.victim = race.victim.copy();
                }
                let is_delivered = race.victim.lacks(&race.fork).is_empty();
                led += u32::from(!race.fork.blocks.is_empty() && race.victim.follows(&race.fork));
                longer_but_lighter += u32::from(is_delivered && race.fork_is_longer_by(c));
            }
        }
        println!("c = {c}: the fork was the best chain after {led} moves, and c longer after {longer_but_lighter}");
        assert!(led > 0 && longer_but_lighter > 0, "the races must reach both cases of the lemma");
    }
}
