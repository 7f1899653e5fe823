//! The life of one connection: its stages, their deadlines, and pings (BIP31).

use crate::protocol::Hangup;
use std::time::Duration;

/// Above what the shell allows for a look-up, a direct attempt and one through the proxy.
const DIAL_TIMEOUT: Duration = Duration::from_secs(20);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const PING_INTERVAL: Duration = Duration::from_secs(120);
const PONG_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Dialling,
    AwaitingVersion,
    AwaitingVerack,
    Ready,
}

pub struct Link {
    pub stage: Stage,
    /// When the stage began; the two of the handshake count as one.
    pub since: Duration,
    pub relays_by_wtxid: bool,
    nonce: u64,
    pinged_at: Duration,
    awaited_pong: Option<u64>,
}

impl Link {
    pub fn new(now: Duration) -> Self {
        Self {
            stage: Stage::Dialling,
            since: now,
            relays_by_wtxid: false,
            nonce: 0,
            pinged_at: now,
            awaited_pong: None,
        }
    }

    pub fn is_ready(&self) -> bool {
        self.stage == Stage::Ready
    }

    pub fn connected(&mut self, now: Duration) {
        (self.stage, self.since) = (Stage::AwaitingVersion, now);
    }

    pub fn next_nonce(&mut self) -> u64 {
        self.nonce += 1;
        self.nonce
    }

    pub fn ponged(&mut self, nonce: u64) {
        self.awaited_pong.take_if(|awaited| *awaited == nonce);
    }

    /// Returns the nonce of a ping that is due. A pong may queue behind blocks, so its time runs from `delivered_at`.
    pub fn tick(&mut self, delivered_at: Duration, now: Duration) -> Result<Option<u64>, Hangup> {
        let (deadline, task) = match self.stage {
            Stage::Dialling => (self.since + DIAL_TIMEOUT, "accept the connection"),
            Stage::AwaitingVersion | Stage::AwaitingVerack => {
                (self.since + HANDSHAKE_TIMEOUT, "finish Bitcoin's handshake")
            }
            Stage::Ready if self.awaited_pong.is_some() => {
                (self.pinged_at.max(delivered_at) + PONG_TIMEOUT, "answer a ping")
            }
            Stage::Ready if now >= self.pinged_at + PING_INTERVAL => {
                (self.pinged_at, self.awaited_pong) = (now, Some(self.next_nonce()));
                return Ok(self.awaited_pong);
            }
            Stage::Ready => return Ok(None),
        };
        if now >= deadline { Err(Hangup::TimedOut(task)) } else { Ok(None) }
    }
}
