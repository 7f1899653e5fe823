//! The subnets of an instance, and which canister ids each one hosts.

use crate::{
    keys::{self, KeyFees},
    reject::unsupported,
    subnet::Subnet,
};
use candid::Principal;
use pocket_ic::common::rest::{
    self, CanisterCyclesCostSchedule, CanisterIdRange, ExtendedSubnetConfigSet, SubnetInstructionConfig,
    SubnetKind::{self, *},
    SubnetSpec,
};
use sha2::{Digest, Sha256};
use std::ops::RangeInclusive;

/// A subnet's share of the canister indices.
const RANGE: u64 = 1 << 20;
/// Mainnet's indices lie below this.
const MAINNET_END: u64 = 1 << 32;
/// Internet Identity's index, which lies inside the NNS's range.
const IDENTITY: u64 = 7;
const MAINNET_NNS: &str = "tdb26-jop6k-aogll-7ltgs-eruif-6kk7m-qpktf-gdiqx-mxtrf-vb5e6-eqe";

pub struct Topology {
    subnets: Vec<Hosting>,
}

struct Hosting {
    subnet: Subnet,
    ranges: Vec<RangeInclusive<u64>>,
    /// No id is handed out twice.
    next_index: u64,
}

fn canister_id(index: u64) -> Principal {
    Principal::from_slice(&[&index.to_be_bytes()[..], &[1, 1]].concat())
}

fn canister_index(id: Principal) -> Option<u64> {
    Some(u64::from_be_bytes(id.as_slice().strip_suffix(&[1, 1])?.try_into().ok()?))
}

fn range(number: u64) -> RangeInclusive<u64> {
    number * RANGE..=number * RANGE + (RANGE - 1)
}

/// The ids that a named subnet has on mainnet.
fn mainnet_ranges(kind: SubnetKind) -> Vec<RangeInclusive<u64>> {
    match kind {
        NNS => vec![0..=IDENTITY - 1, IDENTITY + 1..=RANGE - 1],
        II => vec![IDENTITY..=IDENTITY, range(0x21)],
        Bitcoin => vec![range(0x1a)],
        SNS => vec![range(0x20)],
        Fiduciary => vec![range(0x23)],
        _ => vec![],
    }
}

impl Topology {
    pub fn new(config: &ExtendedSubnetConfigSet, mainnet_nns_id: bool) -> Result<Self, String> {
        config.validate()?;
        if !config.cloud_engine.is_empty() {
            return Err(unsupported("cloud engine subnets"));
        }
        // The first subnet is the default one.
        let kinds: [(SubnetKind, &[SubnetSpec]); 9] = [
            (Application, &config.application),
            (VerifiedApplication, &config.verified_application),
            (System, &config.system),
            (Fiduciary, config.fiduciary.as_slice()),
            (SNS, config.sns.as_slice()),
            (TestThresholdKeys, config.test_threshold_keys.as_slice()),
            (NNS, config.nns.as_slice()),
            (Bitcoin, config.bitcoin.as_slice()),
            (II, config.ii.as_slice()),
        ];
        let mut topology = Self { subnets: vec![] };
        for (kind, spec) in kinds.into_iter().flat_map(|(kind, specs)| specs.iter().map(move |spec| (kind, spec))) {
            if spec.get_state_path().is_some() || !spec.is_supported() {
                return Err(unsupported("saved subnet state (`with_subnet_state`, `with_nns_state`)"));
            }
            if spec.get_subnet_admins().is_some() {
                return Err(unsupported("subnet admins (`with_subnet_admins`)"));
            }
            // Subnets with no place on mainnet take their ids from the top down.
            let subnet = topology.add(kind, range(u64::MAX / RANGE - 1 - topology.subnets.len() as u64));
            subnet.free = spec.get_cost_schedule() == CanisterCyclesCostSchedule::Free;
            subnet.benchmarking = spec.get_instruction_config() == SubnetInstructionConfig::Benchmarking;
            if kind == NNS && mainnet_nns_id {
                subnet.id = Principal::from_text(MAINNET_NNS).expect("the id is valid");
            }
        }
        Ok(topology)
    }

