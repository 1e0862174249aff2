//! The record of what callers have changed.

use serde_json::Value;

use crate::server::proxy::Proxy;

/// Writes a call that succeeded to the journal. `channel` is empty for one that holds for all.
pub fn note_action(proxy: &Proxy, channel: &str, action: &str, mut details: Value) {
    details["action"] = action.into();
    proxy.services.journal.write("action", channel, || details);
}
