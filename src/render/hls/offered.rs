//! The renditions that a multivariant playlist lists, and why it leaves others out.

use super::copy::track_of;
use super::file::{AssetName, HlsFile};
use super::text::{keys_of, quotable};
use crate::format::hls::keys::Keys;
use crate::format::mpd::{AdaptationSet, Representation, Rung, codec_family};
use crate::splice::hls::{Kind, Rendition, TargetDuration};
use crate::splice::{Preference, Snapshot};

/// This many Periods are looked at for other codecs.
const MAX_PERIODS: usize = 64;

/// How a playlist names the others.
#[derive(Clone, Copy, Default)]
pub struct Links<'a> {
    /// Up to a file's name.
    pub folder: &'a str,
    pub query: &'a str,
    /// The playlists are those of this asset of an interstitial.
    pub asset: Option<AssetName>,
}

/// A rendition, and what the MPD says of it.
pub(super) struct Offered<'a> {
    pub rendition: &'a Rendition,
    pub set: &'a AdaptationSet,
    pub rung: Rung,
    /// Every format that it has in any Period.
    pub codecs: Vec<String>,
    pub keys: Keys,
}

impl Links<'_> {
    pub(super) fn uri(&self, file: &HlsFile) -> String {
        let separator = if self.query.is_empty() { "" } else { "?" };
        format!("{}{file}{separator}{}", quotable(self.folder), quotable(self.query))
    }
}

/// The origin's text as it can stand in a quoted attribute.
pub(super) fn plain(text: &str) -> String {
    text.trim().chars().filter(|c| !c.is_control() && !matches!(c, '"' | '{' | '}')).take(256).collect()
}

/// What an operator should know of the stream as HLS.
pub fn warnings(snapshot: &Snapshot) -> Vec<String> {
    let mut warnings = Vec::new();
    for set in snapshot.main_period().iter().flat_map(|period| &period.sets) {
        let causes = set
            .representations
            .iter()
            .filter_map(|track| Some(left_out(track, &Kind::of(set, track).err()?)));
        warnings.extend(causes);
    }
    match offered(snapshot, &mut warnings) {
        Err(cause) => return vec![format!("it cannot be given as HLS: {cause}")],
        Ok(offered)
            if offered.iter().any(|own| !own.keys.attributes.is_empty() && !own.keys.plays_on_apple) =>
        {
            warnings.push(
                "its HLS cannot play on Apple's devices, which need the cbcs scheme and a FairPlay key"
                    .into(),
            );
        }
        Ok(_) => {}
    }
    let shortest = snapshot.target_duration().shortest_window();
    if snapshot.window.and(snapshot.mpd.time_shift_buffer_depth).is_some_and(|depth| depth < shortest) {
        warnings.push(format!("its window is under the {shortest} s that HLS needs, so players may stall"));
    }
    let own = snapshot.ladder().target_duration();
    if snapshot.options.hls.target_duration.is_some_and(|stated| stated < own) {
        warnings.push(format!(
            "hls.target_duration is less than the content's segments need, so it is {}",
            own.0
        ));
    }
    warnings
}

fn left_out(track: &Representation, cause: &str) -> String {
    format!("HLS leaves out Representation {}: {cause}", track.id())
}

/// `warnings` gets the reason for each rendition that is not listed. The error says why none can be.
pub(super) fn offered<'a>(
    snapshot: &'a Snapshot,
    warnings: &mut Vec<String>,
) -> Result<Vec<Offered<'a>>, String> {
    snapshot.check_hls()?;
    let (ladder, period) = (snapshot.ladder(), snapshot.main_period().ok_or("the MPD has no Period")?);
    let videos =
        ladder.offered().filter(|own| own.kind == Kind::Video).map(|own| Preference::of(&own.layout));
    let programme = videos.min_by_key(|preference| !preference.is_main());
    let mut offered = Vec::new();
    for rendition in ladder.offered() {
        let Some(place) = rendition.track_in(period.sets.iter()) else { continue };
        let (set, track) = track_of(period, place);
        let (preference, rung) = (Preference::of(&rendition.layout), Rung::of(set, track));
        let is_other =
            |main: &Preference| !main.is_like(&preference) || main.is_main() != preference.is_main();
        let longest = ladder.lane(rendition.id).map(|lane| TargetDuration::covering(lane.cadence.longest()));
        // A player would switch between two pictures as it does between rungs.
        if rendition.kind == Kind::Video && programme.as_ref().is_some_and(is_other) {
            warnings.push(left_out(track, "it is another picture than the main one"));
        } else if rendition.kind == Kind::IFrames
            && snapshot.window.is_some()
            && longest > Some(snapshot.target_duration())
        {
            warnings.push(left_out(track, "its segments are longer than the target duration"));
        } else if rendition.kind.is_text() {
            offered.push(Offered {
                rendition,
                set,
                rung,
                codecs: vec!["stpp.ttml.im1t".into()],
                keys: Keys::default(),
            });
        } else if rung.codecs.is_empty() {
            return Err(format!("Representation {} states no @codecs", track.id()));
        } else if rendition.kind == Kind::Video && rung.width.zip(rung.height).is_none() {
            // Apple's authoring rules require RESOLUTION (9.2).
            return Err(format!("Representation {} states no @width and @height", track.id()));
        } else {
            let (codecs, keys) = (codecs(snapshot, rendition, &rung), keys_of(snapshot, set, track)?);
            offered.push(Offered { rendition, set, rung, codecs, keys });
        }
    }
    Ok(offered)
}

/// The rung's own, and those of other families that stand in for it in other Periods.
fn codecs(snapshot: &Snapshot, rendition: &Rendition, rung: &Rung) -> Vec<String> {
    let mut stated = vec![rung.codecs.clone()];
    for period in snapshot.mpd.periods.iter().filter(|_| snapshot.mpd.periods.len() > 1).take(MAX_PERIODS) {
        let Some((set, track)) = rendition.track_in(period.sets.iter()).map(|place| track_of(period, place))
        else {
            continue;
        };
        let other = Rung::of(set, track).codecs;
        if !other.is_empty() && stated.iter().all(|known| codec_family(known) != codec_family(&other)) {
            stated.push(other);
        }
    }
    stated.iter().flat_map(|list| list.split(',')).map(plain).collect()
}
