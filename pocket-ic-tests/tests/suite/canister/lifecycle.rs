//! Stops, upgrades and traps at the worst moments of syncing, and a day of running.

use bitcoin::{Address, Amount, Block, TxOut, consensus};
use ic_btc_interface::{BlockchainInfo, CanisterArg, Config, Flag, InitConfig};
use mooring_devnet::candid::{self, CandidType, Principal};
use mooring_devnet::pocket_ic::common::rest::RawEffectivePrincipal;
use mooring_devnet::{Devnet, Error, Module, owner, throwaway_address};
use mooring_relay::{Pending, paginate};
use std::time::Duration;

use super::{metric, mining, module, proxy::Proxy, starved};

/// More than a message takes to get to the relay and back.
const ROUNDS_TO_REST: usize = 12;

/// A devnet whose replies take rounds to arrive, as on the IC, and whose adapter is stopped so that the test posts them.
struct Stage {
    devnet: Devnet,
    payee: Address,
    start_height: u32,
}

impl Stage {
    fn new() -> Result<Self, Error> {
        let devnet = Devnet::start()?;
        let detour = Proxy::install(&devnet, devnet.relay().id(), &["bitcoin_get_successors"])?.id();
        let roles = mooring_relay::Init { bitcoin_canister: detour, posters: vec![owner()] };
        devnet.bitcoin_canister().stop()?;
        devnet.relay().reinstall(&Module::bundled("mooring-relay")?, (roles,))?;
        let config = InitConfig { blocks_source: Some(detour), ..InitConfig::default() };
        devnet.bitcoin_canister().reinstall(&module()?, (CanisterArg::Init(config),))?;
        devnet.bitcoin_canister().start()?;
        devnet.sync()?;
        devnet.stop_adapter(0)?;
        Ok(Self { start_height: devnet.node().height()?, payee: throwaway_address(), devnet })
    }

    /// Gives the node blocks whose coinbases each pay so many coins, one of them to the payee.
    fn mine(&self, blocks: u32, coins: usize) -> Result<Vec<Block>, Error> {
        let node = self.devnet.node();
        let mut parent = node.block(node.tip()?)?.header;
        let mut mine = |height| {
            let payees = (1..coins).map(|_| throwaway_address()).chain([self.payee.clone()]);
            let outputs = payees.map(|payee| TxOut { value: Amount::ONE_SAT, script_pubkey: payee.into() });
            let block = mining::mine(&parent, vec![mining::coinbase(height, 0, outputs.collect())]);
            parent = block.header;
            node.submit_block(&block)?;
            Ok(block)
        };
        (self.start_height + 1..=self.start_height + blocks).map(&mut mine).collect()
    }

    /// Posts a reply in pages of the test's choice, and runs until the first has left the relay.
    fn send_off(&self, pages: Vec<mooring_relay::SuccessorsResponse>) -> Result<(), Error> {
        let (ic, relay) = (self.devnet.ic(), self.devnet.relay());
        let pending = || relay.query::<Pending>("pending", ());
        // While the clock stands, the canister soon stops asking.
        (0..2 * ROUNDS_TO_REST).for_each(|_| ic.tick());
        for page in pages {
            assert!(relay.update::<bool>("post", (pending()?.ticket, page))?);
        }
        assert!(pending()?.answered);
        self.devnet.wait_until("the reply to be collected", || Ok(!pending()?.answered))
    }

    fn send_off_blocks(&self, blocks: &[Block]) -> Result<(), Error> {
        self.send_off(paginate(blocks.iter().map(consensus::serialize).collect(), vec![]))
    }

    /// Returns how many of the new blocks the canister has after the upgrade.
    fn stop_and_upgrade(&self) -> Result<u32, Error> {
        #[derive(CandidType)]
        struct CanisterIdRecord {
            canister_id: Principal,
        }
        let (ic, canister) = (self.devnet.ic(), self.devnet.bitcoin_canister());
        let argument = candid::encode_one(CanisterIdRecord { canister_id: canister.id() }).unwrap();
        let (management, route) = (Principal::management_canister(), canister.id().as_slice().to_vec());
        let route = RawEffectivePrincipal::CanisterId(route);
        let stop = ic.submit_call_with_effective_principal(management, route, owner(), "stop_canister", argument);
        let stop = stop.unwrap();
        ic.tick();
        assert!(ic.ingress_status(stop.clone()).is_none(), "the stop must begin while the reply is outstanding");
        ic.await_call(stop).unwrap();
        canister.upgrade(&module()?, ())?;
        self.blocks_taken()
    }

    fn blocks_taken(&self) -> Result<u32, Error> {
        let info: BlockchainInfo = self.devnet.bitcoin_canister().query("get_blockchain_info", ())?;
        Ok(info.height - self.start_height)
    }

