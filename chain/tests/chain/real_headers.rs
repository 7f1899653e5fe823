//! Every rule against headers of the public networks.

use crate::mining::LATER;
use bitcoin::{BlockHash, CompactTarget, Network, block::Header, consensus::deserialize, hashes::Hash};
use mooring_chain::{HeaderError, Height, Params, Timestamp, Tip, Work};
use std::{fs, path::Path};

const FOLDERS: [(&str, Network); 4] = [
    ("mainnet", Network::Bitcoin),
    ("testnet3", Network::Testnet),
    ("testnet4", Network::Testnet4),
    ("signet", Network::Signet),
];

/// The contents of a file `headers_<first>_<last>.bin`.
struct Run {
    name: String,
    params: Params,
    first: u32,
    last: u32,
    headers: Vec<Header>,
}

impl Run {
    fn read(path: &Path, network: Network) -> Option<Self> {
        let (first, last) = path.file_stem()?.to_str()?.strip_prefix("headers_")?.split_once('_')?;
        Some(Self {
            name: format!("{network} {first} to {last}"),
            params: Params::of(network),
            first: first.parse().unwrap(),
            last: last.parse().unwrap(),
            headers: fs::read(path).unwrap().chunks(80).map(|bytes| deserialize(bytes).unwrap()).collect(),
        })
    }

    fn tip_at(&self, index: usize, chain_work: Work) -> Option<Tip> {
        let ancestors = self.headers[..=index].iter().rev().copied();
        Tip::from_ancestors(Height::new(self.first + index as u32), chain_work, ancestors, &self.params)
    }

    /// Extends the chain header by header, showing `visit` each one with its parent. Returns the last tip.
    fn walk(&self, mut visit: impl FnMut(usize, &Tip, &Header)) -> Tip {
        // A run from mid-chain spends its first eleven headers on the median time.
        let (start, mut tip) = match self.first {
            0 => (0, Tip::genesis(&self.params)),
            _ => (10, self.tip_at(10, Work::ZERO).unwrap()),
        };
        for (index, header) in self.headers.iter().enumerate().skip(start + 1) {
            visit(index, &tip, header);
            tip = tip.extend(header, &self.params, LATER).unwrap_or_else(|error| panic!("{}: {error}", self.name));
        }
        tip
    }
}

fn runs() -> Vec<Run> {
    let Some(data) = mooring_toolchain::test_data() else { return vec![] };
    let mut all = vec![];
    for (folder, network) in FOLDERS {
        let before = all.len();
        all.extend(
            fs::read_dir(data.join(folder)).unwrap().filter_map(|file| Run::read(&file.unwrap().path(), network)),
        );
        assert!(all.len() > before, "no header files in {folder}");
    }
    all
}

#[test]
fn every_real_header_is_accepted() {
    for run in runs() {
        let tip = run.walk(|_, _, _| ());
        assert_eq!(tip.height(), Height::new(run.last), "{}", run.name);
        assert_eq!(tip.hash(), run.headers.last().unwrap().block_hash(), "{}", run.name);
    }
}

#[test]
fn a_change_to_one_field_is_refused_by_the_name_of_its_rule() {
    for run in runs() {
        run.walk(|index, parent, &header| {
            let starts_period = run.params.starts_period(parent.height().next());
            if !starts_period && index % 97 != 0 {
                return;
            }
            let refused = |changed: Header, now: Timestamp, rule: &str| {
                let error = parent.extend(&changed, &run.params, now).expect_err(rule).to_string();
                assert!(error.starts_with(&format!("{rule}:")), "{}: expected {rule}, got {error}", run.name);
            };
            refused(Header { prev_blockhash: BlockHash::all_zeros(), ..header }, LATER, "link");
            let bits = CompactTarget::from_consensus(header.bits.to_consensus() - 1);
            refused(Header { bits, ..header }, LATER, if starts_period { "retarget" } else { "target" });
            refused(Header { nonce: !header.nonce, ..header }, LATER, "proof of work");
            refused(Header { merkle_root: Hash::all_zeros(), ..header }, LATER, "proof of work");

            // On a testnet the time also decides the target, and that rule comes first.
            let rule_for =
                |time, rule| if parent.required_bits(time, &run.params) == header.bits { rule } else { "target" };
            let now = Timestamp::from_secs(header.time.into());
            let (early, late) = (parent.median_time_past().to_secs() as u32, header.time + 7201);
            refused(Header { time: early, ..header }, now, rule_for(early, "median time past"));
            refused(Header { time: late, ..header }, now, rule_for(late, "two hours ahead"));
        });
    }
}

#[test]
fn testnet4_retargets_by_bip94_and_not_as_testnet3_would() {
    let Some(data) = mooring_toolchain::test_data() else { return };
    let run = Run::read(&data.join("testnet4/headers_141120_143136.bin"), Network::Testnet4).unwrap();
    let (parent, header) = (run.tip_at(2015, Work::ZERO).unwrap(), run.headers[2016]);
    let error = parent.extend(&header, &Params::of(Network::Testnet), LATER).unwrap_err();
    let [expected, found] = [0x1d00_fa54, 0x1902_28f4].map(CompactTarget::from_consensus);
    assert_eq!(error, HeaderError::Retarget { height: Height::new(143_136), expected, found });
}

#[test]
fn a_tip_rebuilt_from_its_ancestors_equals_the_one_carried_along() {
    for run in runs() {
        run.walk(|index, parent, _| {
            if index % 2016 < 14 || index % 211 == 0 {
                assert_eq!(run.tip_at(index - 1, parent.chain_work()).as_ref(), Some(parent), "{}", run.name);
            }
        });
        if run.first > 0 {
            assert_eq!(run.tip_at(9, Work::ZERO), None, "ten headers give no median");
        }
    }
}
