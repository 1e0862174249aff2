//! Server-guided insertion: breaks as HLS Interstitials (RFC 8216bis, appendix D).

use std::fmt::Write;

use serde_json::{Value, json};

use super::file::{AssetName, HlsFile};
use super::listing::date;
use super::offered::Links;
use crate::format::time::{ROUNDING, Time};
use crate::splice::breaks::BreakId;
use crate::splice::hls::{AdSlot, Stretch};
use crate::splice::{Body, Fill, GuidedBreak, Pod, Snapshot};

/// An asset's name states its length, and no slate loops more often than this.
const MAX_LOOPS: usize = 2000;
/// hls.js asks for a live break's ads this far ahead of the live edge.
const NOTICE: Time = Time::from_secs(10);

/// The breaks that a playlist leaves to the player.
pub struct Interstitials<'a> {
    pub breaks: Vec<GuidedBreak>,
    /// Its query names no session, so that a CDN may keep the playlist.
    pub links: Links<'a>,
}

impl Interstitials<'_> {
    pub(super) fn write(&self, snapshot: &Snapshot, out: &mut String) {
        for GuidedBreak { id, span, returns_early } in &self.breaks {
            let Some((name, start)) = announced(snapshot, *id, span.start) else { continue };
            let tag = format!(
                "#EXT-X-DATERANGE:ID=\"{name}-{id}\",CLASS=\"com.apple.hls.interstitial\",START-DATE=\"{:.3}\"",
                date(snapshot, start)
            );
            let list = self.links.uri(&HlsFile::AssetList(*id));
            let separator = if self.links.query.is_empty() { '?' } else { '&' };
            let tag = format!("{tag},X-ASSET-LIST=\"{list}{separator}session={{$session}}\"");
            let placing = match span {
                // With no resume offset, the ads replace their own length. Given a PLANNED-DURATION,
                // Shaka Player would skip the programme up to it, even after an early return.
                _ if !span.is_empty() => "X-SNAP=\"OUT,IN\",X-TIMELINE-OCCUPIES=\"RANGE\"",
                _ if span.start <= snapshot.start() => "X-RESUME-OFFSET=0,CUE=\"PRE\"",
                _ if span.start + ROUNDING >= snapshot.grid.edge() => "X-RESUME-OFFSET=0,CUE=\"POST\"",
                _ => "X-RESUME-OFFSET=0",
            };
            let _ = writeln!(out, "{tag},{placing}");
            if *returns_early && snapshot.find_break(*id).is_some_and(|ad_break| ad_break.end.is_some()) {
                let _ = writeln!(out, "{tag},{placing},X-PLAYOUT-LIMIT={}", span.end - span.start);
            }
        }
    }
}

/// The start of a break's `ID`, and its `START-DATE`. `None` while the player is not to be told of it.
///
/// A tag can never change, and a live break's start is a forecast until its first segment is listed. That
/// is too late for hls.js to ask for the ads. So the tag has the time that was signalled, which the player
/// snaps to the segments. A break that starts far from there is another tag, once its start is fixed.
fn announced(snapshot: &Snapshot, id: BreakId, start: Time) -> Option<(&'static str, Time)> {
    let Some(window) = snapshot.window else { return Some(("break", start)) };
    let signalled = Time::from_millis(id.0);
    if (start - signalled).abs() <= snapshot.target_duration().time().scaled(1, 2) {
        (signalled < window.edge + NOTICE).then_some(("break", signalled))
    } else {
        (start < window.edge).then_some(("moved", start))
    }
}

/// What the viewer plays in that break: each ad as an asset, then one for the slate.
pub fn asset_list(snapshot: &Snapshot, fill: Fill<'_>, links: &Links<'_>) -> String {
    let mut assets: Vec<(AssetName, Option<Value>)> = Vec::new();
    let slate_place = fill.pod.ads.len() + 1;
    for slot in if fill.pod.is_empty() { Vec::new() } else { snapshot.plan_pod(fill) } {
        let Body::Ad { place, ad, length, .. } = slot.body else { continue };
        let signalling = ad.and_then(|ad| serde_json::from_str(ad.beacons.as_ref()?.svta_message()?).ok());
        match assets.last_mut() {
            Some((slate, _)) if slate.place == slate_place => slate.length += length,
            _ => assets.push((
                AssetName { break_id: fill.at.id, place: place.min(slate_place), length },
                signalling,
            )),
        }
    }
    let entry = |(asset, signalling): (AssetName, Option<Value>)| {
        let mut entry =
            json!({ "URI": links.uri(&HlsFile::Asset(asset)), "DURATION": asset.length.as_secs_f64() });
        if let Some(signalling) = signalling {
            entry["X-AD-CREATIVE-SIGNALING"] = signalling;
        }
        entry
    };
    json!({ "ASSETS": assets.into_iter().map(entry).collect::<Value>() }).to_string()
}

/// What plays in one asset of that pod, from time zero.
pub fn asset_course(pod: &Pod, asset: AssetName) -> Option<Vec<Stretch<'_>>> {
    let AssetName { break_id, place, length } = asset;
    let ad = pod.ads.get(place.checked_sub(1)?);
    let fitted = ad.map(|ad| &ad.fitted).or(pod.slate.as_ref()).or(pod.filler.as_ref())?;
    let (mut course, mut from, most) = (Vec::new(), Time::ZERO, if ad.is_some() { 1 } else { MAX_LOOPS });
    while from + ROUNDING < length && course.len() < most {
        let natural_end = from + fitted.duration;
        let end = if length + ROUNDING < natural_end { length } else { natural_end };
        course.push(Stretch::Ad(AdSlot { break_id, place, ad, fitted, span: from..end, shift: Time::ZERO }));
        from = end;
    }
    Some(course)
}
