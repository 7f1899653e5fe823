//! A seeded walk of payments, reorganisations, upgrades and traps, after each step of which the canister must agree
//! with `bitcoind`. `MOORING_STEPS` and `MOORING_SEED` choose a longer or another walk.

mod compare;
mod payments;
mod scripts;
mod tree;

use bitcoin::{Address, Amount, TxOut};
use fastrand::Rng;
use ic_btc_interface::{CanisterArg, Fees, InitConfig, SetConfigRequest};
use mooring_devnet::{Bitcoind, Devnet, Error, Module};
use std::collections::BTreeMap;

use super::{assert_rejected, metric, mining, module, starved};
use payments::Payments;
use scripts::Scripts;
use tree::{BlockId, Tree};

const DELTA: u32 = 6;
const SHORT_WALK: u64 = 100;
/// Enough for the first rewards to mature.
const FIRST_BLOCKS: u32 = 110;
const FIRST_REWARDS: u32 = 10;

/// Each turn of the walk takes these steps in another order, so that a short walk has them all.
const TURN: [(Step, usize); 8] = [
    (Step::Extend, 74),
    (Step::Burst, 1),
    (Step::Reorganise, 9),
    (Step::ReorganiseDeepest, 2),
    (Step::ToAndFro, 8),
    (Step::Upgrade, 2),
    (Step::Trap, 2),
    (Step::SourceTraps, 2),
];

#[derive(Clone, Copy, Debug)]
enum Step {
    Extend,
    Burst,
    Reorganise,
    ReorganiseDeepest,
    /// Goes back to an abandoned branch, or else makes one.
    ToAndFro,
    Upgrade,
    Trap,
    SourceTraps,
}

#[test]
fn the_canister_agrees_with_bitcoind_after_every_step() -> Result<(), Error> {
    let (seed, steps) = (variable("MOORING_SEED", 1), variable("MOORING_STEPS", SHORT_WALK));
    let (mut run, mut turn) = (Run::start(seed)?, vec![]);
    for number in 1..=steps {
        if turn.is_empty() {
            turn.extend(TURN.iter().flat_map(|&(step, times)| std::iter::repeat_n(step, times)));
            run.rng.shuffle(&mut turn);
        }
        let step = turn.pop().unwrap();
        println!("seed {seed}, step {number}: {step:?} at height {}", run.tree.height());
        run.take(step)?;
        run.devnet.sync()?;
        run.compare()?;
    }
    println!("{steps} steps agree, up to height {}: {:#?}", run.tree.height(), run.tally.0);
    Ok(())
}

fn variable(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"));
    std::env::var(name).map_or(default, parse)
}

/// What a walk has met.
#[derive(Default)]
struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    fn count(&mut self, event: &'static str) {
        *self.0.entry(event).or_default() += 1;
    }
}

struct Run {
    devnet: Devnet,
    module: Module,
    rng: Rng,
    scripts: Scripts,
    addresses: Vec<Address>,
    tree: Tree,
    /// By block, as the node reports them.
    fee_rates: Vec<Vec<u64>>,
    tally: Tally,
}

impl Run {
    fn start(seed: u64) -> Result<Self, Error> {
        let (node, scripts, mut tree) = (Bitcoind::regtest()?, Scripts::new(), Tree::new());
        let mut payees = scripts.spendable().take(FIRST_REWARDS as usize).cloned();
        for _ in 0..FIRST_BLOCKS {
            let reward = match payees.next() {
                Some(script_pubkey) => TxOut { value: Amount::from_int_btc(50), script_pubkey },
                None => TxOut { value: Amount::ZERO, script_pubkey: scripts.unspendable[0].clone() },
            };
            node.submit_block(&tree.mine(tree.tip(), reward, vec![]).1)?;
        }
        drop(payees);
        Ok(Self {
            devnet: Devnet::builder().node(node).stability_threshold(DELTA).fees(Fees::default()).start()?,
            module: module()?,
            rng: Rng::with_seed(seed),
            addresses: scripts.addresses(),
            scripts,
            fee_rates: vec![vec![]; tree.nodes.len()],
            tree,
            tally: Tally::default(),
        })
    }

    fn take(&mut self, step: Step) -> Result<(), Error> {
        match step {
            Step::Extend => self.extend(),
            Step::Burst => self.overtake_from(self.tree.tip(), true),
            Step::Reorganise => {
                let depth = self.rng.u32(1..DELTA - 1).min(self.rng.u32(1..DELTA - 1));
                self.reorganise(depth)
            }
            Step::ReorganiseDeepest => self.reorganise(DELTA - 1),
            Step::ToAndFro => match self.rng.choice(self.tree.abandoned_tips(DELTA - 1)) {
                Some(tip) => {
                    self.tally.count("returns to an abandoned branch");
                    self.overtake_from(tip, false)
                }
                None => self.reorganise(1),
            },
            Step::Upgrade => self.upgrade(),
            Step::Trap => self.trap(),
            Step::SourceTraps => self.trap_the_source(),
        }
    }

