//! A seeded model test: concurrent sends, bumps and cancellations, with failed calls, traps, upgrades, reorganisations,
//! double-spent deposits, listings of several pages, allowances that run out, paced reads,
//! and miners who pick any version that was ever sent.
//!
//! `MOORING_MODEL_SEEDS=0..5000` runs more seeds than the default.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use bitcoin::{ScriptBuf, Transaction, TxIn, TxOut};
use mooring_sdk::testing::{Failure, MemoryIc};
use mooring_sdk::{
    Account, Address, Allowance, Config, Event, OutPoint, Payment, PaymentState, Policy, Spend, Suspension, Txid,
    Wallet,
};

use crate::world::*;

const STEPS: usize = 400;
/// They reach a lost deposit under a payment of unknown version, and unknown outcomes.
const RARE_SEEDS: [u64; 3] = [1_179, 2_503, 3_895];
const FINALITY: u32 = 4;
const METHODS: [&str; 6] = [
    "bitcoin_get_utxos",
    "bitcoin_get_block_headers",
    "bitcoin_get_current_fee_percentiles",
    "bitcoin_send_transaction",
    "sign_with_ecdsa",
    "sign_with_schnorr",
];

fn top_up() -> Allowance {
    Allowance::new(400 * BILLION).reads_per_day(30 * BILLION)
}

struct Model {
    random: fastrand::Rng,
    ic: MemoryIc,
    config: Config,
    policy: Policy,
    wallet: Wallet,
    inbox: Inbox,
    tasks: Vec<Pin<Box<dyn Future<Output = ()>>>>,
    /// Each key has a payee of its own, so the chain shows how often it was paid.
    orders: Vec<(Address, Spend)>,
    public: Vec<Transaction>,
    deposits: Vec<Txid>,
    /// Whether each deposit counts, by the events so far.
    credited: BTreeMap<OutPoint, bool>,
    height: u32,
    /// No reorganisation undoes a block at or below this height.
    final_height: u32,
    payees_spend: bool,
}

impl Model {
    fn new(seed: u64) -> Self {
        let (mut random, ic, inbox) = (fastrand::Rng::with_seed(seed), MemoryIc::new(), Inbox::default());
        let config = inbox.listen(config().confirmations(random.u32(1..=2)).finality(FINALITY).bump_after(Some(3)));
        // The timer then reads only now and then, and `pay` in between.
        let is_paced = seed % 5 == 1;
        let config = config.reads_per_day(is_paced.then_some(60 * BILLION));
        ic.set_read_price(if is_paced { BILLION } else { 0 });
        let outside = outside_key().x_only_public_key().0;
        let scripts = [
            Policy::P2trWithRecovery { key: outside, blocks: 1_000 },
            Policy::Descriptor(format!("tr({outside},pk(@canister))")),
        ];
        let policy = random.choice([&SINGLE_KEY_POLICIES[..], &scripts].concat()).unwrap();
        let wallet = ic.install(config.clone()).unwrap();
        let account = wallet.account("main", policy.clone()).unwrap();
        account.watch(random.u32(1..=2)).unwrap();
        if seed % 3 == 1 {
            ic.set_page_size(4);
        }
        // An allowance that keeps running out, so that payments are made from coins that were read long ago.
        if seed % 5 == 2 {
            ic.set_read_price(BILLION);
            account.add_allowance(top_up());
        }
        ic.mine(10);
        let (tasks, orders, public, deposits, credited) = Default::default();
        Self {
            random,
            ic,
            config,
            policy,
            wallet,
            inbox,
            tasks,
            orders,
            public,
            deposits,
            credited,
            height: 10,
            final_height: 10,
            payees_spend: seed % 2 == 1,
        }
    }

    fn account(&self) -> Account {
        self.wallet.account("main", self.policy.clone()).unwrap()
    }

