//! MPD Patch (ISO/IEC 23009-1, 5.15), in the narrow form that dash.js and Shaka Player both play.
//!
//! A patch only lengthens the timelines of the open content Period. When anything else changes, or
//! is about to, it removes the PatchLocation, and the player goes back to whole MPDs.

mod fingerprint;
mod outline;
mod player_version;

use std::fmt::Write;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use jiff::Timestamp;
use parking_lot::RwLock;

use outline::Outline;
pub use player_version::PlayerVersion;

use super::content_urls::ContentUrls;
use super::root::{self, Root, Totals};
use super::route::PatchPath;
use super::shape::Shape;
use super::viewer::Viewer;
use crate::format::mpd::{Mpd, Period, Timeline};
use crate::format::time::Time;
use crate::format::xml::escape_into;
use crate::splice::live::Window;
use crate::splice::{Body, Extent, Slot, Snapshot};

/// Patches remove nothing, so a player's copy is replaced once it has grown by this much.
const WHOLE_EVERY: Time = Time::from_secs(300);
/// Players compare publish times to the millisecond.
const TICK: Time = Time::from_millis(1);
/// Past this many, outlines are made for each request and not kept.
const MAX_OUTLINES: usize = 256;
/// The `@id` of an MPD whose origin gives it none.
const DEFAULT_ID: &str = "live";

/// A Patch for no MPD. An error status would stall dash.js, but on this both players fetch the whole MPD.
pub const MISMATCH: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<Patch xmlns="urn:mpeg:dash:schema:mpd-patch:2020" mpdId="none" originalPublishTime="1970-01-01T00:00:00Z" publishTime="1970-01-01T00:00:01Z">
<replace sel="/MPD/@publishTime">1970-01-01T00:00:01Z</replace>
</Patch>
"#;

/// Why a patch request is answered with [`MISMATCH`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unpatchable {
    #[error("the stream is not live")]
    NotLive,
    #[error("the player's MPD is newer than this replica's")]
    Newer,
    #[error("the player's MPD is too old")]
    TooOld,
}

/// What the patches of one snapshot share. The digests and outlines wait for a viewer who needs them.
pub(super) struct Patches {
    /// With a hole for the PatchLocation, without ads and with. `None` unless the stream is live and proxied.
    roots: Option<[Root; 2]>,
    /// A digest of how the content's URLs are rewritten.
    urls: u64,
    stream: OnceLock<StreamState>,
    outlines: RwLock<Outlines>,
}

/// By the origin Period's index, and where in it the open Period starts.
type Outlines = foldhash::HashMap<(usize, Time), Option<Arc<Outline>>>;

#[derive(Clone, Copy)]
struct StreamState {
    fingerprint: u64,
    /// The next refresh is likely to bring only segments.
    is_steady: bool,
}

/// One session's MPD as it is now.
pub(super) struct Version<'a> {
    pub snapshot: &'a Snapshot,
    /// The snapshot's Periods as players get them.
    pub periods: &'a [Period],
    pub slots: &'a [Slot<'a>],
    pub totals: &'a Totals,
    pub viewer: &'a Viewer<'a>,
}

/// The open content Period of a [`Version`].
struct Open {
    outline: Arc<Outline>,
    /// See [`PlayerVersion::rest`].
    rest: u32,
    is_steady: bool,
}

impl Patches {
    pub fn new(snapshot: &Snapshot, urls: Option<&ContentUrls>) -> Self {
        let is_live = snapshot.options.proxied && snapshot.window.is_some();
        let mut digest = fingerprint::hasher();
        urls.hash(&mut digest);
        Self {
            roots: is_live
                .then(|| [false, true].map(|with_ads| Root::patched(&snapshot.mpd, with_ads, urls))),
            urls: digest.finish(),
            stream: OnceLock::new(),
            outlines: RwLock::default(),
        }
    }

    /// `None` for a viewer who gets no patches.
    pub fn root(&self, viewer: &Viewer<'_>, with_ads: bool) -> Option<&Root> {
        if viewer.shape != Shape::Patched {
            return None;
        }
        Some(&self.roots.as_ref()?[usize::from(with_ads)])
    }

