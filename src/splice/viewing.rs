//! One viewer's progress through one title, as a state machine.
//!
//! A driver asks [`Viewing::next`] what to do, does it, and tells [`Viewing::record`] what came of
//! it. Once nothing is left to decide, [`Viewing::plan`] gives the viewer's Periods.

mod joined;
mod kept;
mod progress;
mod title;

use std::borrow::Borrow;
use std::sync::LazyLock;

use jiff::Timestamp;

pub use joined::{Joined, LiveJoin, Scope, Suppressed, insertion_point};
pub use kept::KeptBreaks;
pub use progress::{Action, Attempt, Event, Progress};
pub use title::{Resumed, Standing, TitleEvent};

use super::breaks::{Break, BreakId, Mode, Source};
use super::guided::GuidedBreak;
use super::hls::{Stretch, Tally};
use super::plan::{Fill, Resume, Slot};
use super::pod::Pod;
use super::snapshot::Snapshot;
use crate::format::time::Time;
use progress::Stage;

/// A scheduled break is put to the ad server this long before it starts.
const NOTICE: Time = Time::from_secs(60);

/// A decision: a pod, and whatever the driver keeps with it.
pub trait Decided: Borrow<Pod> {
    /// What the driver keeps of an ad server's answer until the break is decided.
    type Answer;
}

impl Decided for Pod {
    type Answer = ();
}

type ProgressOf<D> = Progress<D, <D as Decided>::Answer>;

pub struct Viewing<D: Decided> {
    pub joined: Joined,
    pub resume: Option<Resume>,
    /// The HLS numbers at `resume`. `None` if they are not kept.
    pub tally: Option<Box<Tally>>,
    /// Only blackouts are cut. Another break is decided when the player asks for its pod.
    pub is_guided: bool,
    standing: Standing,
    /// The viewer's breaks, if a blackout or an earlier MPD makes them other than the stream's.
    laid_breaks: Option<Box<[Break]>>,
    /// In order of id.
    progress: Vec<(BreakId, ProgressOf<D>)>,
}

/// A break as one viewer has it.
#[derive(Clone, Copy)]
pub struct ScopedBreak<'a> {
    pub ad_break: &'a Break,
    pub scope: Scope,
}

/// Whether a break is put to an ad server. By default it is not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Asking {
    pub has_ad_server: bool,
    pub has_preroll_server: bool,
    /// How long a call may take.
    pub timeout: Time,
    pub wait: Wait,
}

/// For which breaks that have begun the viewer waits while the ad server is asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wait {
    #[default]
    Never,
    StreamBreaks,
    AllBreaks,
    /// The one whose pod the player has asked for, even if it has not begun.
    Pod(BreakId),
}

impl Asking {
    /// Whether the break should have an ad server's answer.
    pub fn asks_about(&self, ScopedBreak { ad_break, scope }: ScopedBreak<'_>) -> bool {
        let has_server =
            if scope == Scope::LivePreroll { self.has_preroll_server } else { self.has_ad_server };
        has_server && !ad_break.is_blackout()
    }

    /// `None` while there is nothing to do for the break.
    fn stage(&self, scoped: ScopedBreak<'_>, snapshot: &Snapshot) -> Option<Stage> {
        let ScopedBreak { ad_break, scope } = scoped;
        let is_reached = self.wait == Wait::Pod(ad_break.id);
        if ad_break.opening.is_some() || is_reached {
            let waits = is_reached
                || self.wait == Wait::AllBreaks
                || (self.wait == Wait::StreamBreaks && scope == Scope::Stream);
            return Some(if waits && self.asks_about(scoped) { Stage::Waited } else { Stage::Due });
        }
        let notice = ad_break.start() - snapshot.grid.edge();
        if !self.asks_about(scoped) || (ad_break.signal.cue().is_none() && notice >= NOTICE) {
            return None;
        }
        // A call begins at a refresh, and one refresh must fall in this span with a call's time to spare.
        let segment = snapshot.grid.step();
        let refresh = snapshot.mpd.minimum_update_period.unwrap_or_default().max(segment);
        Some(if notice <= self.timeout + refresh + segment { Stage::Close } else { Stage::Early })
    }
}

impl<D: Decided> Viewing<D> {
    pub fn new(joined: Joined) -> Self {
        Self {
            joined,
            resume: None,
            tally: None,
            is_guided: false,
            standing: Standing::Agreed,
            laid_breaks: None,
            progress: Vec::new(),
        }
    }

    /// A copy that gives the same plan. It leaves out what is under way for breaks not yet decided.
    pub fn decided_copy(&self, copy: impl Fn(&D) -> D) -> Self {
        let decided = |(id, progress): &(BreakId, ProgressOf<D>)| match progress {
            Progress::Decided(decision) => Some((*id, Progress::Decided(copy(decision)))),
            _ => None,
        };
        Self {
            joined: self.joined.clone(),
            tally: self.tally.clone(),
            laid_breaks: self.laid_breaks.clone(),
            progress: self.progress.iter().filter_map(decided).collect(),
            ..*self
        }
    }

