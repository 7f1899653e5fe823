//! Prints the path of a tool or a module, building it first if need be. `./run` uses this before anything else is built.

use mooring_toolchain::{Error, WasmToolchain, bitcoind, canister};
use std::process::ExitCode;

const USAGE: &str = "usage: mooring-toolchain bitcoind | wasm | canister PACKAGE...";

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let done: Result<(), Error> = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["bitcoind"] => bitcoind().map(|path| println!("{}", path.display())),
        ["wasm"] => WasmToolchain::ensure().map(|toolchain| println!("{toolchain}")),
        ["canister", ref packages @ ..] if !packages.is_empty() => {
            packages.iter().try_for_each(|package| canister(package).map(|path| println!("{}", path.display())))
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    done.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
