//! The values of URL variables and macros for a session, a break and an ad.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use super::state::Session;
use crate::ads::Context;
use crate::channel::BreakName;
use crate::channel::rules::Dialect;
use crate::format::digest;
use crate::format::time::Time;
use crate::format::vast::{CONTENT_PATH, Offset};
use crate::splice::Snapshot;
use crate::splice::breaks::Mode;
use crate::splice::viewing::{Scope, ScopedBreak};

/// What ad servers are told of a break with no length, as MediaTailor does.
const UNKNOWN_LENGTH: Time = Time::from_secs(300);

/// The channel's own, for a break whose policy is not at hand.
pub(super) fn usual_dialect(session: &Session) -> Dialect {
    session.channel.settings.load().rules.ads.dialect
}

/// A number that JavaScript holds exactly, as an ad tag's correlator must be.
fn number(name: &str) -> u64 {
    u64::from_str_radix(&digest::hex(name.as_bytes(), 12), 16).unwrap_or_default()
}

/// The values that need no stream.
pub(super) fn of_session(session: &Session, name: &BreakName, dialect: Dialect) -> Context {
    let (channel, id) = (&session.channel.name, &session.id);
    let mut context = Context {
        channel: channel.to_string(),
        device: session.profile.device.clone(),
        ..Context::default()
    };
    context.set("session.id", id);
    context.set("session.uuid", session.uuid());
    context.set("TRANSACTIONID", digest::uuid(&format!("{channel}/{id}/{name}")));
    context.set("avail.id", name);
    let is_mediatailor = dialect == Dialect::Mediatailor;
    if is_mediatailor {
        context.set("session.id", number(&format!("{channel}/{id}")));
    }
    context.set(
        "session.correlator",
        number(&format!("{channel}/{id}/{}/{}", name.title.as_str(), session.profile.started)),
    );
    for (name, value) in session.profile.facts.joined() {
        context.set(format!("viewer.{name}"), value);
    }
    for (key, value) in session.profile.params() {
        // MediaTailor's players encode a value for the ad server themselves. It is encoded again as it is written.
        let value = if is_mediatailor {
            percent_decode_str(&value).decode_utf8_lossy()
        } else {
            value.as_ref().into()
        };
        context.set(format!("player_params.{key}"), value);
    }
    context
}

pub(super) fn of_break(
    session: &Session,
    name: &BreakName,
    scoped: ScopedBreak<'_>,
    snapshot: &Snapshot,
    dialect: Dialect,
) -> Context {
    let mut context = of_session(session, name, dialect);
    context.variables.extend(break_variables(scoped, snapshot, dialect));
    context
}

/// The values that need the stream. They are the same for all of a channel's sessions.
pub(super) fn break_variables(
    scoped: ScopedBreak<'_>,
    snapshot: &Snapshot,
    dialect: Dialect,
) -> BTreeMap<String, String> {
    let (mut context, ad_break) = (Context::default(), scoped.ad_break);
    let start = ad_break.start();
    let length = ad_break.signal.duration().filter(|&length| length > Time::ZERO).unwrap_or(UNKNOWN_LENGTH);
    set_length(&mut context, length);
    context.set("avail.index", 1 + snapshot.breaks.iter().filter(|other| other.start() < start).count());
    let anchor = snapshot.window.and(snapshot.mpd.availability_start_time);
    let millis = anchor.map_or(start.as_millis(), |anchor| start.after(anchor).as_millisecond());
    context.set("avail.source_content_time_epoch_ms", millis);
    context.set(CONTENT_PATH, &snapshot.about.path);
    for (name, value) in snapshot.about.asset.joined() {
        context.set(format!("asset.{name}"), value);
    }
    context.set("BREAKPOSITION", position(scoped, snapshot) as u8);
    if snapshot.window.is_none() {
        context.set("MEDIAPLAYHEAD", Offset::Time(start));
        context.set("CONTENTPLAYHEAD", Offset::Time(start));
    }
    for (key, value) in ad_break.signal.cue().iter().flat_map(|cue| &cue.variables) {
        if key.ends_with("_flag") && dialect == Dialect::Mediatailor {
            context.set(format!("scte.{key}"), u8::from(value == "true"));
        } else {
            context.set(format!("scte.{key}"), value);
        }
    }
    context.variables
}

/// Tells an ad server how much time there is to fill.
pub(super) fn set_length(context: &mut Context, length: Time) {
    let seconds = (length.as_millis() + 500) / 1000;
    context.set("session.avail_duration_ms", length.as_millis());
    context.set("session.avail_duration_secs", seconds);
    context.set("BREAKMAXDURATION", seconds);
}

/// Numbered as VAST's `[BREAKPOSITION]`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Position {
    Before = 1,
    Within = 2,
    After = 3,
}

pub(super) fn position(ScopedBreak { ad_break, scope }: ScopedBreak<'_>, snapshot: &Snapshot) -> Position {
    let is_on_demand = snapshot.window.is_none();
    let is_first = snapshot.mpd.periods.first().is_some_and(|first| ad_break.start() <= first.start);
    if scope == Scope::LivePreroll || (is_on_demand && is_first) {
        Position::Before
    } else if is_on_demand && ad_break.mode == Mode::Insert && ad_break.start() >= snapshot.grid.edge() {
        Position::After
    } else {
        Position::Within
    }
}
