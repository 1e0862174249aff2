//! A count that several tasks spend together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Clones spend the same one.
#[derive(Clone, Debug)]
pub struct Allowance(Arc<AtomicUsize>);

impl Allowance {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(count.into()))
    }

    /// Takes as much of `wanted` as is left, and says how much that was.
    pub fn take(&self, wanted: usize) -> usize {
        let (Ok(left) | Err(left)) =
            self.0.try_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(wanted)));
        left.min(wanted)
    }

    pub fn take_one(&self) -> bool {
        self.take(1) == 1
    }
}
