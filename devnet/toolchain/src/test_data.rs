use crate::command::{announce, variable};
use std::path::PathBuf;

/// The folder of real chain data that `MOORING_TEST_DATA` names. Without it, says that the calling test is skipped.
///
/// # Panics
///
/// If the variable names no folder, or if it is unset and `MOORING_FORBID_SKIPS` is set.
pub fn test_data() -> Option<PathBuf> {
    let Some(folder) = variable("MOORING_TEST_DATA") else {
        assert!(variable("MOORING_FORBID_SKIPS").is_none(), "this test needs MOORING_TEST_DATA and may not be skipped");
        let thread = std::thread::current();
        announce(format_args!("skipped {}: MOORING_TEST_DATA is not set", thread.name().unwrap_or("a test")));
        return None;
    };
    assert!(folder.is_dir(), "MOORING_TEST_DATA is set to {folder:?}, which is not a folder");
    Some(folder)
}
