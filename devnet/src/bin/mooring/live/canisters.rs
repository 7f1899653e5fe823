//! The canisters of a running devnet, by name.

use crate::contract::{Interface, to_json};
use crate::report::Report;
use anyhow::{Context, Result, bail, ensure};
use candid::Principal;
use mooring_devnet::{Canister, Devnet, Module, embedded_replica, identity};
use serde_json::{Value, json};
use std::{collections::BTreeMap, path::Path};

const BITCOIN: &str = "bitcoin";

struct Deployed {
    id: Principal,
    interface: Interface,
    argument: String,
}

pub struct Canisters<'a> {
    devnet: &'a Devnet,
    by_name: BTreeMap<String, Deployed>,
}

impl<'a> Canisters<'a> {
    pub fn new(devnet: &'a Devnet) -> Result<Self> {
        let interface = Interface::beside(&mooring_toolchain::canister("mooring-bitcoin-canister")?)?;
        let bitcoin = Deployed { id: devnet.bitcoin_canister().id(), interface, argument: String::new() };
        Ok(Self { devnet, by_name: BTreeMap::from([(BITCOIN.to_owned(), bitcoin)]) })
    }

    pub fn ids(&self) -> impl Iterator<Item = (&str, Principal)> {
        self.by_name.iter().map(|(name, deployed)| (name.as_str(), deployed.id))
    }

    pub fn find(&self, name_or_id: &str) -> Result<Canister<'a>> {
        Ok(self.devnet.canister(self.deployed(name_or_id)?.id))
    }

    pub fn deploy(
        &mut self,
        name: Option<String>,
        file: &Path,
        argument: Option<String>,
        erase: bool,
    ) -> Result<Report> {
        let name = name.or_else(|| Some(file.file_prefix()?.to_str()?.to_owned())).context("give it a --name")?;
        ensure!(![BITCOIN, "bitcoind"].contains(&name.as_str()), "the name {name:?} is taken; give it another --name");
        let (module, interface) = (Module::read(file)?, Interface::beside(file)?);
        let old = self.by_name.get(&name);
        let argument = argument.or_else(|| Some(old?.argument.clone())).unwrap_or_else(|| "()".to_owned());
        let args = interface.init_args(&argument)?;
        let canister = old.map_or_else(|| self.devnet.create_canister(), |old| self.devnet.canister(old.id));
        let action = match old {
            Some(_) if !erase => canister.upgrade_raw(&module, args).map(|()| "Upgraded"),
            Some(_) => canister.reinstall_raw(&module, args).map(|()| "Reinstalled"),
            None => canister.reinstall_raw(&module, args).map(|()| "Installed"),
        }?;
        // Lets the canister's first timers run, in which the SDK fetches its keys.
        self.devnet.advance_time(std::time::Duration::from_secs(1));
        let id = canister.id();
        let json = json!({ "name": name, "id": id.to_text(), "action": action.to_lowercase() });
        let report = Report::new(format!("{action} {name} as {id}."), json);
        self.by_name.insert(name, Deployed { id, interface, argument });
        Ok(report)
    }

    /// The cost is all that the canister spent while the call ran, so a timer that fired meanwhile is in it.
    pub fn call(&self, name_or_id: &str, method: &str, arguments: &str, caller: &str) -> Result<Report> {
        let deployed = self.deployed(name_or_id)?;
        let caller = if caller == "anonymous" { Principal::anonymous() } else { identity(caller) };
        let canister = self.devnet.canister(deployed.id).as_caller(caller);
        let replica = embedded_replica()?;
        let instructions = || Some(replica?.usage(self.devnet.ic().instance_id(), deployed.id)?.charged);

        let before = (canister.cycles(), instructions());
        let reply = deployed.interface.call(canister, method, arguments)?;
        let cycles = before.0.saturating_sub(canister.cycles());
        let instructions = instructions().zip(before.1).map(|(after, before)| after - before);

        let result = match &reply.args[..] {
            [] => Value::Null,
            [one] => to_json(one),
            several => several.iter().map(to_json).collect(),
        };
        let counted = instructions.map(|count| format!(", {} instructions", grouped(count.into())));
        let cycles_spent = u64::try_from(cycles).unwrap_or(u64::MAX);
        let json = json!({ "result": result, "candid": reply.to_string(), "cycles": cycles_spent, "instructions": instructions });
        Ok(Report::new(&reply, json).with_aside(format!(
            "Cost: {} cycles{}",
            grouped(cycles),
            counted.unwrap_or_default()
        )))
    }

    fn deployed(&self, name_or_id: &str) -> Result<&Deployed> {
        let matches = |name: &str, id: Principal| {
            name == name_or_id.replace('-', "_") || name == name_or_id || id.to_text() == name_or_id
        };
        match self.by_name.iter().find(|(name, deployed)| matches(name, deployed.id)) {
            Some((_, deployed)) => Ok(deployed),
            None => {
                let names: Vec<_> = self.ids().map(|(name, _)| name).collect();
                bail!("no canister {name_or_id:?} is deployed, only {}; see `mooring deploy --help`", names.join(", "))
            }
        }
    }
}

fn grouped(number: u128) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