    fn step(&mut self) {
        match self.random.u8(..100) {
            0..2 if self.account().allowance().is_some() => self.account().add_allowance(top_up()),
            0..38 => self.answer_calls(),
            38..48 => self.send(),
            48..54 => self.revise(),
            54..66 => {
                let wallet = self.wallet.clone();
                self.ic.advance_time(Duration::from_secs(self.random.u64(1..400)));
                self.tasks.push(Box::pin(async move { wallet.tick().await }));
            }
            66..73 => {
                let amounts: Vec<_> =
                    (0..self.random.usize(1..3)).map(|_| sats(self.random.u64(2_000..60_000))).collect();
                self.deposits.push(self.ic.fund_many(self.account().address(), &amounts));
            }
            73..85 => self.mine(),
            85..89 => self.reorganise(),
            89..95 => self.inject_failure(),
            95..98 if !self.tasks.is_empty() => drop(self.tasks.swap_remove(self.random.usize(..self.tasks.len()))),
            98 => self.upgrade(),
            _ => self.ic.set_fee_rate(Some(rate(self.random.u32(1..12)))),
        }
        // A reply can wait while the chain moves on and later replies overtake it.
        let mut context = Context::from_waker(Waker::noop());
        self.tasks.retain_mut(|task| self.random.u8(..4) == 0 || task.as_mut().poll(&mut context).is_pending());
        self.observe();
    }

    fn answer_calls(&mut self) {
        for _ in 0..self.ic.calls_in_flight() {
            if self.random.u8(..5) > 0 {
                self.ic.answer_call(self.random.usize(..self.ic.calls_in_flight()));
            }
        }
    }

    /// A new payment, or a caller's retry of an old one.
    fn send(&mut self) {
        if self.orders.is_empty() || self.random.u8(..4) > 0 {
            let payee = Address::p2wsh(
                &ScriptBuf::from_bytes(self.orders.len().to_le_bytes().into()),
                bitcoin::Network::Regtest,
            );
            let spend = match self.random.u8(..8) {
                0 | 1 => Spend::sweep(payee.to_string()),
                2 => to(&payee, self.random.u64(5_000..40_000)).fee_from_recipients(),
                _ => to(&payee, self.random.u64(1_000..40_000)),
            };
            self.orders.push((payee, spend));
        }
        let number = self.recent_order();
        let (account, key, spend) = (self.account(), number.to_string(), self.orders[number].1.clone());
        if self.random.u8(..3) == 0 {
            account.queue(&key, spend).unwrap();
        } else {
            self.tasks.push(Box::pin(async move { drop(account.pay(&key, spend).await) }));
        }
    }

    fn recent_order(&mut self) -> usize {
        self.orders.len().saturating_sub(1 + self.random.usize(..4) * self.random.usize(..2))
    }

    fn revise(&mut self) {
        let (account, key, choice) = (self.account(), self.recent_order().to_string(), self.random.u8(..7));
        self.tasks.push(Box::pin(async move {
            drop(match choice {
                0 => account.cancel(&key).await,
                1 => account.bump_with_child(&key, None).await,
                2 => account.withdraw(&key),
                3 | 4 => account.sync().await.and_then(|()| account.payment(&key)),
                _ => account.bump(&key, None).await,
            });
        }));
    }

    fn mine(&mut self) {
        if self.random.bool() {
            self.ic.mine(1);
        } else {
            let mut picked: Vec<Transaction> = self.public.iter().filter(|_| self.random.bool()).cloned().collect();
            self.random.shuffle(&mut picked);
            self.ic.mine_only(&picked);
        }
        if self.payees_spend {
            self.spend_payouts();
        }
        self.grow();
    }

    /// Payees spend what they got in the next block, which takes away the evidence of it.
    fn spend_payouts(&mut self) {
        for payout in self.ic.mined().iter().filter(|tx| !tx.input.is_empty() && tx.output[0].script_pubkey.is_p2wsh())
        {
            let input = TxIn { previous_output: OutPoint::new(payout.compute_txid(), 0), ..TxIn::default() };
            let output = TxOut { script_pubkey: ScriptBuf::new(), ..payout.output[0].clone() };
            let onward = Transaction { input: vec![input], output: vec![output], ..payout.clone() };
            if !self.public.contains(&onward) {
                self.public.push(onward);
            }
        }
    }

