//! The System API. Each function is declared with its signature, the modes that may call it, and its price.

mod calls;
mod cycles;
mod host;
mod message;
mod system;

pub use host::Host;

use super::Mode::{self, *};
use crate::reject;
use wasmtime::{Engine, FuncType, Linker, ValRaw, ValType};

type Result<T> = std::result::Result<T, reject::Reject>;

/// The instructions that most system calls cost, besides their bytes.
const STANDARD: u64 = 500;
/// The instructions for each byte of a reply or a call.
const PAYLOAD_BYTE: u64 = 50;
const MAX_PARAMS: usize = 8;

#[derive(Clone, Copy)]
struct Modes(u16);

impl Modes {
    const ALWAYS: Self = Self(u16::MAX);
    const AFTER_START: Self = Self(!(1 << Start as u16));

    const fn of(modes: &[Mode]) -> Self {
        match modes {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u16 | Self::of(rest).0),
        }
    }

    fn contains(self, mode: Mode) -> bool {
        self.0 & 1 << mode as u16 != 0
    }
}

#[derive(Clone, Copy)]
enum Type {
    I32,
    I64,
    /// `i32` in a wasm32 module and `i64` in a wasm64 one.
    Size,
}

pub fn linker(engine: &Engine, wasm64: bool) -> wasmtime::Result<Linker<Host>> {
    let mut api = Api { linker: Linker::new(engine), wasm64, modes: Modes::ALWAYS, price: STANDARD };
    message::define(&mut api);
    calls::define(&mut api);
    cycles::define(&mut api);
    system::define(&mut api);
    Ok(api.linker)
}

struct Api {
    linker: Linker<Host>,
    wasm64: bool,
    modes: Modes,
    price: u64,
}

type Body = Box<dyn Fn(&mut Host, &[u64; MAX_PARAMS]) -> Result<u64> + Send + Sync>;

impl Api {
    /// Sets who may call the functions that are defined next, at the standard price.
    fn allow(&mut self, modes: Modes) -> &mut Self {
        (self.modes, self.price) = (modes, STANDARD);
        self
    }

    /// Sets the price of the functions that are defined next.
    fn priced(&mut self, instructions: u64) -> &mut Self {
        self.price = instructions;
        self
    }

    fn function<const N: usize>(
        &mut self,
        name: &str,
        params: [Type; N],
        result: Type,
        body: impl Fn(&mut Host, [u64; N]) -> Result<u64> + Send + Sync + 'static,
    ) -> &mut Self {
        self.define(name, &params, Some(result), Box::new(move |host, args| body(host, first(args))))
    }

    fn procedure<const N: usize>(
        &mut self,
        name: &str,
        params: [Type; N],
        body: impl Fn(&mut Host, [u64; N]) -> Result<()> + Send + Sync + 'static,
    ) -> &mut Self {
        self.define(name, &params, None, Box::new(move |host, args| body(host, first(args)).map(|()| 0)))
    }

    /// Defines `<name>_size` and `<name>_copy`.
    fn blob(&mut self, name: &str, get: fn(&Host) -> &[u8]) -> &mut Self {
        self.function(&format!("{name}_size"), [], Type::Size, move |host, []| Ok(get(host).len() as u64));
        self.procedure(&format!("{name}_copy"), [Type::Size; 3], move |host, [dst, offset, size]| {
            let part = host.part(get(host), offset, size)?.to_vec();
            host.write(dst, &part)
        })
    }

    fn define(&mut self, name: &str, params: &[Type], result: Option<Type>, body: Body) -> &mut Self {
        let is_wide = |ty: &Type| matches!((ty, self.wasm64), (Type::I64, _) | (Type::Size, true));
        let value_type = |ty| if is_wide(ty) { ValType::I64 } else { ValType::I32 };
        let ty = FuncType::new(self.linker.engine(), params.iter().map(value_type), result.iter().map(value_type));
        let (wide_params, wide_result): (Vec<_>, _) =
            (params.iter().map(is_wide).collect(), result.as_ref().map(is_wide));
        let (modes, price) = (self.modes, self.price);
        // The two linkers live as long as the process.
        let name: &'static str = name.to_owned().leak();
        // SAFETY: the closure reads exactly the parameters of `ty`, and writes exactly its result.
        unsafe {
            self.linker.func_new_unchecked("ic0", name, ty, move |mut caller, values| {
                let mut args = [0; MAX_PARAMS];
                for (index, &wide) in wide_params.iter().enumerate() {
                    let value = values[index].assume_init_ref();
                    args[index] = if wide { value.get_u64() } else { value.get_u32().into() };
                }
                let fuel = caller.get_fuel()?;
                let host = caller.data_mut();
                host.enter(name, modes, price, fuel)?;
                let result = body(host, &args)?;
                if let Some(wide) = wide_result {
                    values[0].write(if wide { ValRaw::u64(result) } else { ValRaw::u32(result as u32) });
                }
                Ok(())
            })
        }
        .expect("each name is defined once");
        self
    }
}

fn first<const N: usize>(args: &[u64; MAX_PARAMS]) -> [u64; N] {
    *args.first_chunk().expect("no system call has more parameters")
}
