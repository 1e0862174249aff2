//! Who sends a session's beacons. They go one way only, so none is counted twice.

use super::profile::Profile;
use crate::channel::rules::Tracking;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Reporter {
    /// The app, from the tracking JSON.
    TrackingJson,
    /// The player, from SVTA signalling.
    Svta,
    /// The player, from callback events.
    Callbacks,
    Server,
    Nobody,
}

impl Reporter {
    /// What the session asked for comes before what the rules have for all.
    pub fn of(profile: &Profile, rules: &Tracking) -> Self {
        if profile.client_tracking {
            Self::TrackingJson
        } else if profile.form.svta {
            Self::Svta
        } else if rules.callbacks && !profile.form.is_hls {
            Self::Callbacks
        } else if rules.server || rules.callbacks {
            // HLS has no callback events, so the proxy sends what the player would have.
            Self::Server
        } else {
            Self::Nobody
        }
    }
}
