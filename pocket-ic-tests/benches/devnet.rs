//! How long a user's test waits for the devnet.

use mooring_devnet::{Devnet, Error, bitcoin::Amount, throwaway_address};
use std::time::{Duration, Instant};

const STARTS: usize = 7;
const BLOCKS: usize = 50;

fn main() -> Result<(), Error> {
    let funded = || {
        let devnet = Devnet::start()?;
        devnet.fund(throwaway_address(), Amount::ONE_BTC)?;
        Ok(devnet)
    };
    println!("figure\tmedian ms\tslowest ms");
    measure("first funded devnet of a process", 1, funded)?;
    measure("each further funded devnet", STARTS, funded)?;
    let devnet = funded()?;
    measure("mine a block, until canisters see it", BLOCKS, || devnet.mine(1))?;
    measure("fund an address", BLOCKS, || devnet.fund(throwaway_address(), Amount::from_sat(10_000)))?;
    measure("reorganise one block", BLOCKS, || devnet.reorg(1))
}

fn measure<T>(name: &str, runs: usize, mut work: impl FnMut() -> Result<T, Error>) -> Result<(), Error> {
    let time = |_| {
        let start = Instant::now();
        work().map(|_result| start.elapsed())
    };
    let mut times = (0..runs).map(time).collect::<Result<Vec<Duration>, _>>()?;
    times.sort();
    println!("{name}\t{}\t{}", times[runs / 2].as_millis(), times[runs - 1].as_millis());
    Ok(())
}
