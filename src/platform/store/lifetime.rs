//! How long a key is kept.

use std::time::Duration;

/// Redis refuses a lifetime that overflows its clock, which would leave the key there for ever.
pub fn lifetime_millis(ttl: Duration) -> u64 {
    ttl.as_millis().clamp(1, 1 << 48) as u64
}
