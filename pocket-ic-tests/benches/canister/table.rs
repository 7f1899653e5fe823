//! The figures of a run, printed as they come.

use anyhow::{Context, Result};

use crate::rig::Rig;

/// The figures with page charges, by name.
pub struct Table(pub Vec<(String, u64)>);

impl Table {
    pub fn begin() -> Self {
        println!("figure\texecuted\tcharged");
        Self(vec![])
    }

    /// Adds the instructions that `work` takes, for each of its `units`.
    pub fn price<T>(
        &mut self,
        rig: &mut Rig,
        name: &str,
        units: u64,
        work: impl FnOnce(&mut Rig) -> Result<T>,
    ) -> Result<T> {
        let before = rig.usage();
        let result = work(rig).with_context(|| name.to_owned())?;
        let after = rig.usage();
        self.add(name, Some((after.executed - before.executed) / units), (after.charged - before.charged) / units);
        Ok(result)
    }

    /// Adds a size or a time, which is the same in both columns.
    pub fn size(&mut self, name: &str, value: u64) {
        self.add(name, Some(value), value);
    }

    pub fn add(&mut self, name: &str, executed: Option<u64>, charged: u64) {
        println!("{name}\t{}\t{charged}", executed.map_or("-".into(), |executed| executed.to_string()));
        self.0.push((name.to_owned(), charged));
    }
}