    fn extend(&mut self) -> Result<(), Error> {
        let blocks = if self.rng.u8(..15) == 0 { self.rng.u32(2..=DELTA) } else { 1 };
        (0..blocks).try_for_each(|_| self.overtake_from(self.tree.tip(), false))
    }

    fn reorganise(&mut self, depth: u32) -> Result<(), Error> {
        self.overtake_from(self.tree.best[(self.tree.height() - depth) as usize], false)
    }

    /// Mines on `parent` until its branch is the longest. Half of the payments that this undoes are mined again.
    fn overtake_from(&mut self, mut parent: BlockId, with_burst: bool) -> Result<(), Error> {
        let (goal, depth) = (self.tree.height() + 1, self.tree.reorg_depth(parent));
        if depth > 0 {
            self.tally.count("reorganisations");
        }
        if depth == DELTA - 1 {
            self.tally.count("reorganisations δ − 1 deep");
        }
        let losers = &self.tree.best[(goal - depth) as usize..];
        let undone: Vec<_> = losers.iter().flat_map(|&id| self.tree.nodes[id].payments.clone()).collect();
        while self.tree.height() < goal {
            let (height, ledger) = (self.tree.nodes[parent].height + 1, self.tree.nodes[parent].ledger.clone());
            let (rng, scripts, tally) = (&mut self.rng, &self.scripts, &mut self.tally);
            let mut block = Payments { rng, scripts, tally, height, ledger, made: vec![] };
            for tx in &undone {
                if block.rng.bool() {
                    block.repeat(tx);
                }
            }
            (0..block.rng.u8(..3)).for_each(|_| block.pay());
            if with_burst {
                block.burst();
            }
            let payments = block.made;
            // Regtest's subsidy soon runs out, and a reward takes a hundred blocks to become spendable.
            let payee = self.rng.choice(scripts.spendable()).filter(|_| self.rng.u8(..20) == 0);
            let reward = TxOut { value: Amount::ZERO, script_pubkey: payee.unwrap_or(&scripts.unspendable[0]).clone() };
            let (id, block) = self.tree.mine(parent, reward, payments);
            self.devnet.node().submit_block(&block)?;
            self.tally.count("blocks");
            parent = id;
        }
        for id in self.fee_rates.len()..self.tree.nodes.len() {
            self.fee_rates.push(self.rates_by_node(id)?);
        }
        Ok(())
    }

    /// Upgrades while new blocks are somewhere on their way.
    fn upgrade(&mut self) -> Result<(), Error> {
        self.tally.count("upgrades");
        self.extend()?;
        (0..self.rng.u8(..4)).for_each(|_| self.devnet.step());
        self.devnet.bitcoin_canister().upgrade(&self.module, (CanisterArg::Upgrade(None),))
    }

    /// Each of these would move the anchor to the tip, and traps. The deepest reorganisation must still be possible.
    fn trap(&mut self) -> Result<(), Error> {
        self.tally.count("traps in the canister");
        let (devnet, canister) = (&self.devnet, self.devnet.bitcoin_canister());
        let change = SetConfigRequest { stability_threshold: Some(1), ..SetConfigRequest::default() };
        let (result, cause) = match self.rng.u8(..3) {
            0 => (starved(devnet, canister.id(), || canister.update("set_config", (change,))), "memory limit"),
            1 => {
                let upgrade = || canister.upgrade(&self.module, (CanisterArg::Upgrade(Some(change)),));
                (starved(devnet, canister.id(), upgrade), "memory limit")
            }
            _ => {
                let config = InitConfig { stability_threshold: Some(1), ..InitConfig::default() };
                (canister.upgrade(&self.module, (CanisterArg::Init(config),)), "to upgrade, pass")
            }
        };
        assert_rejected(result, cause);
        self.reorganise(DELTA - 1)
    }

    fn trap_the_source(&mut self) -> Result<(), Error> {
        self.tally.count("traps in the block source");
        self.extend()?;
        let (devnet, faults) = (&self.devnet, || metric(self.devnet.bitcoin_canister(), "source_faults"));
        let before = faults()?;
        starved(devnet, devnet.relay().id(), || devnet.wait_until("a poll to fail", || Ok(faults()? > before)))
    }
}
