//! Turns for a session's requests that would otherwise do the same work twice.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::channel::{BreakName, TitleId};

/// Whoever waits at a gate needs the result of the work behind it, and nobody else waits.
#[derive(Clone, PartialEq)]
pub(super) enum Work {
    /// Joining the title, and deciding its breaks that have begun.
    Title(TitleId),
    /// Asking for the ads of one guided break.
    Pod(BreakName),
}

type Gate = Arc<tokio::sync::Mutex<()>>;

/// A gate exists only while it is in use, so an idle session holds none.
#[derive(Default)]
pub(super) struct Gates(Mutex<Vec<(Work, Gate)>>);

pub(super) struct Turn<'a> {
    gates: &'a Gates,
    guard: Option<OwnedMutexGuard<()>>,
}

impl Gates {
    pub async fn wait_for(&self, work: Work) -> Turn<'_> {
        let gate = self.gate(work);
        Turn { gates: self, guard: Some(gate.lock_owned().await) }
    }

    fn gate(&self, work: Work) -> Gate {
        let mut gates = self.0.lock();
        if let Some((_, gate)) = gates.iter().find(|(other, _)| *other == work) {
            return gate.clone();
        }
        let gate = Gate::default();
        gates.push((work, gate.clone()));
        gate
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.guard = None;
        let mut gates = self.gates.0.lock();
        gates.retain(|(_, gate)| Arc::strong_count(gate) > 1);
        gates.shrink_to_fit();
    }
}