    /// The `@id` that patches need. It is there in breaks too, since an MPD's id may not change.
    pub fn write_id(&self, mpd: &Mpd, viewer: &Viewer<'_>, out: &mut String) {
        if viewer.shape == Shape::Patched && self.roots.is_some() && mpd.element.get("id").is_none() {
            out.extend([" id=\"", DEFAULT_ID, "\""]);
        }
    }

    /// The PatchLocation of a whole MPD, if it is to have one.
    pub fn write_location(&self, version: &Version<'_>, out: &mut String) {
        let Some(((window, published), open)) = live_state(version.snapshot).zip(self.open(version)) else {
            return;
        };
        if let Some(held) = open.held(published, Time::ZERO, window.edge) {
            write_location(&held, version.viewer, out);
            out.push('\n');
        }
    }

    /// The Patch from `held` to `version`, or as near to it as a patch can come.
    pub fn write(&self, version: &Version<'_>, held: &PlayerVersion) -> Result<String, Unpatchable> {
        let (window, published) = live_state(version.snapshot).ok_or(Unpatchable::NotLive)?;
        if Time::between(published, held.published) > held.ahead {
            return Err(Unpatchable::Newer);
        }
        let age = window.edge - held.whole_at;
        let open = self.open(version).filter(|open| open.outline.tracks == held.tracks);
        if age > WHOLE_EVERY.scaled(2, 1)
            || open.as_ref().is_some_and(|open| open.outline.has_passed(&held.ends))
        {
            return Err(Unpatchable::TooOld);
        }
        let added = open.as_ref().and_then(|open| open.added_since(held));
        // Only a patch that gives the whole of a version may claim that version's time.
        let complete = open.as_ref().filter(|open| added.is_some() && open.rest == held.rest);
        // dash.js needs the time to rise, even when nothing is new.
        let has_risen = published.as_millisecond() > held.published.as_millisecond();
        let stated = if complete.is_some() && has_risen { published } else { TICK.after(held.published) };
        let next = complete
            .filter(|_| age < WHOLE_EVERY)
            .and_then(|open| open.held(stated, Time::between(published, stated), held.whole_at));

        let mut out = String::with_capacity(1024);
        write_head(&version.snapshot.mpd, held.published, stated, &mut out);
        if let Some(next) = next {
            out.push_str("<replace sel=\"/MPD/PatchLocation[1]\">");
            write_location(&next, version.viewer, &mut out);
            out.push_str("</replace>\n");
        } else {
            out.push_str("<remove sel=\"/MPD/PatchLocation[1]\"/>\n");
        }
        for (selector, segments) in added.iter().flatten().filter(|(_, segments)| !segments.is_empty()) {
            out.extend(["<add sel=\"", selector, "\">"]);
            segments.write_entries(&mut out);
            out.push_str("</add>\n");
        }
        out.push_str("</Patch>\n");
        Ok(out)
    }

    /// `None` unless the last Period is content that goes on, and that patches can lengthen.
    fn open(&self, version: &Version<'_>) -> Option<Open> {
        let Version { snapshot, slots, totals, viewer, .. } = *version;
        let slot = slots.last().filter(|slot| slot.end.is_none() && viewer.shape == Shape::Patched)?;
        let Body::Content { period, from, to: None, between } = slot.body else { return None };
        let outline = self.outline(version, slot, period, from)?;
        let stream = *self.stream.get_or_init(|| StreamState {
            fingerprint: fingerprint::of_snapshot(snapshot),
            is_steady: is_steady(snapshot),
        });
        let mut rest = fingerprint::hasher();
        (stream.fingerprint, self.urls, outline.laggards, totals, between).hash(&mut rest);
        // The path has the viewer's token, and a renewed one must reach the segments' URLs.
        (snapshot.links(slots).kinds, viewer.proxy, viewer.path).hash(&mut rest);
        let is_last = period + 1 == snapshot.mpd.periods.len();
        Some(Open { outline, rest: rest.finish() as u32, is_steady: stream.is_steady && is_last })
    }

