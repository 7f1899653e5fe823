use std::collections::BTreeMap;

use ic_stable_structures::VectorMemory;

use super::*;

type ModelKey = (Vec<u8>, Vec<u8>);
type Model = BTreeMap<ModelKey, Vec<u8>>;

/// Values that start with `EXPIRES` are garbage from the moment in their second byte.
struct Expiry(u8);

const EXPIRES: u8 = 0xee;

impl Expiry {
    fn is_garbage(&self, value: &[u8]) -> bool {
        matches!(*value, [EXPIRES, moment, ..] if moment <= self.0)
    }
}

impl Sieve for Expiry {
    fn judge(&self, entry: Entry) -> Verdict {
        match *entry.value() {
            _ if self.is_garbage(entry.value()) => Verdict::Drop,
            [EXPIRES, moment, ..] => Verdict::Unsettled(moment.into()),
            _ => Verdict::Keep,
        }
    }

    fn moment(&self) -> u32 {
        self.0.into()
    }
}

struct AllSummands;

impl Sieve for AllSummands {
    fn judge(&self, _: Entry) -> Verdict {
        Verdict::Summand
    }

    fn moment(&self) -> u32 {
        0
    }
}

struct Fixture {
    table: Table,
    pages: Pages,
    buffers: Buffers,
}

impl Fixture {
    fn new() -> Self {
        let pages = Pages::new(Box::new(VectorMemory::default()), 1024);
        Self { table: Table::default(), pages, buffers: Buffers::default() }
    }

    fn write(&mut self, entries: &Model, sieve: &impl Sieve) {
        let mut batch = Batch::default();
        for ((group, member), value) in entries {
            batch.group([group]);
            batch.entry([member], [value]);
        }
        self.table.write(&mut self.pages, &mut self.buffers, &batch, sieve);
    }

    fn compact(&mut self, sieve: &impl Sieve) -> bool {
        self.table.compact(&mut self.pages, &mut self.buffers, sieve)
    }

    fn scan(&self, from: Key, prefix: usize) -> Vec<(ModelKey, Vec<u8>)> {
        let mut found = Vec::new();
        self.table.scan::<()>(&self.pages, from, prefix, |entry| {
            found.push(((entry.group.to_vec(), entry.member().to_vec()), entry.value().to_vec()));
            ControlFlow::Continue(())
        });
        found
    }

    fn pages_in_use(&self) -> usize {
        self.table.levels.iter().map(Level::pages).sum()
    }
}

/// Short strings over few letters after a long common prefix, so that keys tie in every way.
fn string(rng: &mut fastrand::Rng, least: usize, most: usize) -> Vec<u8> {
    let common = rng.choice([0, 0, 7, 8, 30, most - 5]).unwrap();
    std::iter::repeat_n(7, common).chain((0..rng.usize(least..=5)).map(|_| [0, 7, 255][rng.usize(..3)])).collect()
}

