//! One origin refresh: its Periods and its breaks, the same for every viewer.

use std::sync::{Arc, OnceLock};

use compact_str::CompactString;
use jiff::Timestamp;

use super::hls::{HlsOptions, Ladder};
use super::link::Identity;
use crate::format::conditions::Facts;
use crate::format::mpd::{ContentType, Mpd};
use crate::format::time::Time;
use crate::splice::breaks::{
    self, Blackout, Break, BreakId, Cue, CueReader, CueRules, Grid, Lengths, Mode, Schedule,
};
use crate::splice::live::{Ledger, Refresh, Regression, Window};
use crate::splice::viewing::KeptBreaks;

const MAX_WARNINGS: usize = 100;

/// How a stream is spliced, the same for every viewer.
#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub mode: Mode,
    pub segmentation_types: Vec<u8>,
    pub cue_rules: CueRules,
    pub max_duration: Time,
    /// Write `@eptDelta` beside a SegmentTimeline.
    pub ept_delta: bool,
    /// See [`crate::format::mpd::Segments::start_a_tick_early`].
    pub early_audio: bool,
    /// Cut where asked even when the keyframes are not known.
    pub cut_anywhere: bool,
    /// Players fetch the result from the proxy, and are told its `Location`.
    pub proxied: bool,
    /// Add the query that the origin was asked with to its segments' URLs.
    pub segment_query: bool,
    /// How long a live break is remembered after it leaves the window.
    pub memory: Time,
    /// Keep the segments that are listed ahead of the clock, since no refresh will follow.
    pub as_listed: bool,
    pub hls: HlsOptions,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            segmentation_types: breaks::BREAK_TYPES.into(),
            cue_rules: CueRules::default(),
            max_duration: breaks::MAX_DURATION,
            ept_delta: true,
            early_audio: false,
            cut_anywhere: false,
            proxied: false,
            segment_query: false,
            memory: Time::ZERO,
            as_listed: false,
            hls: HlsOptions::default(),
        }
    }
}

/// What rules may ask about a stream.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct About {
    /// Below the origin's URL, unescaped.
    pub path: String,
    /// What the catalogue says of it.
    pub asset: Facts,
    /// False while the catalogue fails, and has never answered.
    pub is_asset_known: bool,
}

pub struct Snapshot {
    pub about: About,
    pub mpd: Mpd,
    pub grid: Grid,
    /// `None` on demand.
    pub window: Option<Window>,
    /// The `@publishTime` that viewers get, which need not be the origin's. `None` on demand.
    pub publish_time: Option<Timestamp>,
    pub breaks: Vec<Break>,
    /// For audiences. Each viewing lays its own over `breaks`.
    pub blackouts: Vec<Blackout>,
    /// On demand, what a session that begins now keeps of `breaks`.
    pub(super) kept_breaks: Option<Arc<KeptBreaks>>,
    /// What was wrong with the origin's cues.
    pub warnings: Vec<String>,
    pub options: Options,
    /// Live, with breaks that can get ads.
    pub may_fill: bool,
    /// A title's Period ids that the id of a part or an ad could repeat.
    pub(super) taken_ids: foldhash::HashSet<CompactString>,
    pub(super) identities: Vec<Vec<Identity>>,
    /// By blackout, and by part of its alternate.
    pub(super) alternate_identities: Vec<Vec<Vec<Identity>>>,
    pub(super) ladder: OnceLock<Arc<Ladder>>,
}

