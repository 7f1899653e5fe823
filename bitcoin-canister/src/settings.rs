use candid::Principal;
use ic_btc_interface::{Config, Fees, Flag, Network, SetConfigRequest};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::Error;

/// Every poll names all unstable blocks, and must fit in a message.
pub const MAX_STABILITY_THRESHOLD: u32 = 50_000;

/// The configuration in its stored form.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub network: Network,
    pub stability_threshold: u32,
    blocks_source: ByteBuf,
    pub syncing: bool,
    pub api_access: bool,
    pub disable_api_if_not_fully_synced: bool,
    watchdog: Option<ByteBuf>,
    pub burn_cycles: bool,
    /// Kept only to be reported: percentiles are cheap enough to measure for every tip.
    lazily_evaluate_fee_percentiles: bool,
    pub fees: Fees,
}

impl Settings {
    pub fn new(config: Config) -> Result<Self, Error> {
        Ok(Self {
            network: config.network,
            stability_threshold: threshold(config.stability_threshold)?,
            blocks_source: stored(config.blocks_source),
            syncing: is_on(config.syncing),
            api_access: is_on(config.api_access),
            disable_api_if_not_fully_synced: is_on(config.disable_api_if_not_fully_synced),
            watchdog: config.watchdog_canister.map(stored),
            burn_cycles: is_on(config.burn_cycles),
            lazily_evaluate_fee_percentiles: is_on(config.lazily_evaluate_fee_percentiles),
            fees: config.fees,
        })
    }

    pub fn config(&self) -> Config {
        Config {
            network: self.network,
            stability_threshold: self.stability_threshold.into(),
            blocks_source: self.blocks_source(),
            syncing: flag(self.syncing),
            api_access: flag(self.api_access),
            disable_api_if_not_fully_synced: flag(self.disable_api_if_not_fully_synced),
            watchdog_canister: self.watchdog(),
            burn_cycles: flag(self.burn_cycles),
            lazily_evaluate_fee_percentiles: flag(self.lazily_evaluate_fee_percentiles),
            fees: self.fees.clone(),
        }
    }

    pub fn changed_by(&self, change: SetConfigRequest) -> Result<Self, Error> {
        let old = self.config();
        Self::new(Config {
            stability_threshold: change.stability_threshold.unwrap_or(old.stability_threshold),
            syncing: change.syncing.unwrap_or(old.syncing),
            api_access: change.api_access.unwrap_or(old.api_access),
            disable_api_if_not_fully_synced: change
                .disable_api_if_not_fully_synced
                .unwrap_or(old.disable_api_if_not_fully_synced),
            watchdog_canister: change.watchdog_canister.unwrap_or(old.watchdog_canister),
            burn_cycles: change.burn_cycles.unwrap_or(old.burn_cycles),
            lazily_evaluate_fee_percentiles: change
                .lazily_evaluate_fee_percentiles
                .unwrap_or(old.lazily_evaluate_fee_percentiles),
            fees: change.fees.unwrap_or(old.fees),
            ..old
        })
    }

    pub fn blocks_source(&self) -> Principal {
        Principal::from_slice(&self.blocks_source)
    }

    pub fn watchdog(&self) -> Option<Principal> {
        self.watchdog.as_deref().map(|bytes| Principal::from_slice(bytes))
    }
}

/// Whether a change touches nothing but `api_access`, which is the watchdog's one right.
pub fn changes_only_api_access(change: &SetConfigRequest) -> bool {
    matches!(
        change,
        SetConfigRequest {
            api_access: _,
            stability_threshold: None,
            syncing: None,
            fees: None,
            disable_api_if_not_fully_synced: None,
            watchdog_canister: None,
            lazily_evaluate_fee_percentiles: None,
            burn_cycles: None,
        }
    )
}

fn threshold(given: u128) -> Result<u32, Error> {
    let threshold = given.try_into().ok().filter(|&threshold| threshold <= MAX_STABILITY_THRESHOLD);
    threshold.ok_or(Error::StabilityThresholdTooLarge { given, max: MAX_STABILITY_THRESHOLD })
}

fn stored(principal: Principal) -> ByteBuf {
    ByteBuf::from(principal.as_slice())
}

fn is_on(flag: Flag) -> bool {
    flag == Flag::Enabled
}

fn flag(is_on: bool) -> Flag {
    if is_on { Flag::Enabled } else { Flag::Disabled }
}
