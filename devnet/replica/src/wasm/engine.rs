//! The wasmtime engines, with the IC's Wasm features and instruction prices.

use super::{WASM_STACK, heap, ic0};
use crate::reject::Reject;
use std::sync::{Arc, LazyLock};
use wasmtime::{Config, Engine, Linker, OperatorCost, OptLevel, WasmFeatures};

/// The `ic0` imports, on the engine for modules of that pointer width.
pub fn linker(wasm64: bool) -> Result<&'static Linker<ic0::Host>, Reject> {
    type Shared = LazyLock<wasmtime::Result<Linker<ic0::Host>>>;
    static WASM32: Shared = LazyLock::new(|| ic0::linker(&engine(false)?, false));
    static WASM64: Shared = LazyLock::new(|| ic0::linker(&engine(true)?, true));
    if wasm64 { &WASM64 } else { &WASM32 }.as_ref().map_err(Reject::engine)
}

fn engine(wasm64: bool) -> wasmtime::Result<Engine> {
    let absent = WasmFeatures::MULTI_MEMORY
        | WasmFeatures::RELAXED_SIMD
        | WasmFeatures::THREADS
        | WasmFeatures::EXTENDED_CONST
        | WasmFeatures::FUNCTION_REFERENCES
        | WasmFeatures::GC
        | WasmFeatures::EXCEPTIONS;
    let mut config = Config::new();
    config
        .wasm_features(absent, false)
        .wasm_memory64(wasm64)
        .consume_fuel(true)
        .operator_cost(prices(wasm64))
        .cranelift_nan_canonicalization(true)
        // Canisters arrive optimised, and a test waits for the compiler.
        .cranelift_opt_level(OptLevel::None)
        .generate_address_map(false)
        .wasm_backtrace_max_frames(None)
        .max_wasm_stack(WASM_STACK)
        .async_stack_size(WASM_STACK)
        .with_host_memory(Arc::new(heap::Lender))
        .memory_reservation(heap::CAPACITY as u64)
        .memory_guard_size(heap::GUARD as u64)
        .guard_before_linear_memory(false)
        .memory_may_move(false)
        .memory_init_cow(false)
        // Page tracking needs faults to arrive as signals.
        .macos_use_mach_ports(false);
    Engine::new(&config)
}

/// Operators that are not listed cost 1; `block`, `loop`, `else` and `end` are free.
fn prices(wasm64: bool) -> OperatorCost {
    let mut cost = OperatorCost::new();
    macro_rules! price {
        ($($price:literal: $($operator:ident)+;)+) => {{ $($(cost.$operator = $price;)+)+ }};
    }
    price! {
        1: Nop Drop Return Unreachable;
        2: If Br BrIf BrTable GlobalGet GlobalSet I32x4Shl I32x4ShrU I32x4ShrS I32x4Mul;
        3: I8x16Shuffle;
        5: Call ReturnCall;
        10: CallIndirect ReturnCallIndirect I32DivS I32DivU I32RemS I32RemU I64DivS I64DivU I64RemS I64RemU;
        20: F64Add F64Sub F64Mul F64Div F64Sqrt F32Add F32Sub F32Mul F32Div F32Sqrt MemorySize;
        100: MemoryCopy MemoryFill MemoryInit;
        // The IC's 300 does not fit wasmtime's table.
        255: MemoryGrow;
    }
    if wasm64 {
        price! {
            2: I32Load I64Load F32Load F64Load V128Load I32Load8S I32Load8U I32Load16S I32Load16U
               I64Load8S I64Load8U I64Load16S I64Load16U I64Load32S I64Load32U
               I32Store I64Store F32Store F64Store V128Store I32Store8 I32Store16 I64Store8 I64Store16 I64Store32;
        }
    }
    cost
}