impl Snapshot {
    pub fn on_demand(mut mpd: Mpd, options: &Options, schedule: &Schedule) -> Self {
        options.resolve_url_parameters(&mut mpd);
        let (found, mut warnings) = options.cue_reader(false).read(&mut mpd);
        let (of_breaks, informative) = Cue::part(found);
        let (mut cues, mut events) = (Vec::new(), Vec::new());
        Cue::merge(&mut cues, of_breaks, options.max_duration);
        Cue::merge(&mut events, informative, breaks::LONGEST_EVENT);
        let mut grid = Grid::of(&mpd, options.cut_anywhere);
        if let Some(last) = mpd.periods.last_mut() {
            let counted = last
                .reference()
                .and_then(|track| track.segments.timeline.as_ref())
                .is_some_and(|t| !t.is_endless());
            last.end = last.end.or(counted.then_some(grid.edge()));
            last.end.inspect(|&end| grid.close(end));
        }
        let lengths = Lengths { mpd: &mpd, mode: options.mode, max_duration: options.max_duration };
        let mut signals = breaks::signals(&cues, lengths, &options.cue_rules);
        warnings.extend(breaks::limit_size(&mut signals, &mpd));
        signals.extend(schedule.signals(lengths));
        let (signals, left_out) = breaks::lay(signals, &schedule.cancelled, options.mode);
        let (breaks, uncut) = breaks::on_demand(signals, options.mode, &mpd, &grid);
        warnings.extend(left_out.into_iter().chain(uncut).take(MAX_WARNINGS));
        let mut snapshot = Self::new(mpd, grid, None, breaks, warnings, options);
        for blackout in
            breaks::ordered(&schedule.blackouts, [&cues, &events], &snapshot.mpd, snapshot.start())
        {
            snapshot.add_blackout(blackout, &schedule.cancelled);
        }
        snapshot
    }

    /// On demand.
    fn add_blackout(&mut self, mut blackout: Blackout, cancelled: &[BreakId]) {
        let (signal, id) = (blackout.span.signal.clone(), blackout.span.id);
        if cancelled.contains(&id) || signal.end <= self.start() || signal.start >= self.grid.edge() {
            return;
        }
        let (mut placed, warnings) = breaks::on_demand(vec![signal], Mode::Replace, &self.mpd, &self.grid);
        self.warnings.extend(warnings);
        if let Some(span) = placed.pop() {
            blackout.span = Break { id, ..span };
            blackout.take_free_id(|id| self.find_any_break(id).is_some());
            self.blackouts.push(blackout);
        }
    }

    /// That of its first Period.
    pub fn start(&self) -> Time {
        self.mpd.periods.first().map_or(Time::ZERO, |period| period.start)
    }

    /// The snapshot that follows `ledger`, and the ledger that follows it. `mpd` has been through
    /// [`crate::splice::live::follow_clock`].
    pub fn live(
        mpd: Mpd,
        options: &Options,
        schedule: &Schedule,
        (ledger, previous): (&Ledger, Option<&Self>),
        now: Timestamp,
    ) -> Result<(Self, Ledger), Regression> {
        Self::advance(mpd, options, ledger, &options.refresh(schedule, previous, now))
    }

    /// As [`Snapshot::live`], but what that refuses as [`Regression::Restart`] becomes a new Period.
    /// [`crate::splice::live::Suspicion`] says when to call it.
    pub fn restarted(
        mpd: Mpd,
        options: &Options,
        schedule: &Schedule,
        (ledger, previous): (&Ledger, Option<&Self>),
        now: Timestamp,
    ) -> Result<(Self, Ledger), Regression> {
        let refresh = Refresh { accepts_restart: true, ..options.refresh(schedule, previous, now) };
        Self::advance(mpd, options, ledger, &refresh)
    }

    fn advance(
        mut mpd: Mpd,
        options: &Options,
        ledger: &Ledger,
        refresh: &Refresh<'_>,
    ) -> Result<(Self, Ledger), Regression> {
        options.resolve_url_parameters(&mut mpd);
        let (next, warnings) = ledger.advance(&mut mpd, refresh)?;
        Ok((Self::of_ledger(mpd, &next, warnings, options), next))
    }

    /// The snapshot that another replica made from `mpd`, and left `ledger` for.
    pub fn published(mut mpd: Mpd, options: &Options, (ledger, previous): (&Ledger, Option<&Self>)) -> Self {
        options.resolve_url_parameters(&mut mpd);
        ledger.replay(&mut mpd, previous.map(|previous| &previous.mpd));
        let warnings = options.cue_reader(true).read(&mut mpd).1;
        Self::of_ledger(mpd, ledger, warnings, options)
    }

    fn of_ledger(mut mpd: Mpd, ledger: &Ledger, warnings: Vec<String>, options: &Options) -> Self {
        ledger.finish(&mut mpd);
        let snapshot =
            Self::new(mpd, ledger.grid.clone(), ledger.window, ledger.breaks.clone(), warnings, options);
        let mut snapshot = Self {
            publish_time: ledger.publish_time,
            blackouts: ledger.blackouts.clone(),
            ladder: ledger.ladder.clone().into(),
            ..snapshot
        };
        snapshot.note_alternates();
        snapshot
    }

