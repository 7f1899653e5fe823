//! A canister on the application subnet that passes calls on, with cycles.

use mooring_devnet::{Canister, Devnet, Error, Module, candid::Principal};

const TEMPLATE: &str = include_str!("proxy.wat");

pub struct Proxy<'a>(Canister<'a>);

impl<'a> Proxy<'a> {
    /// Each of `methods` calls the method of the same name on `target`, and answers as that does.
    pub fn install(devnet: &'a Devnet, target: Principal, methods: &[&str]) -> Result<Self, Error> {
        let id: String = target.as_slice().iter().map(|byte| format!("\\{byte:02x}")).collect();
        let mut fields = format!("(data (i32.const 32) \"\\{:02x}{id}\")", target.as_slice().len());
        for (at, name) in (64..).step_by(64).zip(methods) {
            fields += &format!(
                r#"(data (i32.const {at}) "{name}")
                (func (export "canister_update {name}") (call $forward (i32.const {at}) (i32.const {})))"#,
                name.len()
            );
        }
        let module = Module::from(wat::parse_str(format!("(module {TEMPLATE} {fields})")).unwrap());
        devnet.install(&module, ()).map(Self)
    }

    pub fn id(&self) -> Principal {
        self.0.id()
    }

    /// The proxy, attaching so many cycles to each call from now on.
    pub fn attaching(&self, cycles: u128) -> Result<Canister<'a>, Error> {
        self.0.update_raw("attach", cycles.to_le_bytes().to_vec()).map(|_| self.0)
    }

    /// How much of what it attached to the last call did not come back.
    pub fn paid(&self) -> Result<u128, Error> {
        let bytes = self.0.query_raw("attached_and_refunded", vec![])?;
        let [attached, refunded] = [0, 1].map(|index| u128::from_le_bytes(bytes.as_chunks().0[index]));
        Ok(attached - refunded)
    }
}
