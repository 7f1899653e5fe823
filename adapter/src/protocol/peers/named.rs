//! The nodes that the operator named. They are redialled for ever.

use super::{Peer, Peers, Role};
use crate::{
    config::Endpoint,
    protocol::{Hangup, Outbox},
    wire::WireError,
};
use std::time::Duration;
use tracing::{debug, warn};

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// A node that is only down may be back any moment.
const MAX_RETRY_WHEN_DOWN: Duration = Duration::from_millis(800);
const MAX_RETRY_AFTER_FAULT: Duration = Duration::from_secs(30);
/// A connection that lasted this long wipes the slate.
const STEADY: Duration = Duration::from_secs(60);
const DIAGNOSIS_INTERVAL: Duration = Duration::from_secs(60);

pub struct NamedNodes(Vec<Node>);

struct Node {
    endpoint: Endpoint,
    /// `None` while it has a connection.
    dial_at: Option<Duration>,
    retry: Duration,
    diagnose_at: Duration,
    problem: Option<Hangup>,
}

impl NamedNodes {
    pub fn new(endpoints: &[Endpoint]) -> Self {
        let node = |endpoint: &Endpoint| Node {
            endpoint: endpoint.clone(),
            dial_at: Some(Duration::ZERO),
            retry: FIRST_RETRY,
            diagnose_at: Duration::ZERO,
            problem: None,
        };
        Self(endpoints.iter().map(node).collect())
    }

    pub fn dial(&mut self, peers: &mut Peers, now: Duration, out: &mut Outbox) {
        for (index, node) in self.0.iter_mut().enumerate() {
            if node.dial_at.take_if(|at| now >= *at).is_some() {
                peers.dial(node.endpoint.clone(), Role::Named(index), now >= node.diagnose_at, now, out);
            }
        }
    }

    pub fn closed(&mut self, index: usize, peer: &Peer, reason: Hangup, now: Duration) {
        let node = &mut self.0[index];
        if reason == Hangup::Unneeded {
            (node.dial_at, node.problem) = (Some(now), None);
            return;
        }
        if peer.link.is_ready() && now >= peer.link.since + STEADY {
            node.retry = FIRST_RETRY;
        }
        let is_fault = reason.is_misbehaviour() || reason.is_unfit();
        node.retry = node.retry.min(if is_fault { MAX_RETRY_AFTER_FAULT } else { MAX_RETRY_WHEN_DOWN });
        node.dial_at = Some(now + node.retry);
        node.retry *= 2;
        match reason {
            Hangup::Rebuffed if now >= node.diagnose_at => node.diagnose_at = now + DIAGNOSIS_INTERVAL,
            Hangup::Wire(WireError::OtherNetwork(_)) => node.diagnose_at = now,
            _ => {}
        }
        if peer.link.is_ready() || node.problem.as_ref() != Some(&reason) {
            warn!("the node {}: {reason}", node.endpoint);
        } else {
            debug!("the node {}: {reason}", node.endpoint);
        }
        node.problem = Some(reason);
    }

    /// Why each is not connected.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|node| match &node.problem {
            Some(problem) => format!("{}: {problem}", node.endpoint),
            None => format!("{}: connecting", node.endpoint),
        })
    }
}
