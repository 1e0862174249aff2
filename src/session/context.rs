//! The values of URL variables and macros for a session, a break and an ad.

use super::Session;
use crate::ads::{Ad, Context};
use crate::channel::BreakName;
use crate::format::digest;
use crate::format::time::Time;
use crate::format::vast::Offset;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, Mode};

/// What ad servers are told of a break with no length, as MediaTailor does.
const UNKNOWN_LENGTH: Time = Time::from_secs(300);
/// Macros that only the player can know, and the parameters that it passes them in.
const FROM_PLAYER: [(&str, &str); 4] =
    [("ifa", "IFA"), ("ifa_type", "IFATYPE"), ("gpp", "GPPSTRING"), ("gdpr_consent", "GDPRCONSENT")];

/// A UUID of version 8 that is the same wherever it is worked out.
fn uuid(name: &str) -> String {
    let hex = digest::hex(name.as_bytes(), 32);
    format!("{}-{}-8{}-a{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

impl Session {
    pub(super) fn context(&self, name: &BreakName) -> Context {
        let mut context = Context {
            channel: self.channel.name.to_string(),
            device: self.profile.device.clone(),
            ..Context::default()
        };
        context.set("session.id", &self.id);
        context.set("session.uuid", uuid(&format!("{}/{}", self.channel.name, self.id)));
        context.set("TRANSACTIONID", uuid(&format!("{}/{}/{name}", self.channel.name, self.id)));
        context.set("avail.id", name);
        for (key, value) in self.profile.params() {
            FROM_PLAYER.iter().filter(|known| known.0 == key).for_each(|known| context.set(known.1, &value));
            context.set(format!("player_params.{key}"), value);
        }
        context
    }

    pub(super) fn break_context(&self, name: &BreakName, at: &Break, snapshot: &Snapshot) -> Context {
        let mut context = self.context(name);
        let length = at.signal.duration.filter(|&length| length > Time::ZERO).unwrap_or(UNKNOWN_LENGTH);
        let seconds = (length.as_millis() + 500) / 1000;
        context.set("session.avail_duration_ms", length.as_millis());
        context.set("session.avail_duration_secs", seconds);
        context.set("BREAKMAXDURATION", seconds);
        context.set(
            "avail.index",
            1 + snapshot.breaks.iter().filter(|other| other.start() < at.start()).count(),
        );
        let anchor = snapshot.mpd.availability_start_time.filter(|_| snapshot.window.is_some());
        context.set(
            "avail.source_content_time_epoch_ms",
            anchor.map_or(at.start().as_millis(), |anchor| at.start().after(anchor).as_millisecond()),
        );
        let is_first = snapshot.mpd.periods.first().is_some_and(|first| at.start() <= first.start);
        let position = match snapshot.window {
            Some(_) if snapshot.find_break(at.id).is_none() => 1,
            None if is_first => 1,
            None if at.mode == Mode::Insert && at.start() >= snapshot.grid.edge() => 3,
            _ => 2,
        };
        context.set("BREAKPOSITION", position);
        if snapshot.window.is_none() {
            context.set("MEDIAPLAYHEAD", Offset::Time(at.start()));
            context.set("CONTENTPLAYHEAD", Offset::Time(at.start()));
        }
        for (key, value) in at.signal.cue().iter().flat_map(|cue| &cue.variables) {
            context.set(format!("scte.{key}"), value);
        }
        context
    }
}

/// Adds what a beacon may say of its ad, which is the `place`th of its break.
pub(super) fn describe_ad(context: &mut Context, ad: &Ad, place: usize, playhead: Time) {
    context.set("ADCOUNT", place);
    context.set("ADPLAYHEAD", Offset::Time(playhead));
    let universal = ad.universal_ad_id.as_ref().map(|id| format!("{} {}", id.registry, id.value));
    let asset = ad.dash.as_ref().or(ad.source.as_ref()).map(ToString::to_string);
    for (name, value) in
        [("ADSERVINGID", ad.serving_id.clone()), ("UNIVERSALADID", universal), ("ASSETURI", asset)]
    {
        match value {
            Some(value) => context.set(name, value),
            None => drop(context.variables.remove(name)),
        }
    }
}
