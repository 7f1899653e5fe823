//! An embedded server for the part of PocketIC's protocol that canister tests use.
