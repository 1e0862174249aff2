//! How a viewing began: where the viewer came in, and the breaks that are the viewer's alone.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::KeptBreaks;
use crate::format::time::Time;
use crate::splice::breaks::{self, Break, Mode, Opening, Signal, Source};
use crate::splice::hls::Anchor;
use crate::splice::snapshot::Snapshot;

/// Whose break it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// Every viewer of the stream has it.
    Stream,
    /// The rules' pre-roll, where this viewer joined a live stream.
    LivePreroll,
    /// The start of an on-demand title that has no breaks, where a VAST answer plays.
    TitlePreroll,
    /// This viewer's VMAP put it there.
    Vmap,
}

/// The first replica to store it speaks for all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Joined {
    /// `None` on demand.
    pub live: Option<LiveJoin>,
    #[serde(rename = "private", default, skip_serializing_if = "Vec::is_empty")]
    pub(super) own_breaks: Vec<Break>,
    /// That of `own_breaks`. Values that the first release stored have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    scope: Option<Scope>,
    /// On demand, the title's breaks at that time. An earlier release kept none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) kept: Option<Arc<KeptBreaks>>,
    /// `None` if an earlier release stored it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<Timestamp>,
    /// On demand, where the viewer said that they would start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumed_at: Option<Time>,
    /// For a live session of HLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hls_anchor: Option<Box<Anchor>>,
    /// About the breaks of the viewer's VMAP that are left out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LiveJoin {
    pub epoch: u32,
    /// Breaks that ended before this get no ads.
    pub ads_from: Time,
    /// Blackouts that ended before this are not cut.
    pub window_start: Time,
    /// The live edge then. Zero if an earlier release stored it.
    #[serde(default)]
    pub edge: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suppressed: Option<Suppressed>,
}

/// The breaks that the session asked to have no ads in.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Suppressed {
    StartingBy(Time),
    EndingBy(Time),
}

impl Suppressed {
    /// It goes by what was first signalled, so that its answer never changes.
    pub(super) fn has(self, ad_break: &Break) -> bool {
        let start = Time::from_millis(ad_break.id.0);
        let stated = ad_break.signal.cue().map_or(ad_break.signal.duration(), |cue| cue.duration);
        match self {
            Self::StartingBy(time) => start <= time,
            Self::EndingBy(time) => stated.is_some_and(|length| start + length <= time),
        }
    }
}

impl Joined {
    /// `preroll` is the longest that a pre-roll may be, if there is to be one.
    pub fn live(join: LiveJoin, snapshot: &Snapshot, preroll: Option<Time>, now: Timestamp) -> Self {
        let mut joined = Self { live: Some(join), at: Some(now), ..Self::default() };
        let preroll = preroll.and_then(|longest| live_preroll(snapshot, longest));
        joined.set_own_breaks(Scope::LivePreroll, preroll.into_iter().collect());
        joined
    }

    /// A title with no breaks is still put to the ad server: VAST makes a pre-roll, and VMAP a schedule.
    pub fn on_demand(
        snapshot: &Snapshot,
        has_ad_server: bool,
        resumed_at: Option<Time>,
        now: Timestamp,
    ) -> Self {
        let mut joined =
            Self { kept: snapshot.kept_breaks.clone(), at: Some(now), resumed_at, ..Self::default() };
        let may_insert = matches!(snapshot.options.mode, Mode::Auto | Mode::Insert);
        if has_ad_server && may_insert && snapshot.breaks.is_empty() {
            let start = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
            joined
                .set_own_breaks(Scope::TitlePreroll, insertion_point(snapshot, start).into_iter().collect());
        }
        joined
    }

    /// Whether an on-demand viewer has resumed after that break.
    pub fn has_resumed_after(&self, ad_break: &Break) -> bool {
        self.resumed_at.is_some_and(|time| ad_break.expected_end() < time)
    }

    /// The breaks that a VMAP adds to the title's take the place of the pre-roll.
    pub(super) fn add_vmap(&mut self, added: Vec<Break>) {
        self.set_own_breaks(Scope::Vmap, added);
    }

    fn set_own_breaks(&mut self, scope: Scope, breaks: Vec<Break>) {
        self.scope = (!breaks.is_empty()).then_some(scope);
        self.own_breaks = breaks;
    }

    pub(super) fn scope(&self) -> Scope {
        self.scope.unwrap_or(if self.live.is_some() { Scope::LivePreroll } else { Scope::Vmap })
    }
}

/// A break of the viewer's own in an on-demand title.
pub fn insertion_point(snapshot: &Snapshot, time: Time) -> Option<Break> {
    let signal = Signal::point(time, Source::Rules);
    breaks::on_demand(vec![signal], Mode::Insert, &snapshot.mpd, &snapshot.grid).0.pop()
}

/// A break where a player starts to play, unless the stream has one there.
fn live_preroll(snapshot: &Snapshot, longest: Time) -> Option<Break> {
    let (mpd, grid, window) = (&snapshot.mpd, &snapshot.grid, snapshot.window?);
    if window.ended || matches!(snapshot.options.mode, Mode::Split | Mode::Remove) {
        return None;
    }
    let delay =
        mpd.suggested_presentation_delay.max(mpd.min_buffer_time).unwrap_or_default().max(grid.step());
    let start = match grid.at_or_before(window.edge - delay) {
        Some(start) if start >= window.start => start,
        _ => grid.at_or_after(window.start)?,
    };
    let next_break = snapshot.breaks.iter().find(|other| other.expected_end() > start);
    let next_start = next_break.map_or(Time::MAX, Break::start);
    let end = next_start.min(start + longest);
    let signal = Signal::lasting(start, end - start, Source::Rules);
    let mut preroll = Break { opening: Opening::at(start, mpd), ..Break::announced(signal, Mode::Replace) };
    preroll.note_event_streams(mpd);
    (next_start > window.edge && snapshot.find_break(preroll.id).is_none()).then_some(preroll)
}
