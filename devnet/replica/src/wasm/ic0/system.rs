//! The canister's identity, clock, stable memory, certified data, environment and log.

use super::{Api, Host, Mode::*, Modes, Result, STANDARD, Type::*};
use crate::{certificate, reject};
use ic_management_canister_types::CanisterStatusType;
use pocket_ic::ErrorCode;

const MAX_CERTIFIED_DATA: u64 = 32;
const MAX_PRINT: u64 = 32 * 1024;
const MAX_TRAP_MESSAGE: u64 = 16 * 1024;
/// The pages that 32-bit offsets reach.
const STABLE32_PAGES: u64 = 1 << 16;
const STABLE_ACCESS: u64 = 20;

pub fn define(api: &mut Api) {
    api.allow(Modes::AFTER_START)
        .blob("canister_self", |host| host.surroundings.id.as_slice())
        .blob("subnet_self", |host| host.surroundings.subnet.id.as_slice())
        .function("subnet_self_node_count", [], I32, |host, []| Ok(host.surroundings.subnet.nodes().into()))
        .function("canister_version", [], I64, |host, []| Ok(host.surroundings.version))
        .function("time", [], I64, |host, []| Ok(host.surroundings.time))
        .function("canister_status", [], I32, |host, []| {
            Ok(match host.surroundings.status {
                CanisterStatusType::Running => 1,
                CanisterStatusType::Stopping => 2,
                CanisterStatusType::Stopped => 3,
            })
        });
    api.allow(Modes::of(&[Init, PreUpgrade, Update, Reply, Reject, Cleanup, Task])).function(
        "global_timer_set",
        [I64],
        I64,
        |host, [at]| Ok(std::mem::replace(&mut host.effects.timer, at)),
    );
    api.allow(Modes::ALWAYS)
        .function("in_replicated_execution", [], I32, |host, []| Ok(host.mode.is_replicated().into()))
        .procedure("trap", [Size; 2], Host::trap)
        .priced(100)
        .procedure("debug_print", [Size; 2], Host::debug_print)
        .priced(200)
        .function("performance_counter", [I32], I64, Host::performance_counter)
        .priced(1_000)
        .function("is_controller", [Size; 2], I32, |host, [src, size]| {
            let principal = host.read_principal(src, size)?;
            Ok(host.surroundings.controllers.contains(&principal).into())
        });
    define_stable_memory(api);
    define_certification(api);
    define_environment(api);
}

fn define_stable_memory(api: &mut Api) {
    api.allow(Modes::ALWAYS)
        .function("stable64_grow", [I64], I64, |host, [pages]| {
            Ok(host.stable.grow(pages, u64::MAX).unwrap_or(u64::MAX))
        })
        .priced(STABLE_ACCESS)
        .function("stable64_size", [], I64, |host, []| Ok(host.stable.pages()))
        .procedure("stable64_read", [I64; 3], Host::stable_read)
        .procedure("stable64_write", [I64; 3], Host::stable_write);
    if !api.wasm64 {
        api.function("stable_size", [], I32, |host, []| Ok(host.stable32()?.stable.pages()))
            .procedure("stable_read", [I32; 3], |host, args| host.stable32()?.stable_read(args))
            .procedure("stable_write", [I32; 3], |host, args| host.stable32()?.stable_write(args))
            .priced(STANDARD)
            .function("stable_grow", [I32], I32, |host, [pages]| {
                Ok(host.stable32()?.stable.grow(pages, STABLE32_PAGES).unwrap_or(u64::MAX))
            });
    }
}

fn define_certification(api: &mut Api) {
    api.allow(Modes::of(&[Init, PreUpgrade, Update, ReplicatedQuery, Reply, Reject, Cleanup, Task]))
        .blob("root_key", |_| &certificate::ROOT_KEY);
    api.allow(Modes::of(&[Init, PreUpgrade, Update, Reply, Reject, Task]));
    api.procedure("certified_data_set", [Size; 2], |host, [src, size]| {
        if size > MAX_CERTIFIED_DATA {
            return Err(host.misuse(format!("certified data must be no larger than {MAX_CERTIFIED_DATA} bytes")));
        }
        host.effects.certified_data = host.read(src, size, 1)?;
        Ok(())
    });
    api.allow(Modes::AFTER_START)
        .function("data_certificate_present", [], I32, |host, []| Ok(host.input.with_certificate.into()));
    api.allow(Modes::of(&[Query, CompositeQuery]))
        .function("data_certificate_size", [], Size, |host, []| Ok(host.data_certificate()?.len() as u64))
        .procedure("data_certificate_copy", [Size; 3], |host, [dst, offset, size]| {
            let certificate = host.data_certificate()?;
            host.write(dst, host.part(&certificate, offset, size)?)
        });
}

