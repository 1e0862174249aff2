//! One session's progress through one title.

use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::decision::Decision;
use crate::channel::TitleId;
use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId, Mode};
use crate::splice::{Fill, Pod, Resume, Slot, Snapshot};
use crate::stream::{Stream, View};

/// A scheduled break is put to the ad server this long before it starts.
const NOTICE: Time = Time::from_secs(60);

pub(super) struct Viewing {
    pub title: TitleId,
    pub target: Arc<str>,
    /// Weak, so that the cache of streams stays within its bound.
    pub stream: Weak<Stream>,
    pub joined: Joined,
    pub resume: Option<Resume>,
    /// In order of id.
    breaks: Vec<(BreakId, Progress)>,
}

/// How a viewing began. The first replica to store it speaks for all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Joined {
    /// `None` on demand.
    pub live: Option<LiveJoin>,
    /// The viewer's own breaks: a live pre-roll, or those of a VMAP.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub private: Vec<Break>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct LiveJoin {
    pub epoch: u32,
    /// Breaks that ended before this get no ads, and blackouts that ended before that are not cut.
    pub ads_from: Time,
    pub window_start: Time,
}

pub(super) enum Progress {
    /// The answer, packed, once it has come.
    Asked(Option<Box<[u8]>>),
    Decided {
        decision: Arc<Decision>,
        /// For each ad, a bit for each of its moments whose beacons have gone.
        fired: Vec<u64>,
    },
}

impl Viewing {
    pub fn new(title: TitleId, target: Arc<str>, joined: Joined) -> Self {
        Self { title, target, stream: Weak::new(), joined, resume: None, breaks: Vec::new() }
    }

    /// `None` if the view no longer has the timeline that this viewing began on.
    pub fn snapshot<'a>(&self, view: &'a View) -> Option<&'a Arc<Snapshot>> {
        Some(&self.renderer(view)?.snapshot)
    }

    pub fn renderer<'a>(&self, view: &'a View) -> Option<&'a crate::render::Renderer> {
        match self.joined.live {
            Some(join) => view.live.as_ref().filter(|_| join.epoch == view.epoch),
            None => view.on_demand.as_ref(),
        }
    }

    pub fn progress(&self, id: BreakId) -> Option<&Progress> {
        self.breaks.binary_search_by_key(&id, |entry| entry.0).ok().map(|index| &self.breaks[index].1)
    }

    pub fn progress_mut(&mut self, id: BreakId) -> Option<&mut Progress> {
        self.breaks.binary_search_by_key(&id, |entry| entry.0).ok().map(|index| &mut self.breaks[index].1)
    }

    pub fn all_progress(&self) -> impl Iterator<Item = &(BreakId, Progress)> {
        self.breaks.iter()
    }

    pub fn decision(&self, id: BreakId) -> Option<&Arc<Decision>> {
        if let Progress::Decided { decision, .. } = self.progress(id)? { Some(decision) } else { None }
    }

    /// Progress only goes forward: a decision is never replaced, nor an answer lost.
    pub fn record(&mut self, id: BreakId, progress: Progress) {
        match self.breaks.binary_search_by_key(&id, |entry| entry.0) {
            Ok(index) => match (&self.breaks[index].1, &progress) {
                (Progress::Decided { .. }, _) | (_, Progress::Asked(None)) => {}
                _ => self.breaks[index].1 = progress,
            },
            Err(index) => {
                self.breaks.reserve_exact(1);
                self.breaks.insert(index, (id, progress));
            }
        }
    }

    /// Whether the break is one that this viewer can get ads in.
    pub fn wants(&self, at: &Break) -> bool {
        let from = |join: LiveJoin| if at.is_blackout() { join.window_start } else { join.ads_from };
        matches!(at.mode, Mode::Replace | Mode::Insert)
            && self.joined.live.zip(at.end).is_none_or(|(join, end)| end >= from(join))
    }

    /// The stream's breaks and the viewer's own, in no order.
    pub fn all_breaks<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = &'a Break> + Clone {
        self.joined.private.iter().chain(&snapshot.breaks)
    }

    /// Breaks that have begun, and must be decided before anything more is published.
    pub fn undecided<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = &'a Break> {
        self.all_breaks(snapshot)
            .filter(|at| at.opening.is_some() && self.decision(at.id).is_none() && self.wants(at))
    }

    /// Breaks that are coming, and that the ad server has not been asked about.
    pub fn unasked<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = &'a Break> {
        let soon = |at: &Break| at.signal.cue().is_some() || at.start() < snapshot.grid.edge() + NOTICE;
        let coming = snapshot.breaks.iter().rev().take_while(|at| at.opening.is_none());
        coming.filter(move |at| {
            !at.is_blackout() && soon(at) && self.progress(at.id).is_none() && self.wants(at)
        })
    }

    fn fills<'a>(&'a self, breaks: impl Iterator<Item = &'a Break>) -> impl Iterator<Item = Fill<'a>> {
        static UNFILLED: std::sync::LazyLock<Pod> = std::sync::LazyLock::new(Pod::default);
        breaks.filter_map(|at| match at.mode {
            Mode::Split | Mode::Remove => Some(Fill { at, pod: &UNFILLED }),
            _ => Some(Fill { at, pod: &self.decision(at.id)?.pod }),
        })
    }

    pub fn plan<'a>(&'a self, snapshot: &'a Snapshot) -> Vec<Slot<'a>> {
        if self.joined.private.is_empty() {
            return snapshot.plan(self.resume, self.fills(snapshot.breaks.iter()));
        }
        let mut breaks: Vec<&Break> = self.all_breaks(snapshot).collect();
        breaks.sort_by_key(|at| at.start());
        snapshot.plan(self.resume, self.fills(breaks.into_iter()))
    }

    /// Lets go of what has left a live window. Returns the breaks forgotten, if anything changed.
    pub fn tidy(&mut self, snapshot: &Snapshot) -> Option<Vec<BreakId>> {
        let window = snapshot.window?;
        // A pre-roll gives way to the stream's own next break.
        for own in self.joined.private.iter_mut().filter(|own| own.end.is_none()) {
            own.end = snapshot
                .breaks
                .iter()
                .filter_map(|at| Some(at.opening.as_ref()?.start))
                .find(|&start| start > own.start());
        }
        let passed = |at: &&Break| {
            at.start() <= window.start
                && self.resume.is_none_or(|resume| resume.at < at.expected_end().max(at.start()))
        };
        let resume = self
            .fills(self.all_breaks(snapshot).filter(passed))
            .filter_map(|fill| snapshot.left_window(fill))
            .max();
        let moved = resume > self.resume;
        self.resume = self.resume.max(resume);

        let oldest = window.start - snapshot.options.memory;
        let forgotten = |id: BreakId| {
            id < BreakId::at(oldest)
                && !self.all_breaks(snapshot).any(|at| at.id == id && at.expected_end() >= oldest)
        };
        let expired: Vec<BreakId> =
            self.breaks.iter().map(|entry| entry.0).take_while(|&id| forgotten(id)).collect();
        self.breaks.drain(..expired.len());
        self.joined.private.retain(|own| !expired.contains(&own.id));
        (moved || !expired.is_empty()).then_some(expired)
    }
}

#[cfg(test)]
mod simulation;
