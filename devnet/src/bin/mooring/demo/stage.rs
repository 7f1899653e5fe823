//! What the stories share. A figure is printed only by comparing it with `bitcoind`'s.

use crate::contract::{Interface, to_json};
use anyhow::{Context, Result, bail, ensure};
use bitcoin::Amount;
use mooring_devnet::{Canister, Devnet, Module, identity};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::io::{self, Write};
use std::{cell::RefCell, fmt::Display};

pub struct Stage<'a> {
    pub devnet: &'a Devnet,
    story: &'static str,
    is_spoken: bool,
    checks: RefCell<Vec<Value>>,
}

impl<'a> Stage<'a> {
    pub fn new(devnet: &'a Devnet, story: &'static str, is_spoken: bool) -> Self {
        let stage = Self { devnet, story, is_spoken, checks: RefCell::default() };
        stage.say(format_args!("\n=== {story} ==="));
        stage
    }

    /// Installs the example that the story is named after. `argument` is Candid text.
    pub fn install(&self, argument: &str) -> Result<Contract<'a>> {
        let path = mooring_toolchain::canister(self.story)?;
        let (canister, interface) = (self.devnet.create_canister(), Interface::beside(&path)?);
        canister.reinstall_raw(&Module::read(path)?, interface.init_args(argument)?)?;
        Ok(Contract { canister, interface })
    }

    /// The IC's clock, in seconds.
    pub fn now(&self) -> u64 {
        self.devnet.ic().get_time().as_nanos_since_unix_epoch() / 1_000_000_000
    }

    /// [`Devnet::wait_for`], with a probe that calls a [`Contract`].
    pub fn wait_for<T>(&self, what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        self.devnet.wait_for(what, || Ok(probe().transpose()))?
    }

    /// Says what happens next, without figures.
    pub fn scene(&self, text: impl Display) {
        self.say(format_args!("\n{text}"));
    }

    /// Prints a figure from the IC, and fails unless `bitcoind`'s is the same.
    pub fn check<T: PartialEq + Display>(&self, what: &str, on_ic: T, in_bitcoind: T) -> Result<()> {
        ensure!(on_ic == in_bitcoind, "{what}: the canister says {on_ic}, but bitcoind says {in_bitcoind}");
        self.say(format_args!("  ✓ {what:<32} {on_ic}"));
        self.checks.borrow_mut().push(json!({ "story": self.story, "what": what, "value": on_ic.to_string() }));
        Ok(())
    }

    /// [`check`](Self::check) for a number of satoshis.
    pub fn check_amount(&self, what: &str, on_ic: u64, in_bitcoind: Amount) -> Result<()> {
        self.check(what, format!("{:.8}", Amount::from_sat(on_ic)), format!("{in_bitcoind:.8}"))
    }

    /// Checks the Bitcoin canister's best block.
    pub fn check_tip(&self) -> Result<()> {
        let status = self.devnet.status();
        let (height, hash) = status.canister.tip.with_context(|| status.to_string())?;
        self.check("height", height, self.devnet.node().height()?)?;
        self.check("tip", hash, self.devnet.node().tip()?)
    }

    pub fn into_checks(self) -> Vec<Value> {
        self.checks.into_inner()
    }

    fn say(&self, line: impl Display) {
        if self.is_spoken {
            let _ = writeln!(io::stdout(), "{line}");
        }
    }
}

/// An installed example, called as `mooring call` would.
pub struct Contract<'a> {
    canister: Canister<'a>,
    interface: Interface,
}

impl Contract<'_> {
    /// Calls a method that returns `Ok` or `Err` as the identity `caller`, and reads the `Ok` from its JSON form.
    pub fn call<T: DeserializeOwned>(&self, caller: &str, method: &str, arguments: &str) -> Result<T> {
        let reply = self.interface.call(self.canister.as_caller(identity(caller)), method, arguments)?;
        let ok = match reply.args.first().map(to_json) {
            Some(Value::String(case)) if case == "Ok" => Value::Null,
            Some(Value::Object(mut case)) if case.contains_key("Ok") => case["Ok"].take(),
            _ => bail!("{method} answered {reply}"),
        };
        serde_json::from_value(ok).with_context(|| format!("{method} answered {reply}"))
    }
}