    fn add(&mut self, kind: SubnetKind, fallback: RangeInclusive<u64>) -> &mut Subnet {
        let mut ranges = mainnet_ranges(kind);
        if ranges.is_empty() {
            ranges.push(fallback);
        }
        let next_index = *ranges[0].start();
        let id = Principal::self_authenticating(next_index.to_be_bytes());
        let subnet = Subnet { id, kind, free: false, benchmarking: false };
        &mut self.subnets.push_mut(Hosting { subnet, ranges, next_index }).subnet
    }

    /// Adds the subnet that hosts a chosen canister id on mainnet, as PocketIC does.
    pub fn add_host_of(&mut self, canister: Principal) -> Result<Subnet, String> {
        let Some(index) = canister_index(canister) else {
            let bytes = hex::encode(canister);
            return Err(format!(
                "The binary representation {bytes} of effective canister ID {canister} should consist of 10 bytes."
            ));
        };
        let hosts = |kind: &SubnetKind| mainnet_ranges(*kind).iter().any(|range| range.contains(&index));
        match [NNS, II, Bitcoin, SNS, Fiduciary].into_iter().find(hosts) {
            Some(NNS | II) => Err(format!(
                "The effective canister ID {canister} belongs to the NNS or II subnet on the IC mainnet for which \
                 PocketIC provides a `SubnetKind`: please set up your PocketIC instance with a subnet of that `SubnetKind`."
            )),
            None if index >= MAINNET_END => Err(format!(
                "The effective canister ID {canister} does not belong to an existing subnet and it is not a mainnet canister ID."
            )),
            kind => Ok(*self.add(kind.unwrap_or(Application), range(index / RANGE))),
        }
    }

    pub fn subnets(&self) -> impl Iterator<Item = Subnet> {
        self.subnets.iter().map(|hosting| hosting.subnet)
    }

    pub fn subnet(&self, id: &[u8]) -> Option<Subnet> {
        self.subnets().find(|subnet| subnet.id.as_slice() == id)
    }

    /// Where a canister goes when no subnet is named.
    pub fn default_subnet(&self) -> Subnet {
        self.subnets[0].subnet
    }

    /// The subnet whose range holds an id, whether or not the canister exists.
    pub fn host_of(&self, canister: Principal) -> Option<Subnet> {
        let index = canister_index(canister)?;
        let hosts = |hosting: &&Hosting| hosting.ranges.iter().any(|range| range.contains(&index));
        self.subnets.iter().find(hosts).map(|hosting| hosting.subnet)
    }

    pub fn allocate_id(&mut self, subnet: Principal, is_taken: impl Fn(&Principal) -> bool) -> Option<Principal> {
        let Hosting { ranges, next_index, .. } = self.subnets.iter_mut().find(|hosting| hosting.subnet.id == subnet)?;
        let mut unused = ranges.iter().flat_map(|range| *range.start().max(next_index)..=*range.end());
        let index = unused.find(|&index| !is_taken(&canister_id(index)))?;
        *next_index = index + 1;
        Some(canister_id(index))
    }

    pub fn key_fees(&self) -> KeyFees {
        let fees = |subnet| keys::held_by(&subnet).iter().map(move |name| (*name, subnet.signature_fee()));
        self.subnets().flat_map(fees).collect()
    }

    pub fn describe(&self) -> rest::Topology {
        let describe_range = |range: &RangeInclusive<u64>| CanisterIdRange {
            start: canister_id(*range.start()).into(),
            end: canister_id(*range.end()).into(),
        };
        let describe = |Hosting { subnet, ranges, .. }: &Hosting| {
            let config = rest::SubnetConfig {
                subnet_kind: subnet.kind,
                subnet_admins: None,
                cost_schedule: if subnet.free { CanisterCyclesCostSchedule::Free } else { Default::default() },
                subnet_seed: Sha256::digest(subnet.id).into(),
                instruction_config: match subnet.benchmarking {
                    true => SubnetInstructionConfig::Benchmarking,
                    false => SubnetInstructionConfig::Production,
                },
                canister_ranges: ranges.iter().map(describe_range).collect(),
            };
            (subnet.id, config)
        };
        rest::Topology {
            subnet_configs: self.subnets.iter().map(describe).collect(),
            default_effective_canister_id: canister_id(*self.subnets[0].ranges[0].start()).into(),
        }
    }
}