    /// Nothing calls the canister: it only gets its adapter back.
    fn assert_syncing_resumes(&self) -> Result<(), Error> {
        let (devnet, node) = (&self.devnet, self.devnet.node());
        devnet.restore_adapter(0)?;
        devnet.fund(&self.payee, Amount::ONE_BTC)?;
        assert_eq!(devnet.balance(&self.payee)?, node.balance(&self.payee)?);
        let set: serde_json::Value = node.call("gettxoutsetinfo", serde_json::json!(["none"]))?;
        assert_eq!(metric(devnet.bitcoin_canister(), "utxos_length")?, set["txouts"]);
        Ok(())
    }

    /// One reply that is too much work for one message.
    fn mine_a_long_reply(&self) -> Result<Vec<Block>, Error> {
        self.mine(1_000, 50)
    }
}

#[test]
fn an_upgrade_begun_while_a_reply_is_outstanding() -> Result<(), Error> {
    let stage = Stage::new()?;
    stage.send_off_blocks(&stage.mine(3, 2)?[..1])?;
    assert_eq!(stage.stop_and_upgrade()?, 1);
    stage.assert_syncing_resumes()
}

#[test]
fn an_upgrade_between_the_pages_of_a_block() -> Result<(), Error> {
    use mooring_relay::SuccessorsResponse::{FollowUp, Partial};
    let stage = Stage::new()?;
    let block = consensus::serialize(&stage.mine(1, 20)?[0]);
    let [first, second, third] = [&block[..200], &block[200..400], &block[400..]].map(|piece| piece.to_vec().into());
    let first = Partial { partial_block: first, next: vec![], remaining_follow_ups: 2 };
    stage.send_off(vec![first, FollowUp(second), FollowUp(third)])?;
    assert_eq!(stage.stop_and_upgrade()?, 0);
    stage.assert_syncing_resumes()
}

#[test]
fn an_upgrade_in_mid_ingestion() -> Result<(), Error> {
    let stage = Stage::new()?;
    let blocks = stage.mine_a_long_reply()?;
    stage.send_off_blocks(&blocks)?;
    let taken = stage.stop_and_upgrade()? as usize;
    assert!(1 < taken && taken < blocks.len(), "the stop must cut the reply short, but {taken} blocks are in");
    stage.assert_syncing_resumes()
}

#[test]
fn a_trap_in_mid_ingestion() -> Result<(), Error> {
    let stage = Stage::new()?;
    let (devnet, canister) = (&stage.devnet, stage.devnet.bitcoin_canister());
    let blocks = stage.mine_a_long_reply()?;
    // The limit spares callbacks, so the message that takes the reply passes and the one that continues it traps.
    starved(devnet, canister.id(), || {
        stage.send_off_blocks(&blocks)?;
        devnet.wait_until("the trap", || Ok(canister.logs()?.iter().any(|line| line.contains("memory limit"))))
    })?;
    let taken = stage.blocks_taken()? as usize;
    assert!(1 < taken && taken < blocks.len(), "the trap must cut the reply short, but {taken} blocks are in");
    stage.assert_syncing_resumes()
}

/// The default source refuses a canister that is not privileged, so the canister backs off to a call in 16 seconds.
#[test]
fn default_settings_on_an_application_subnet_keep_the_cycles_for_a_day() -> Result<(), Error> {
    const PERIOD: Duration = Duration::from_secs(16);
    const POLLS: u128 = 24 * 60 * 60 / PERIOD.as_secs() as u128;
    /// Two messages at 5 million each, a call, and the instructions and pages of both.
    const MAX_CYCLES_PER_POLL: u128 = 20_000_000;
    let devnet = Devnet::start()?;
    devnet.bitcoin_canister().stop()?;
    let canister = devnet.install(&module()?, (CanisterArg::Init(InitConfig::default()),))?;
    assert_eq!(canister.query::<Config>("get_config", ())?.burn_cycles, Flag::Disabled);

    // An open call holds a deposit, and a stopped canister has none open.
    let balance = || canister.stop().map(|()| canister.cycles()).and_then(|cycles| canister.start().map(|()| cycles));
    let (ic, before) = (devnet.ic(), balance()?);
    let mut now = ic.get_time();
    for _ in 0..POLLS {
        now = now + PERIOD;
        ic.set_time(now);
        // The call goes out, is refused, and the refusal comes back.
        (0..3).for_each(|_| ic.tick());
    }
    let (spent, polls) = (before - balance()?, u128::from(metric(canister, "source_faults")?));
    println!("a day took {spent} cycles, in {polls} polls");
    assert!(polls >= POLLS / 2, "the canister must keep asking, but asked {polls} times");
    assert!(spent < polls * MAX_CYCLES_PER_POLL, "{polls} polls took {spent} cycles");
    Ok(())
}
