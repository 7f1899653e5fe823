//! Balances, attached cycles, and the prices that a canister can ask for.

use super::{Api, Host, Mode::*, Modes, Result, Type::*};
use crate::reject::{self, unsupported};

// What the `cost_sign_with_*` functions return.
const KNOWN_KEY: u64 = 0;
const UNKNOWN_SCHEME: u64 = 1;
const UNKNOWN_KEY: u64 = 2;

pub fn join(high: u64, low: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

pub fn define(api: &mut Api) {
    amount(api.allow(Modes::of(&[Reply, Reject])), "msg_cycles_refunded", |host| host.input.refunded_cycles);

    api.allow(Modes::of(&[Update, ReplicatedQuery, Reply, Reject]));
    amount(api, "msg_cycles_available", Host::available_cycles);
    api.procedure("msg_cycles_accept128", [I64, I64, Size], |host, [high, low, dst]| {
        let accepted = host.accept_cycles(join(high, low));
        host.write_cycles(dst, accepted)
    });
    if !api.wasm64 {
        api.function("msg_cycles_accept", [I64], I64, |host, [most]| Ok(host.accept_cycles(most.into()) as u64));
    }

    api.allow(Modes::of(&[Init, PreUpgrade, Update, ReplicatedQuery, Reply, Reject, Cleanup, Task]));
    api.procedure("cycles_burn128", [I64, I64, Size], |host, [high, low, dst]| {
        let burnt = join(high, low).min(host.liquid_balance());
        host.effects.balance -= burnt;
        host.write_cycles(dst, burnt)
    });

    amount(api.allow(Modes::AFTER_START), "canister_cycle_balance", |host| host.effects.balance);
    api.procedure("canister_liquid_cycle_balance128", [Size], |host, [dst]| {
        host.write_cycles(dst, host.liquid_balance())
    });

    define_costs(api.allow(Modes::ALWAYS));
}

/// Defines `<name>128` and, for wasm32, the older `<name>`.
fn amount(api: &mut Api, name: &str, get: fn(&Host) -> u128) {
    api.procedure(&format!("{name}128"), [Size], move |host, [dst]| host.write_cycles(dst, get(host)));
    if !api.wasm64 {
        api.function(name, [], I64, move |host, []| {
            u64::try_from(get(host))
                .map_err(|_| reject::Reject::trapped("cycles amount too big for 64-bit representation"))
        });
    }
}

fn define_costs(api: &mut Api) {
    let lacking = |name| reject::Reject::trapped(unsupported(name));
    api.procedure("cost_call", [I64, I64, Size], |host, [name_size, payload_size, dst]| {
        let bytes = u128::from(name_size) + u128::from(payload_size);
        host.write_cycles(dst, host.surroundings.subnet.call_deposit(bytes, host.wasm64))
    });
    api.procedure("cost_create_canister", [Size], |host, [dst]| {
        host.write_cycles(dst, host.surroundings.subnet.creation_fee())
    });
    api.procedure("cost_http_request", [I64, I64, Size], |host, [request, response, dst]| {
        host.write_cycles(dst, host.surroundings.subnet.http_request_fee(request, response))
    });
    api.procedure("cost_http_request_v2", [Size; 3], move |_, _| Err(lacking("ic0.cost_http_request_v2")));
    api.function("cost_sign_with_ecdsa", [Size, Size, I32, Size], I32, Host::signature_cost);
    api.function("cost_sign_with_schnorr", [Size, Size, I32, Size], I32, Host::signature_cost);
    api.function("cost_vetkd_derive_key", [Size, Size, I32, Size], I32, move |_, _| {
        Err(lacking("ic0.cost_vetkd_derive_key"))
    });
}

impl Host {
    pub(super) fn liquid_balance(&self) -> u128 {
        self.effects.balance.saturating_sub(self.surroundings.frozen_cycles)
    }

    /// What was not accepted leaves with the answer.
    fn available_cycles(&self) -> u128 {
        if self.is_answered() { 0 } else { self.input.attached_cycles - self.effects.accepted_cycles }
    }

    fn accept_cycles(&mut self, most: u128) -> u128 {
        let accepted = most.min(self.available_cycles());
        self.effects.accepted_cycles += accepted;
        self.effects.balance = self.effects.balance.saturating_add(accepted);
        accepted
    }

    fn write_cycles(&mut self, dst: u64, cycles: u128) -> Result<()> {
        self.write(dst, &cycles.to_le_bytes())
    }

    fn signature_cost(&mut self, [src, size, scheme, dst]: [u64; 4]) -> Result<u64> {
        let name = self.read_text(src, size)?;
        // ECDSA has two curves, and Schnorr two algorithms.
        if scheme > 1 {
            return Ok(UNKNOWN_SCHEME);
        }
        match self.surroundings.key_fees.get(name.as_str()) {
            Some(&fee) => self.write_cycles(dst, fee).map(|()| KNOWN_KEY),
            None => Ok(UNKNOWN_KEY),
        }
    }
}