fn define_environment(api: &mut Api) {
    api.allow(Modes::AFTER_START)
        .function("env_var_count", [], Size, |host, []| Ok(host.surroundings.environment.len() as u64))
        .function("env_var_name_size", [Size], Size, |host, [index]| Ok(host.variable_name(index)?.len() as u64))
        .procedure("env_var_name_copy", [Size; 4], |host, [index, dst, offset, size]| {
            let name = host.variable_name(index)?;
            host.write(dst, host.part(name.as_bytes(), offset, size)?)
        })
        .function("env_var_name_exists", [Size; 2], I32, |host, [src, size]| {
            let name = host.read_text(src, size)?;
            Ok(host.surroundings.environment.contains_key(&name).into())
        })
        .function("env_var_value_size", [Size; 2], Size, |host, [src, size]| Ok(host.variable(src, size)?.len() as u64))
        .procedure("env_var_value_copy", [Size; 5], |host, [name_src, name_size, dst, offset, size]| {
            let value = host.variable(name_src, name_size)?;
            host.write(dst, host.part(value.as_bytes(), offset, size)?)
        });
}

impl Host {
    fn trap(&mut self, [src, size]: [u64; 2]) -> Result<()> {
        let bytes = self.heap.read(src, size.min(MAX_TRAP_MESSAGE)).unwrap_or(b"(trap message out of memory bounds)");
        let text = String::from_utf8_lossy(bytes).into_owned();
        let message = format!("Canister called `ic0.trap` with message: '{text}'");
        self.print(format!("[TRAP]: {text}").into_bytes());
        Err(reject::Reject::new(ErrorCode::CanisterCalledTrap, message))
    }

    /// Never traps for its arguments.
    fn debug_print(&mut self, [src, size]: [u64; 2]) -> Result<()> {
        let size = size.min(MAX_PRINT);
        self.print(self.heap.read(src, size).unwrap_or(b"(debug message out of memory bounds)").to_vec());
        self.charge(size)
    }

    fn performance_counter(&mut self, [kind]: [u64; 1]) -> Result<u64> {
        match kind {
            0 => Ok(self.cost().charged),
            1 => Ok(self.cost().charged + self.input.earlier_instructions),
            _ => Err(self.misuse(format!("Error getting performance counter type {kind}"))),
        }
    }

    fn data_certificate(&mut self) -> Result<Vec<u8>> {
        if !self.input.with_certificate {
            return Err(self.misuse("no data certificate is present"));
        }
        let (id, time) = (self.surroundings.id, self.surroundings.time);
        Ok(self.certificate.get_or_insert_with(|| certificate::certify(id, &self.effects.certified_data, time)).clone())
    }

    fn stable32(&mut self) -> Result<&mut Self> {
        if self.stable.pages() > STABLE32_PAGES {
            return Err(reject::Reject::trapped("32 bit stable memory api used on a memory larger than 4GB"));
        }
        Ok(self)
    }

    fn stable_read(&mut self, [dst, offset, size]: [u64; 3]) -> Result<()> {
        self.stable.read(offset, self.heap.write(dst, size).ok_or_else(heap_out_of_bounds)?)?;
        self.charge(size)
    }

    fn stable_write(&mut self, [offset, src, size]: [u64; 3]) -> Result<()> {
        self.stable.write(offset, self.heap.read(src, size).ok_or_else(heap_out_of_bounds)?)?;
        self.charge(size)
    }

    fn variable_name(&self, index: u64) -> Result<String> {
        let name = self.surroundings.environment.keys().nth(index as usize).cloned();
        name.ok_or_else(|| self.misuse(format!("environment variable index {index} is out of bounds")))
    }

    fn variable(&mut self, name_src: u64, name_size: u64) -> Result<String> {
        let name = self.read_text(name_src, name_size)?;
        let value = self.surroundings.environment.get(&name).cloned();
        value.ok_or_else(|| self.misuse(format!("environment variable {name} not found")))
    }
}

fn heap_out_of_bounds() -> reject::Reject {
    reject::Reject::trapped("heap out of bounds")
}
