//! Breaking links, and mending them.

use crate::{Devnet, Error};

/// Mending a link returns once the Bitcoin canister has caught up, if no other break is in the way. Adapters are
/// numbered from 0.
impl Devnet {
    /// Shuts `bitcoind` down. It keeps its chain and mempool.
    pub fn stop_node(&self) -> Result<(), Error> {
        self.courier().node_is_reachable = false;
        Ok(self.node.stop()?)
    }

    /// Cuts `bitcoind` off from all adapters. It can still mine and reorganise, unseen by the IC.
    pub fn cut_off_node(&self) -> Result<(), Error> {
        self.courier().node_is_reachable = false;
        Ok(self.node.set_connected(false)?)
    }

    /// Brings back a node that was stopped or cut off.
    pub fn restore_node(&self) -> Result<(), Error> {
        if self.node.is_running() {
            self.node.set_connected(true)?;
        } else {
            self.node.restart()?;
        }
        self.courier().node_is_reachable = true;
        self.catch_up()
    }

    /// Stops an adapter, which loses the transactions that it holds. The others answer in its place; with none left,
    /// transactions wait in the relay.
    pub fn stop_adapter(&self, index: usize) -> Result<(), Error> {
        self.courier().adapter(index)?.stop();
        Ok(())
    }

    /// Cuts an adapter off from `bitcoind`. It goes on answering from what it has, and holds transactions, as an
    /// eclipsed one would.
    pub fn cut_off_adapter(&self, index: usize) -> Result<(), Error> {
        self.courier().adapter(index)?.cut_off();
        Ok(())
    }

    /// Brings back an adapter that was stopped or cut off.
    pub fn restore_adapter(&self, index: usize) -> Result<(), Error> {
        self.courier().adapter(index)?.restore()?;
        self.catch_up()
    }

    fn catch_up(&self) -> Result<(), Error> {
        if !self.courier().has_path_to_node() {
            return Ok(());
        }
        self.wait_in_real_time("the adapters to reach bitcoind", || self.courier().is_connected())?;
        self.sync()
    }
}