    fn reorganise(&mut self) {
        self.ic.reorg(self.random.u32(..=self.height - self.final_height));
        self.grow();
        if let Some(&deposit) = self.deposits.last().filter(|_| self.random.bool()) {
            self.ic.evict(deposit);
        }
    }

    fn grow(&mut self) {
        self.height += 1;
        self.final_height = self.final_height.max(self.height + 1 - FINALITY);
    }

    fn inject_failure(&mut self) {
        let method = self.random.choice(METHODS).unwrap();
        let particular =
            if method.starts_with("sign") { [Failure::QueueFull, Failure::Garbled] } else { [Failure::NotSynced; 2] };
        let general = [Failure::Rejected, Failure::Trapped, Failure::ReplyLost];
        let failure = self.random.choice([&general[..], &particular].concat()).unwrap();
        (0..self.random.usize(1..3)).for_each(|_| self.ic.fail_next(method, failure));
    }

    /// Stopping must bring every task to an end within one round trip.
    fn upgrade(&mut self) {
        self.ic.set_stopping(true);
        self.finish_tasks(2);
        self.ic.set_stopping(false);
        self.wallet = self.ic.install(self.config.clone()).unwrap();
    }

    fn finish_tasks(&mut self, round_trips: usize) {
        for task in std::mem::take(&mut self.tasks) {
            (0..self.ic.calls_in_flight()).for_each(|_| self.ic.answer_call(0));
            assert!(self.ic.run_until_trap(round_trips, task).is_some(), "a task did not end");
        }
    }

    fn observe(&mut self) {
        for transaction in self.ic.take_sent() {
            if !self.public.contains(&transaction) {
                self.public.push(transaction);
            }
        }
        for event in self.inbox.take() {
            let (deposit, before, after) = match event {
                Event::Deposit(deposit) => (deposit, None, true),
                Event::DepositLost(deposit) => (deposit, Some(true), false),
                Event::DepositRestored(deposit) => (deposit, Some(false), true),
                other => panic!("{other:?}"),
            };
            assert!(self.deposits.contains(&deposit.outpoint.txid), "change was taken for a deposit");
            assert_eq!(self.credited.insert(deposit.outpoint, after), before, "{deposit:?}");
        }
    }

    /// Each key's payment, checked against the chain as it is now.
    fn audit(&self) -> Vec<Payment> {
        let (account, mined) = (self.account(), self.ic.mined());
        let mut payments = vec![];
        for (number, (payee, _)) in self.orders.iter().enumerate() {
            let script = payee.script_pubkey();
            let paid = mined.iter().filter(|tx| tx.output.iter().any(|output| output.script_pubkey == script));
            let paid: Vec<String> = paid.map(|tx| tx.compute_txid().to_string()).collect();
            assert!(paid.len() <= 1, "{number} was paid twice");
            let payment = account.payment(&number.to_string()).ok();
            match payment.as_ref().map(|payment| (payment.state, payment.txid.as_ref())) {
                Some((PaymentState::Settled, txid)) => {
                    assert!(paid.len() == 1 && txid.is_none_or(|txid| *txid == paid[0]), "{payment:?}")
                }
                None | Some((PaymentState::Cancelled | PaymentState::Failed | PaymentState::Queued, _)) => {
                    assert!(paid.is_empty(), "{payment:?}");
                }
                _ => {}
            }
            payments.extend(payment);
        }
        payments
    }

