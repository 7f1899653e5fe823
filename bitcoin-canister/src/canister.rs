use ic_btc_interface::{Config, InitConfig, Network, SetConfigRequest};
use ic_stable_structures::Memory;

use crate::chain::{Chain, SavedWindow, Stored};
use crate::settings::Settings;
use crate::storage::{OpenError, Superblock, WASM_PAGE_BYTES};
use crate::sync::Intake;
use crate::{Error, Rules};

const MIN_PAGE_BYTES: usize = 1024;

/// The whole canister, without the IC.
///
/// Each method stands for one message. When it returns, stable memory holds all that it changed, so an upgrade is
/// nothing more than [`Canister::open`] on the same memory. Only a reply that is not yet ingested is lost, and it is
/// asked for again.
pub struct Canister {
    pub(crate) settings: Settings,
    pub(crate) chain: Chain,
    pub(crate) intake: Intake,
    superblock: Superblock,
}

impl Canister {
    /// Starts at the genesis block in an empty memory. On the IC, `rules` is [`Rules::of`].
    ///
    /// # Errors
    ///
    /// If the stability threshold is too large.
    ///
    /// # Panics
    ///
    /// If the rules' page size is out of range.
    pub fn install(
        memory: impl Memory + 'static,
        config: InitConfig,
        rules: impl FnOnce(Network) -> Rules,
    ) -> Result<Self, Error> {
        let settings = Settings::new(config.into())?;
        let rules = rules(settings.network);
        assert!((MIN_PAGE_BYTES..=WASM_PAGE_BYTES).contains(&(rules.page_bytes as usize)), "page size out of range");
        let (superblock, pages) = Superblock::create(Box::new(memory), rules.page_bytes);
        let mut canister = Self { settings, chain: Chain::new(pages, rules), intake: Intake::default(), superblock };
        canister.save();
        Ok(canister)
    }

    /// Carries on from the state in `memory`, without writing to it.
    ///
    /// # Errors
    ///
    /// If the memory holds no state in a format that this code knows.
    pub fn open(memory: impl Memory + 'static, rules: impl FnOnce(Network) -> Rules) -> Result<Self, OpenError> {
        let (superblock, pages, root) = Superblock::open(Box::new(memory))?;
        let (settings, window, stored): (Settings, SavedWindow, Stored) = root;
        let chain = Chain::restore(pages, stored, &window, rules(settings.network)).ok_or(OpenError::Damaged)?;
        Ok(Self { settings, chain, intake: Intake::default(), superblock })
    }

    /// The current configuration.
    pub fn get_config(&self) -> Config {
        self.settings.config()
    }

    /// Changes the configuration on behalf of a controller.
    ///
    /// # Errors
    ///
    /// If the stability threshold is too large. Nothing is changed then.
    pub fn set_config(&mut self, change: SetConfigRequest) -> Result<(), Error> {
        self.settings = self.settings.changed_by(change)?;
        self.settle_and_save();
        Ok(())
    }

    pub(crate) fn settle_and_save(&mut self) {
        self.chain.settle(self.settings.stability_threshold);
        self.save();
    }

    fn save(&mut self) {
        let window = self.chain.window().save();
        self.superblock.save(&mut self.chain.pages, &(&self.settings, window, &self.chain.stored));
    }
}
