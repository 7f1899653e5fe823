//! One program for all suites, so that it links once. `./run test devnet::` runs one of them.

mod canister;
mod canister_input;
mod devnet;
mod escrow;
mod hello;
mod interfaces;
mod payroll;
mod real_chain;
mod relay;
mod sdk;
mod support;
mod traps;
mod wallet;
