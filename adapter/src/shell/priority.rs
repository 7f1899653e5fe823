//! Keeps a reply from waiting for a core.
//!
//! Since Linux 6.12, a thread that wakes interrupts one that has asked for longer turns than its own. Earlier ones take
//! only the niceness. On other systems, or if the call is refused, nothing changes.

use std::time::Duration;

/// For the thread that answers the replica.
pub fn go_first() {
    take_turns(Duration::from_millis(1), 0);
}

/// For the thread that talks to peers. It gets its full share, since a reply may be waiting for the lock that it holds.
pub fn go_second() {
    take_turns(Duration::from_millis(10), 0);
}

/// For the threads that check blocks. Their turns are short, since they yield often and may forfeit a turn each time.
pub fn give_way() {
    take_turns(Duration::from_millis(2), 19);
}

#[cfg(target_os = "linux")]
fn take_turns(length: Duration, nicer_by: i32) {
    // SAFETY: it takes no pointer. Zero means this thread.
    let niceness = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: 0,
        sched_flags: libc::SCHED_FLAG_KEEP_POLICY as u64,
        sched_nice: niceness + nicer_by,
        sched_priority: 0,
        sched_runtime: length.as_nanos() as u64,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the call only reads `attributes`, which states its own size.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}

#[cfg(not(target_os = "linux"))]
fn take_turns(_: Duration, _: i32) {}
