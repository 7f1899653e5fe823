//! When to make the next call.

const SECOND: u64 = 1_000_000_000;
/// After this long the IC gives up on a call to the source.
pub const CALL_TIMEOUT_SECONDS: u32 = 30;
/// After this long the canister does, in case no callback runs at all.
const GIVE_UP_AFTER: u64 = 2 * CALL_TIMEOUT_SECONDS as u64 * SECOND;
const MAX_BACKOFF_DOUBLINGS: u32 = 4;

/// Tells a call from earlier ones that were given up.
pub type CallId = u32;

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It brought blocks, or there is more to do: go on at once.
    Progress,
    /// Nothing new: call again a second after this call began.
    Idle,
    /// Wait a second, and twice as long after each further failure, up to 16 seconds.
    Failure,
}

/// Lets one call be open at a time, and says when the next is due. Times are nanoseconds since the epoch.
#[derive(Clone, Debug)]
pub struct Pace {
    last_call: CallId,
    open_since: Option<u64>,
    due: u64,
    failures: u32,
}

impl Pace {
    /// A call is due at once. Ids start from the time, so that callbacks from before an upgrade match none.
    pub fn new(now: u64) -> Self {
        Self { last_call: (now / 1_000_000) as CallId, open_since: None, due: now, failures: 0 }
    }

    /// When to begin the next call, which gives up any call that is still open.
    pub fn due(&self) -> u64 {
        self.due
    }

    /// Notes that a call begins.
    pub fn begin(&mut self, now: u64) -> CallId {
        self.last_call = self.last_call.wrapping_add(1);
        (self.open_since, self.due) = (Some(now), now + GIVE_UP_AFTER);
        self.last_call
    }

    /// Whether this is the call that is open.
    pub fn awaits(&self, call: CallId) -> bool {
        self.open_since.is_some() && call == self.last_call
    }

    /// Notes that the open call has ended.
    pub fn end(&mut self, outcome: Outcome, now: u64) {
        let began = self.open_since.take().unwrap_or(now);
        (self.due, self.failures) = match outcome {
            Outcome::Progress => (now, 0),
            Outcome::Idle => (began + SECOND, 0),
            Outcome::Failure => (now + (SECOND << self.failures), MAX_BACKOFF_DOUBLINGS.min(self.failures + 1)),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_by_outcome() {
        use Outcome::*;
        let (mut pace, mut now) = (Pace::new(0), 0);
        let outcomes = [Idle, Progress, Failure, Failure, Failure, Failure, Failure, Failure, Idle, Failure];
        let waits = outcomes.map(|outcome| {
            pace.begin(now);
            pace.end(outcome, now);
            (pace.due() - std::mem::replace(&mut now, pace.due())) / SECOND
        });
        assert_eq!(waits, [1, 0, 1, 2, 4, 8, 16, 16, 1, 1]);
    }

    #[test]
    fn gives_up_a_call_that_never_ends_and_ignores_its_late_reply() {
        let mut pace = Pace::new(0);
        let lost = pace.begin(0);
        assert!(pace.awaits(lost));
        assert_eq!(pace.due(), 60 * SECOND);
        let next = pace.begin(pace.due());
        assert!(pace.awaits(next) && !pace.awaits(lost));
    }
}
