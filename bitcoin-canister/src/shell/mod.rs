//! The entry points on the IC. All that they do is move bytes between the system and a [`Canister`].
//!
//! They use the system interface directly. An executor and a timer library would each add pages or messages to every
//! poll, and the canister polls every second.

mod exports;
mod pace;
mod syncing;
mod system;

use std::cell::RefCell;

use ic_btc_interface::CanisterArg;
use ic_stable_structures::DefaultMemoryImpl;

use crate::decode::{decode, shorten};
use crate::{Answer, Canister, Error, Method, OutgoingTransaction, Rules};
use pace::Pace;

struct State {
    canister: Canister,
    pace: Pace,
}

thread_local! {
    static STATE: RefCell<Option<State>> = const { RefCell::new(None) };
}

fn with_state<T>(run: impl FnOnce(&mut State) -> T) -> T {
    STATE.with_borrow_mut(|state| run(state.as_mut().expect("set on install and on upgrade")))
}

fn init() {
    start(|argument| match argument {
        CanisterArg::Init(config) => {
            Canister::install(DefaultMemoryImpl::default(), config, Rules::of).map_err(|error| error.to_string())
        }
        CanisterArg::Upgrade(_) => Err("to install, pass `variant { init = record { ... } }`".to_owned()),
    });
}

fn post_upgrade() {
    start(|argument| {
        let CanisterArg::Upgrade(change) = argument else {
            return Err("to upgrade, pass `variant { upgrade = null }` or no argument".to_owned());
        };
        let mut canister =
            Canister::open(DefaultMemoryImpl::default(), Rules::of).map_err(|error| error.to_string())?;
        change.map(|change| canister.set_config(change)).transpose().map_err(|error| error.to_string())?;
        Ok(canister)
    });
}

/// Traps if `make` fails, which is the only way to refuse an install or an upgrade.
fn start(make: impl FnOnce(CanisterArg) -> Result<Canister, String>) {
    std::panic::set_hook(Box::new(|panic| ic0::trap(panic.to_string().as_bytes())));
    let argument = install_argument(&system::argument()).map_err(|cause| Error::MalformedRequest(cause).to_string());
    let canister = argument.and_then(make).unwrap_or_else(|reason| ic0::trap(reason.as_bytes()));
    STATE.set(Some(State { canister, pace: Pace::new(ic0::time()) }));
    with_state(|state| state.set_timer());
}

/// No argument and `null` ask for a plain upgrade. Any other argument that does not fit is an error, though Candid
/// would make it `null`: the settings in it would be lost without a word.
fn install_argument(bytes: &[u8]) -> Result<CanisterArg, String> {
    if bytes.is_empty() || decode::<Option<candid::Reserved>>(bytes)?.is_none() {
        return Ok(CanisterArg::Upgrade(None));
    }
    decode(bytes).or_else(|cause| decode::<Option<CanisterArg>>(bytes)?.ok_or(cause))
}

fn serve(method: Method) {
    with_state(|state| {
        match state.canister.serve(method, &system::argument(), &mut system::CurrentCall) {
            Ok(Answer::Reply(reply)) => system::reply(&reply),
            Ok(Answer::Forward(transaction)) => forward(&state.canister, &transaction),
            Err(error) => ic0::msg_reject(method.rejection(&error).as_bytes()),
        }
        if method == Method::SetConfig {
            state.set_timer();
        }
    });
}

fn forward(canister: &Canister, transaction: &OutgoingTransaction) {
    extern "C" fn on_reply(_: usize) {
        system::reply(system::NO_VALUES);
    }
    extern "C" fn on_reject(_: usize) {
        reject(&system::reject_message());
    }
    extern "C" fn on_trap(_: usize) {}
    fn reject(reason: &str) {
        ic0::msg_reject(Method::SendTransaction.rejection(&Error::SendFailed(shorten(reason))).as_bytes());
    }
    let callbacks = system::Callbacks { on_reply, on_reject, on_trap, context: 0 };
    let source = canister.settings.blocks_source();
    if let Err(reason) = system::call(source, "bitcoin_send_transaction_internal", transaction, callbacks) {
        reject(reason);
    }
}