    /// What is to be done now, for each break that needs something.
    pub fn next<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        asking: impl Fn(BreakId) -> Asking,
        now: Timestamp,
    ) -> impl Iterator<Item = (ScopedBreak<'a>, Action)> {
        self.breaks(snapshot).filter_map(move |scoped| {
            let progress = self.progress(scoped.ad_break.id);
            // Most breaks of most requests are decided.
            if matches!(progress, Some(Progress::Decided(_))) || !self.wants(scoped.ad_break) {
                return None;
            }
            let asking = asking(scoped.ad_break.id);
            if self.leaves_to_player(scoped.ad_break) && asking.wait != Wait::Pod(scoped.ad_break.id) {
                return None;
            }
            Some((scoped, Progress::next(progress, asking.stage(scoped, snapshot)?, now)?))
        })
    }

    pub fn record(&mut self, id: BreakId, event: Event<D, D::Answer>) {
        let Some(next) = Progress::after(self.progress(id), event) else { return };
        match self.index(id) {
            Ok(index) => self.progress[index].1 = next,
            Err(index) => {
                // A million sessions must not each hold room for breaks to come.
                self.progress.reserve_exact(1);
                self.progress.insert(index, (id, next));
            }
        }
    }

    fn index(&self, id: BreakId) -> Result<usize, usize> {
        self.progress.binary_search_by_key(&id, |(id, _)| *id)
    }

    pub fn progress(&self, id: BreakId) -> Option<&ProgressOf<D>> {
        Some(&self.progress[self.index(id).ok()?].1)
    }

    pub fn all_progress(&self) -> &[(BreakId, ProgressOf<D>)] {
        &self.progress
    }

    pub fn decision(&self, id: BreakId) -> Option<&D> {
        match self.progress(id)? {
            Progress::Decided(decision) => Some(decision),
            _ => None,
        }
    }

    pub fn decision_mut(&mut self, id: BreakId) -> Option<&mut D> {
        let index = self.index(id).ok()?;
        match &mut self.progress[index].1 {
            Progress::Decided(decision) => Some(decision),
            _ => None,
        }
    }

    /// Whether the break is one that this viewer can get ads in.
    pub fn wants(&self, ad_break: &Break) -> bool {
        // A title's pre-roll is also how its VMAP is asked for, whose later breaks the viewer does get.
        let is_title_preroll = self.joined.scope() == Scope::TitlePreroll;
        let is_behind =
            self.joined.has_resumed_after(ad_break) && !ad_break.is_blackout() && !is_title_preroll;
        matches!(ad_break.mode, Mode::Replace | Mode::Insert) && !self.joined_after(ad_break) && !is_behind
    }

    /// Whether the break was over when the viewer joined.
    pub fn joined_after(&self, ad_break: &Break) -> bool {
        match (self.joined.live, ad_break.end) {
            (Some(join), Some(end)) if ad_break.is_blackout() => end < join.window_start,
            _ if ad_break.is_blackout() || ad_break.signal.source == Source::Rules => false,
            (Some(join), _) if join.suppressed.is_some_and(|suppressed| suppressed.has(ad_break)) => true,
            (Some(join), Some(end)) => end < join.ads_from,
            _ => false,
        }
    }

    /// The viewer's own breaks, then the stream's.
    pub fn breaks<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = ScopedBreak<'a>> {
        let own = self
            .joined
            .own_breaks
            .iter()
            .map(|ad_break| ScopedBreak { ad_break, scope: self.joined.scope() });
        own.chain(
            self.stream_breaks(snapshot)
                .iter()
                .map(|ad_break| ScopedBreak { ad_break, scope: Scope::Stream }),
        )
    }

    fn stream_breaks<'a>(&'a self, snapshot: &'a Snapshot) -> &'a [Break] {
        self.laid_breaks.as_deref().unwrap_or(&snapshot.breaks)
    }

    pub fn find_break<'a>(&'a self, snapshot: &'a Snapshot, id: BreakId) -> Option<ScopedBreak<'a>> {
        self.breaks(snapshot).find(|scoped| scoped.ad_break.id == id)
    }

    fn leaves_to_player(&self, ad_break: &Break) -> bool {
        self.is_guided && ad_break.is_left_to_player()
    }

    /// The breaks that the viewer's MPD leaves to the player.
    pub fn guided_breaks(&self, snapshot: &Snapshot) -> Vec<GuidedBreak> {
        let left = self.breaks(snapshot).filter(|scoped| {
            self.leaves_to_player(scoped.ad_break) && !self.joined.has_resumed_after(scoped.ad_break)
        });
        left.filter_map(|scoped| snapshot.guided_break(scoped.ad_break)).collect()
    }

    /// The Periods of the pods that the player has asked for, each pod from its break's start.
    pub fn guided_pods<'a>(&'a self, snapshot: &'a Snapshot) -> Vec<Slot<'a>> {
        let mut slots = Vec::new();
        for GuidedBreak { id, span, .. } in self.guided_breaks(snapshot) {
            let Some((scoped, decision)) = self.find_break(snapshot, id).zip(self.decision(id)) else {
                continue;
            };
            for slot in snapshot.plan_pod(Fill { at: scoped.ad_break, pod: decision.borrow() }) {
                let end = slot.end.map(|end| end + span.start);
                slots.push(Slot { start: slot.start + span.start, end, ..slot });
            }
        }
        slots
    }

    /// `None` for a break that is not cut for this viewer.
    fn fill<'a>(&'a self, ad_break: &'a Break) -> Option<Fill<'a>> {
        static UNFILLED: LazyLock<Pod> = LazyLock::new(Pod::default);
        let pod = match ad_break.mode {
            Mode::Split | Mode::Remove => &UNFILLED,
            _ if self.leaves_to_player(ad_break) => return None,
            _ => self.decision(ad_break.id)?.borrow(),
        };
        Some(Fill { at: ad_break, pod })
    }

    pub fn plan<'a>(&'a self, snapshot: &'a Snapshot) -> Vec<Slot<'a>> {
        snapshot.plan(self.resume, self.fills(snapshot))
    }

    /// The plan as HLS has it, from `resume` on.
    pub fn course<'a>(&'a self, snapshot: &'a Snapshot) -> Vec<Stretch<'a>> {
        snapshot.course(self.resume, self.fills(snapshot))
    }

    /// Where [`Viewing::course`] begins.
    pub fn course_start(&self) -> Time {
        self.resume.map_or(Time::MIN, |resume| resume.at)
    }

    /// In order. Most viewers have no breaks of their own, and then nothing is sorted.
    fn fills<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = Fill<'a>> {
        let (mut merged, mut usual) = (Vec::new(), self.stream_breaks(snapshot));
        if !self.joined.own_breaks.is_empty() {
            merged.extend(self.joined.own_breaks.iter().chain(std::mem::take(&mut usual)));
            merged.sort_by_key(|ad_break| ad_break.start());
        }
        merged.into_iter().chain(usual).filter_map(|ad_break| self.fill(ad_break))
    }

    /// Lets go of what has left a live window. Returns the breaks forgotten, if anything changed.
    pub fn follow_window(&mut self, snapshot: &Snapshot) -> Option<Vec<BreakId>> {
        let window = snapshot.window?;
        // A pre-roll gives way to the stream's own next break.
        for own in self.joined.own_breaks.iter_mut().filter(|own| own.end.is_none()) {
            let mut starts = self
                .laid_breaks
                .as_deref()
                .unwrap_or(&snapshot.breaks)
                .iter()
                .filter_map(|other| Some(other.opening.as_ref()?.start));
            own.end = starts.find(|&start| start > own.start());
        }
        // A resume is worked out once, since the grid that it rests on is forgotten in time.
        let has_just_passed = |ad_break: &&Break| {
            let is_noted = |resume: Resume| match ad_break.mode {
                Mode::Split => resume.at >= ad_break.expected_end().max(ad_break.start()),
                _ => resume.at > ad_break.start(),
            };
            ad_break.start() <= window.start && !self.resume.is_some_and(is_noted)
        };
        // A pre-roll that falls in a blackout does not play, so the content does not resume after it.
        let plays = |scoped: &ScopedBreak<'_>| {
            let start = scoped.ad_break.start();
            scoped.scope == Scope::Stream || !self.is_hidden(snapshot, start..start + Time::EPSILON)
        };
        let passed =
            self.breaks(snapshot).filter(plays).map(|scoped| scoped.ad_break).filter(has_just_passed);
        let resume = passed.filter_map(|ad_break| snapshot.left_window(self.fill(ad_break)?)).max();
        let has_moved = resume > self.resume;
        if let Some((tally, next)) = self.tally.as_ref().zip(resume).filter(|_| has_moved) {
            let moved = tally.after(snapshot, &self.course(snapshot), self.course_start()..next.at);
            self.tally = Some(Box::new(moved));
        }
        self.resume = self.resume.max(resume);

        let oldest = window.start - snapshot.options.memory;
        let is_forgotten = |id: &BreakId| {
            *id < BreakId::at(oldest)
                && self.find_break(snapshot, *id).is_none_or(|scoped| scoped.ad_break.expected_end() < oldest)
        };
        let forgotten: Vec<BreakId> =
            self.progress.iter().map(|(id, _)| *id).take_while(is_forgotten).collect();
        self.progress.drain(..forgotten.len());
        self.joined.own_breaks.retain(|own| !forgotten.contains(&own.id));
        (has_moved || !forgotten.is_empty()).then_some(forgotten)
    }
}