#[test]
fn behaves_like_a_plain_map() {
    for seed in 0..4 {
        let (mut rng, mut fixture, mut model) = (fastrand::Rng::with_seed(seed), Fixture::new(), Model::new());
        for moment in 0..100 {
            let sieve = Expiry(moment);
            let mut batch = Model::new();
            let busy_group = string(&mut rng, 1, key::MAX_GROUP_BYTES);
            for _ in 0..rng.choice([1, 10, 300, 600]).unwrap() {
                let group = if rng.bool() { busy_group.clone() } else { string(&mut rng, 1, key::MAX_GROUP_BYTES) };
                let mut value = vec![moment; rng.choice([0, 1, 9, 40, MAX_VALUE_BYTES]).unwrap()];
                if rng.u8(..4) == 0 {
                    value = vec![EXPIRES, moment + rng.u8(..9)];
                }
                batch.insert((group, string(&mut rng, 0, key::MAX_MEMBER_BYTES)), value);
            }
            fixture.write(&batch, &sieve);
            model.extend(batch);
            fixture.table.sweep(&mut fixture.pages, &mut fixture.buffers, &sieve);
            while rng.u8(..16) > 0 && fixture.compact(&sieve) {}

            model.retain(|_, value| !sieve.is_garbage(value));
            for _ in 0..10 {
                let from = (string(&mut rng, 1, key::MAX_GROUP_BYTES), string(&mut rng, 0, key::MAX_MEMBER_BYTES));
                let key = Key { group: &from.0, member: &from.1 };
                let value = fixture.table.get(&fixture.pages, key, <[u8]>::to_vec);
                assert_eq!(value.filter(|value| !sieve.is_garbage(value)).as_ref(), model.get(&from), "seed {seed}");

                let found = fixture.scan(key, from.0.len());
                let found = found.iter().map(|(key, value)| (key, value)).filter(|(_, value)| !sieve.is_garbage(value));
                let expected = model.range(from.clone()..).take_while(|((group, _), _)| group.starts_with(&from.0));
                assert!(found.eq(expected), "seed {seed}, moment {moment}");
            }
        }
        let mut all = fixture.scan(Key::default(), 0);
        all.retain(|(_, value)| !Expiry(99).is_garbage(value));
        assert!(all.into_iter().eq(model), "seed {seed}");
        assert!(fixture.table.cursors(&fixture.pages).len() >= 3, "the test must reach several levels");
    }
}

#[test]
fn summands_keep_their_sum_in_few_entries() {
    let (mut rng, mut fixture, mut sums) = (fastrand::Rng::with_seed(1), Fixture::new(), [0i64; 200]);
    for round in 0..300u32 {
        let mut batch = Model::new();
        for group in rng.choose_multiple(0..200u8, 50) {
            let sum = &mut sums[usize::from(group)];
            let summand = if rng.bool() { rng.i64(..) } else { sum.wrapping_neg() };
            *sum = sum.wrapping_add(summand);
            batch.insert((vec![group], round.to_be_bytes().to_vec()), Trimmed::signed(summand).as_bytes().to_vec());
        }
        fixture.write(&batch, &AllSummands);
    }
    let (all, mut found) = (fixture.scan(Key::default(), 0), [0i64; 200]);
    for ((group, _), value) in &all {
        found[usize::from(group[0])] = found[usize::from(group[0])].wrapping_add(Trimmed::read_signed(value));
    }
    assert_eq!(found, sums);
    assert!(all.len() <= 200, "{} entries", all.len());
}

#[test]
fn sweeps_free_the_pages_of_garbage_that_no_write_comes_by() {
    let mut fixture = Fixture::new();
    let entries = (0..5_000u32).map(|n| ((vec![1], n.to_be_bytes().to_vec()), vec![EXPIRES, 5, 0, 0, 0, 0, 0, 0]));
    fixture.write(&entries.collect(), &Expiry(0));
    let full = fixture.pages_in_use();
    for (moment, left) in [(4, full), (5, 0)] {
        (0..40).for_each(|_| fixture.table.sweep(&mut fixture.pages, &mut fixture.buffers, &Expiry(moment)));
        assert_eq!(fixture.pages_in_use(), left);
    }
}

#[test]
fn single_writes_leave_pages_over_half_full() {
    let (mut rng, mut fixture) = (fastrand::Rng::with_seed(1), Fixture::new());
    for _ in 0..3_000 {
        fixture.write(&Model::from([((rng.u64(..).to_be_bytes().to_vec(), vec![]), vec![0; 19])]), &KeepAll);
        while fixture.compact(&KeepAll) {}
    }
    assert!(fixture.pages_in_use() * 1024 < 2 * 3_000 * 32, "{} pages", fixture.pages_in_use());
}

#[test]
fn words_compare_and_copy_like_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let (a, b) = (string(&mut rng, 0, 70), string(&mut rng, 0, 70));
        assert_eq!(compare(&a, &b), a.cmp(&b));
    }
    for len in 0..100 {
        let (from, mut to): (Vec<u8>, _) = ((1..=len).collect(), [0; 101]);
        copy(&mut to, &from);
        assert_eq!((&to[..from.len()], to[from.len()]), (&from[..], 0));
    }
}