    /// With failures over and money to spare, everything must end, or be suspended for a reason that is true.
    fn wind_down(&mut self) -> Vec<Payment> {
        self.ic.clear_failures();
        self.finish_tasks(1_000);
        let account = self.account();
        if account.allowance().is_some() {
            account.add_allowance(Allowance::new(u128::MAX));
        }
        let (ic, payees_spend) = (self.ic.clone(), self.payees_spend);
        let waiting = |payment: &Payment| match payment.state {
            PaymentState::Settled
            | PaymentState::Cancelled
            | PaymentState::Failed
            | PaymentState::Suspended(Suspension::InputsVanished) => false,
            // Once the outputs are spent, nothing may show whether a payment or its cancellation was mined.
            PaymentState::Suspended(Suspension::OutcomeUnknown) if payees_spend => {
                !ic.mined().iter().any(|tx| payment.txids.contains(&tx.compute_txid().to_string()))
            }
            _ => true,
        };
        for round in 0.. {
            let waiting: Vec<Payment> = account.history(None, 100).payments.into_iter().filter(waiting).collect();
            if waiting.is_empty() && round > 3 {
                break;
            }
            assert!(round < 40, "these never end: {waiting:#?}");
            // A sweep cannot be rebuilt from what is left of it if that is too little, so its owner gives it up.
            for stuck in
                waiting.iter().filter(|payment| round > 8 && matches!(payment.state, PaymentState::Suspended(_)))
            {
                drop(self.ic.run(account.cancel(&stuck.key)));
            }
            self.deposits.push(self.ic.fund(account.address(), sats(500_000)).txid);
            self.ic.mine(2);
            self.ic.advance_time(Duration::from_secs(86_400));
            self.ic.run(self.wallet.tick());
            self.observe();
        }
        self.audit()
    }

    fn check_the_books(&mut self, payments: &[Payment]) {
        let (account, mined) = (self.account(), self.ic.mined());
        // The audit's own reads are not to be paced.
        if account.allowance().is_some() {
            account.add_allowance(Allowance::new(0).reads_per_day(u128::MAX));
        }
        let mut unaccounted = BTreeSet::new();
        let on_chain: BTreeSet<String> = mined.iter().map(|tx| tx.compute_txid().to_string()).collect();
        for suspended in payments.iter().filter(|payment| matches!(payment.state, PaymentState::Suspended(_))) {
            // Only a payee who spends can leave a mined payment with no evidence, and its deposits unaccounted for.
            let was_mined = suspended.txids.iter().any(|txid| on_chain.contains(txid));
            assert!(!was_mined || self.payees_spend, "{suspended:?} was mined");
            let paid = mined.iter().filter(|tx| suspended.txids.contains(&tx.compute_txid().to_string()));
            unaccounted.extend(paid.flat_map(|tx| &tx.input).map(|input| input.previous_output));
        }
        for suspended in account
            .history(None, 100)
            .payments
            .iter()
            .filter(|payment| matches!(payment.state, PaymentState::Suspended(_)))
        {
            drop(self.ic.run(account.cancel(&suspended.key)));
        }
        let balance = self.ic.run(account.balance()).unwrap();
        assert_eq!((balance.total, balance.reserved), (self.ic.balance(account.address()).to_sat(), 0));
        self.ic.run(self.wallet.tick());
        self.observe();
        let deposits = mined.iter().filter(|tx| tx.input.is_empty());
        let real: BTreeSet<OutPoint> = deposits
            .flat_map(|tx| (0..tx.output.len()).map(|vout| OutPoint::new(tx.compute_txid(), vout as u32)))
            .collect();
        assert_eq!(
            self.credited.iter().filter(|(_, counts)| **counts).map(|(coin, _)| *coin).collect::<BTreeSet<_>>(),
            &real - &unaccounted
        );
    }
}

#[test]
fn nobody_is_paid_twice_no_coin_stays_locked_and_every_payment_ends_or_is_suspended() {
    let seeds = std::env::var("MOORING_MODEL_SEEDS").unwrap_or("0..24".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut ends: BTreeMap<String, usize> = BTreeMap::new();
    for seed in (first.parse().unwrap()..end.parse().unwrap()).chain(RARE_SEEDS) {
        println!("seed {seed}");
        let mut model = Model::new(seed);
        for step in 0..STEPS {
            model.step();
            if step % 20 == 0 {
                model.audit();
            }
        }
        let payments = model.wind_down();
        model.check_the_books(&payments);
        for payment in payments {
            *ends.entry(format!("{:?}", payment.state)).or_default() += 1;
            *ends.entry("with several versions".into()).or_default() += usize::from(payment.txids.len() > 1);
        }
    }
    println!("{ends:?}");
    for end in ["Settled", "Cancelled", "Suspended(InputsVanished)", "with several versions"] {
        assert!(ends.get(end) > Some(&0), "the model never reached {end}: {ends:?}");
    }
}
