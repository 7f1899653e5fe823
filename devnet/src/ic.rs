//! The PocketIC server, and the principals that call it.

use crate::Error;
use candid::Principal;
use mooring_replica::Server;
use pocket_ic::PocketIcBuilder;
use std::sync::OnceLock;

/// A principal that is the same for the same name, in every test and on the command line.
pub fn identity(name: &str) -> Principal {
    Principal::self_authenticating(format!("mooring identity {name}"))
}

/// The identity `owner`: it installs and controls the devnet's canisters, and calls them unless another is named.
pub fn owner() -> Principal {
    identity("owner")
}

/// A PocketIC builder with the subnets that a devnet uses, for adding your own before
/// [`Builder::pocket_ic`](crate::Builder::pocket_ic).
///
/// It uses the server that `POCKET_IC_BIN` names, or else the embedded replica.
pub fn pocket_ic_builder() -> Result<PocketIcBuilder, Error> {
    let builder = PocketIcBuilder::new().with_application_subnet().with_bitcoin_subnet();
    let builder = builder.with_fiduciary_subnet().with_test_threshold_keys_subnet();
    Ok(match embedded_replica()? {
        Some(server) => builder.with_server_url(server.url()),
        None => builder,
    })
}

/// This process's embedded replica, started on first use; `None` if `POCKET_IC_BIN` selects another server.
///
/// It is for measuring costs. A test that uses it cannot run on DFINITY's server.
pub fn embedded_replica() -> Result<Option<&'static Server>, Error> {
    static SERVER: OnceLock<Result<Server, String>> = OnceLock::new();
    if std::env::var_os("POCKET_IC_BIN").is_some() {
        return Ok(None);
    }
    let cache = mooring_toolchain::cache_dir()?.join("modules");
    let server = SERVER.get_or_init(|| Server::builder().cache_dir(cache).start().map_err(|error| error.to_string()));
    server.as_ref().map(Some).map_err(|cause| Error::starting("the replica", cause))
}