    fn outline(
        &self,
        version: &Version<'_>,
        slot: &Slot<'_>,
        index: usize,
        from: Time,
    ) -> Option<Arc<Outline>> {
        if let Some(known) = self.outlines.read().get(&(index, from)) {
            return known.clone();
        }
        let (snapshot, period) = (version.snapshot, version.periods.get(index)?);
        let extent = Extent {
            from: from - period.start,
            to: None,
            limit: snapshot.window?.limit.map(|limit| limit - period.start),
        };
        let outline =
            Outline::of(period, &slot.id(snapshot), extent, snapshot.options.ept_delta).map(Arc::new);
        let mut outlines = self.outlines.write();
        if outlines.len() < MAX_OUTLINES {
            outlines.insert((index, from), outline.clone());
        }
        outline
    }
}

impl Open {
    /// What a player holds once it has this version. `None` if it is to fetch a whole MPD next.
    fn held(&self, published: Timestamp, ahead: Time, whole_at: Time) -> Option<PlayerVersion> {
        if !self.is_steady {
            return None;
        }
        let (tracks, ends) = (self.outline.tracks, self.outline.ends());
        let numbers = self.outline.numbers_at(&ends)?;
        let held = PlayerVersion { published, ahead, whole_at, tracks, rest: self.rest, numbers, ends };
        held.can_be_written().then_some(held)
    }

    /// Each timeline's selector and new segments. `None` if they do not carry on from those held.
    fn added_since(&self, held: &PlayerVersion) -> Option<Vec<(&str, Timeline)>> {
        if self.outline.numbers_at(&held.ends) != Some(held.numbers) {
            return None;
        }
        let timelines = self.outline.timelines.iter().zip(&held.ends);
        timelines.map(|(timeline, &end)| Some((timeline.selector.as_str(), timeline.after(end)?))).collect()
    }
}

/// The window, and the `@publishTime` that whole MPDs have.
fn live_state(snapshot: &Snapshot) -> Option<(Window, Timestamp)> {
    snapshot.window.zip(snapshot.publish_time)
}

fn is_steady(snapshot: &Snapshot) -> bool {
    let Some(window) = snapshot.window else { return false };
    let (mpd, segment) = (&snapshot.mpd, snapshot.grid.step());
    // One refresh must fall between the PatchLocation's removal and the break.
    let notice = mpd.minimum_update_period.unwrap_or_default().max(segment) + segment.scaled(2, 1);
    let mut breaks = snapshot.breaks.iter();
    let is_in_break =
        breaks.any(|at| at.start() <= window.edge + notice && at.expected_end() >= window.ready);
    // A patch would leave a `direct` clock's value behind, and players would set their clocks by it.
    let has_direct_clock = mpd.element.children.iter().chain(&mpd.tail).any(root::is_direct_clock);
    !window.ended && !is_in_break && !has_direct_clock && mpd.element.get("id") != Some("")
}

fn write_head(mpd: &Mpd, original: Timestamp, published: Timestamp, out: &mut String) {
    out.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    out.push_str("<Patch xmlns=\"urn:mpeg:dash:schema:mpd-patch:2020\" mpdId=\"");
    escape_into(out, mpd.element.get("id").unwrap_or(DEFAULT_ID));
    let _ = writeln!(out, "\" originalPublishTime=\"{original}\" publishTime=\"{published}\">");
    let _ = writeln!(out, "<replace sel=\"/MPD/@publishTime\">{published}</replace>");
}

/// A player that was away for longer than `@ttl` goes straight to the whole MPD.
fn write_location(held: &PlayerVersion, viewer: &Viewer<'_>, out: &mut String) {
    out.push_str("<PatchLocation ttl=\"60\">");
    escape_into(out, viewer.proxy);
    PatchPath::push(out, viewer.path, held, escape_into);
    out.push_str("</PatchLocation>");
}
