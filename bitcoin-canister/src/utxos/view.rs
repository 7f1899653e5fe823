//! Which blocks a read counts.

use mooring_chain::Height;
use serde::{Deserialize, Serialize};

/// A block's number in the order in which blocks were applied. It grows along every branch and is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Serial(pub u32);

impl Serial {
    pub const GENESIS: Self = Self(0);

    /// Keys tell coins from balances by a serial's highest bit.
    pub fn next(self) -> Self {
        assert!(self.0 < i32::MAX as u32, "fewer than 2³¹ blocks are ever applied");
        Self(self.0 + 1)
    }
}

/// Blocks with consecutive serials at consecutive heights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub first: Serial,
    height: u32,
    len: u32,
}

/// A set of blocks with their heights. A chain without forks is one run, however long.
#[derive(Clone, Debug, Default)]
pub struct Runs(Vec<Run>);

impl Runs {
    /// Adds a block with a higher serial than any so far, and returns the run that it is in.
    pub fn push(&mut self, serial: Serial, height: Height) -> Run {
        let height = height.to_u32();
        match self.0.last_mut() {
            Some(run) if (run.first.0 + run.len, run.height + run.len) == (serial.0, height) => run.len += 1,
            _ => self.0.push(Run { first: serial, height, len: 1 }),
        }
        self.0[self.0.len() - 1]
    }

    #[inline(always)]
    fn height_of(&self, serial: Serial) -> Option<Height> {
        let run = match self.0.last()? {
            last if last.first <= serial => last,
            _ => self.run_before(serial)?,
        };
        let offset = serial.0.wrapping_sub(run.first.0);
        (offset < run.len).then(|| Height::new(run.height.wrapping_add(offset)))
    }

    fn run_before(&self, serial: Serial) -> Option<&Run> {
        self.0[..self.0.partition_point(|run| run.first <= serial)].last()
    }

    fn height_before(&self, serial: Serial) -> Option<Height> {
        let run = self.run_before(serial)?;
        Some(Height::new(run.height + (serial.0 - run.first.0).min(run.len - 1)))
    }

    /// The blocks must form a chain.
    pub fn serial_at(&self, height: Height) -> Option<Serial> {
        let run = self.0[..self.0.partition_point(|run| run.height <= height.to_u32())].last()?;
        let offset = height.to_u32() - run.height;
        (offset < run.len).then(|| Serial(run.first.0 + offset))
    }
}

impl From<Vec<Run>> for Runs {
    fn from(runs: Vec<Run>) -> Self {
        Self(runs)
    }
}

/// The stable blocks up to some point, and maybe unstable blocks above them.
///
/// The store holds the coins of all branches at once. A view picks one branch, so a reorganisation writes nothing.
#[derive(Clone, Debug)]
pub struct View<'a> {
    stable: &'a Runs,
    last_stable: Serial,
    unstable: Runs,
    newest: Serial,
}

impl<'a> View<'a> {
    /// `unstable` must ascend by serial.
    pub fn new(stable: &'a Runs, last_stable: Serial, unstable: impl IntoIterator<Item = (Serial, Height)>) -> Self {
        let mut view = Self { stable, last_stable, unstable: Runs::default(), newest: last_stable };
        for (serial, height) in unstable {
            view.unstable.push(serial, height);
            view.newest = serial;
        }
        view
    }

    pub fn newest(&self) -> Serial {
        self.newest
    }

    /// `None` if the block is not in view.
    #[inline(always)]
    pub fn height_of(&self, serial: Serial) -> Option<Height> {
        if serial <= self.last_stable { self.stable } else { &self.unstable }.height_of(serial)
    }

    #[inline(always)]
    pub fn contains(&self, serial: Serial) -> bool {
        self.height_of(serial).is_some()
    }

    /// The height of the newest block in view whose serial is at most `serial`.
    pub fn height_before(&self, serial: Serial) -> Height {
        let stable = || self.stable.height_before(serial.min(self.last_stable));
        self.unstable.height_before(serial).or_else(stable).unwrap_or(Height::GENESIS)
    }

    /// The view must be of one branch.
    pub fn serial_at(&self, height: Height) -> Option<Serial> {
        self.unstable.serial_at(height).or_else(|| self.stable.serial_at(height).filter(|&s| s <= self.last_stable))
    }
}