    fn new(
        mut mpd: Mpd,
        grid: Grid,
        window: Option<Window>,
        breaks: Vec<Break>,
        warnings: Vec<String>,
        options: &Options,
    ) -> Self {
        if options.early_audio {
            let audio = mpd
                .periods
                .iter_mut()
                .flat_map(|period| &mut period.sets)
                .filter(|set| set.content_type == ContentType::Audio);
            audio
                .flat_map(|set| &mut set.representations)
                .for_each(|track| track.segments.start_a_tick_early());
        }
        let ids = mpd.periods.iter().map(|period| &period.id);
        Self {
            // A live Period that comes later must not change an id that is published.
            taken_ids: ids.filter(|id| window.is_none() && id.contains('-')).cloned().collect(),
            may_fill: window.is_some() && options.live_mode() == Some(Mode::Replace),
            identities: Identity::of_content(&mpd),
            kept_breaks: window.is_none().then(|| Arc::new(KeptBreaks::of(&breaks, grid.edge()))),
            about: About::default(),
            blackouts: Vec::new(),
            alternate_identities: Vec::new(),
            ladder: OnceLock::new(),
            options: options.clone(),
            mpd,
            grid,
            window,
            publish_time: None,
            breaks,
            warnings,
        }
    }

    pub fn find_break(&self, id: BreakId) -> Option<&Break> {
        self.breaks.iter().find(|known| known.id == id)
    }

    pub fn find_blackout(&self, id: BreakId) -> Option<&Blackout> {
        self.blackouts.iter().find(|blackout| blackout.span.id == id)
    }

    /// Everyone's breaks, then the audiences' blackouts.
    pub fn all_breaks(&self) -> impl Iterator<Item = &Break> {
        let blackouts = self.blackouts.iter().map(|blackout| &blackout.span);
        self.breaks
            .iter()
            .chain(blackouts.filter(|span| span.opening.is_some() || span.signal.end > span.signal.start))
    }

    pub fn find_any_break(&self, id: BreakId) -> Option<&Break> {
        self.all_breaks().find(|known| known.id == id)
    }

    /// The break that a cue at `time` speaks of.
    pub fn break_of_cue(&self, time: Time) -> Option<&Break> {
        const SLACK: Time = Time::from_millis(500);
        let begun = &self.breaks[..self.breaks.partition_point(|known| known.signal.start <= time + SLACK)];
        let last = begun.last()?;
        let stated_end = last.signal.cue().and_then(|cue| Some(cue.time + cue.duration?));
        Some(last).filter(|_| time <= last.signal.end.max(stated_end.unwrap_or(Time::MIN)) + SLACK)
    }
}

impl Options {
    /// Run before `Ledger::advance`: retained Periods already have their queries.
    pub(super) fn resolve_url_parameters(&self, mpd: &mut Mpd) {
        if self.proxied || mpd.url.query().is_some() || mpd.has_shared_url_parameters() {
            let query = mpd.url.query().filter(|_| self.segment_query).map(str::to_owned);
            mpd.resolve_url_parameters(query.as_deref());
        }
    }

    pub fn cue_reader(&self, live: bool) -> CueReader<'_> {
        CueReader { types: &self.segmentation_types, rules: &self.cue_rules, live }
    }

    fn refresh<'a>(
        &'a self,
        schedule: &'a Schedule,
        previous: Option<&'a Snapshot>,
        now: Timestamp,
    ) -> Refresh<'a> {
        Refresh {
            now,
            previous: previous.map(|previous| &previous.mpd),
            schedule,
            cue_reader: self.cue_reader(true),
            mode: self.live_mode(),
            max_duration: self.max_duration,
            memory: self.memory,
            cut_anywhere: self.cut_anywhere,
            accepts_restart: false,
            as_listed: self.as_listed,
        }
    }

    /// A live timeline can be neither lengthened nor shortened.
    fn live_mode(&self) -> Option<Mode> {
        match self.mode {
            Mode::Auto | Mode::Replace | Mode::Insert => Some(Mode::Replace),
            Mode::Split => Some(Mode::Split),
            Mode::Remove => None,
        }
    }
}
