//! A timeline's runs. The tracks that inherit one SegmentTimeline share its runs, though each may
//! number and end them in its own way.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::format::time::Ticks;

/// The count of a run that has no known end.
pub(super) const ENDLESS: u64 = 1 << 48;

/// `count` segments of `d` ticks each, from `t` and from `number`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub t: Ticks,
    pub d: Ticks,
    pub count: u64,
    pub number: u64,
    /// The `S` element's other attributes, such as `@k`, ready to write.
    pub extra: Option<Arc<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub t: Ticks,
    pub d: Ticks,
    pub number: u64,
}

impl Run {
    /// Segments of `d` from `t` up to `stop`, or without end.
    pub(super) fn until(t: Ticks, d: Ticks, number: u64, stop: Option<Ticks>) -> Self {
        Self {
            t,
            d,
            count: stop.map_or(ENDLESS, |stop| (stop - t).covered_by(d).min(ENDLESS)),
            number,
            extra: None,
        }
    }

    pub fn end(&self) -> Ticks {
        self.t + self.length()
    }

    fn length(&self) -> Ticks {
        self.d.times(self.count)
    }

    pub(super) fn nth(&self, index: u64) -> Segment {
        Segment { t: self.t + self.d.times(index), d: self.d, number: self.number.saturating_add(index) }
    }

    pub(super) fn part(&self, from: u64, to: u64) -> Option<Self> {
        let (first, to) = (self.nth(from), to.min(self.count));
        (from < to).then(|| Self { t: first.t, number: first.number, count: to - from, ..self.clone() })
    }

    fn has_shape_of(&self, other: &Self) -> bool {
        (self.d, self.count, &self.extra) == (other.d, other.count, &other.extra)
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.nth(self.count) == next.nth(0) && self.extra == next.extra
    }
}

/// The runs of one SegmentTimeline, as far as they are the same for every track.
///
/// Uneven audio has a run for every other segment, but only a few shapes of run. Each is kept once.
#[derive(Debug)]
pub(super) struct SharedRuns {
    starts: Vec<Start>,
    /// Their times and numbers are not used.
    shapes: Vec<Run>,
    /// How many runs come before the first `S@n`. Their numbers count from zero.
    relative: usize,
}

#[derive(Debug)]
struct Start {
    t: Ticks,
    number: u64,
    /// An index in `shapes`. The budget of an MPD keeps both indexes small.
    shape: u32,
    /// The index of the longest run up to here.
    longest: u32,
}

impl SharedRuns {
    /// `relative` are numbered from zero, and `absolute` as stated.
    pub fn new(relative: Runs, absolute: Runs) -> Self {
        const RECENT_SHAPES: usize = 8;
        let (mut starts, mut shapes) =
            (Vec::with_capacity(relative.len() + absolute.len()), Vec::<Run>::new());
        let (mut longest, mut longest_length) = (0, None);
        for (index, run) in (0..).zip(relative.iter().chain(absolute.iter())) {
            if Some(run.length()) >= longest_length {
                (longest, longest_length) = (index, Some(run.length()));
            }
            let (t, number) = (run.t, run.number);
            let mut recent = (0..shapes.len()).rev().take(RECENT_SHAPES);
            let shape = recent.find(|&shape| shapes[shape].has_shape_of(&run)).unwrap_or_else(|| {
                shapes.push(run);
                shapes.len() - 1
            });
            starts.push(Start { t, number, shape: shape as u32, longest });
        }
        shapes.shrink_to_fit();
        Self { starts, shapes, relative: relative.len() }
    }

    fn get(&self, index: usize) -> Option<Run> {
        let &Start { t, number, shape, .. } = self.starts.get(index)?;
        Some(Run { t, number, ..self.shapes.get(shape as usize)?.clone() })
    }
}

/// A list of runs: the first `shared_len` of those it shares, and then its own.
#[derive(Clone, Debug, Default)]
pub struct Runs {
    shared: Option<Arc<SharedRuns>>,
    shared_len: usize,
    /// Added to the shared runs' relative numbers.
    start_number: u64,
    own: Vec<Run>,
}

impl Runs {
    pub(super) fn sharing(shared: Arc<SharedRuns>, start_number: u64) -> Self {
        Self { shared_len: shared.starts.len(), shared: Some(shared), start_number, own: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.shared_len + self.own.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, index: usize) -> Option<Run> {
        if index >= self.shared_len {
            return self.own.get(index - self.shared_len).cloned();
        }
        let shared = self.shared.as_ref()?;
        let mut run = shared.get(index)?;
        if index < shared.relative {
            run.number = run.number.saturating_add(self.start_number);
        }
        Some(run)
    }

    pub fn first(&self) -> Option<Run> {
        self.get(0)
    }

    pub fn last(&self) -> Option<Run> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.iter_from(0)
    }

    pub(super) fn iter_from(&self, first: usize) -> impl Iterator<Item = Run> {
        (first..self.len()).map_while(|index| self.get(index))
    }

    /// Each run with the one after it.
    pub fn pairs(&self) -> impl Iterator<Item = (Run, Run)> {
        self.iter().zip(self.iter_from(1))
    }

    /// The run that covers the most time, the later of two as long.
    pub(super) fn longest(&self) -> Option<Run> {
        let shared = self.shared.as_ref().zip(self.shared_len.checked_sub(1));
        let of_shared = shared.and_then(|(shared, last)| self.get(shared.starts.get(last)?.longest as usize));
        of_shared.into_iter().chain(self.own.iter().cloned()).max_by_key(Run::length)
    }

    /// As [`slice::partition_point`].
    pub(super) fn partition_point(&self, is_before: impl Fn(&Run) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle).is_some_and(|run| is_before(&run)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// Appends a run, joined to the last one if it carries on from it.
    pub(super) fn push(&mut self, mut run: Run) {
        if run.count == 0 {
            return;
        }
        if let Some(last) = self.last().filter(|last| last.is_continued_by(&run)) {
            run = Run { count: last.count.saturating_add(run.count), ..last };
            self.truncate(self.len() - 1);
        }
        self.own.push(run);
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.own.truncate(len.saturating_sub(self.shared_len));
        self.shared_len = self.shared_len.min(len);
    }

    /// How many runs it holds that `other` does not share.
    #[cfg(test)]
    pub(super) fn unshared_with(&self, other: &Self) -> usize {
        match (&self.shared, &other.shared) {
            (Some(ours), Some(theirs)) if Arc::ptr_eq(ours, theirs) => self.own.len(),
            _ => self.len(),
        }
    }
}

impl FromIterator<Run> for Runs {
    fn from_iter<I: IntoIterator<Item = Run>>(runs: I) -> Self {
        Self { own: runs.into_iter().collect(), ..Self::default() }
    }
}

impl PartialEq for Runs {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other.iter())
    }
}

impl Eq for Runs {}

/// Stored as a plain list.
impl Serialize for Runs {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.iter().collect::<Vec<_>>().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Runs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { own: Vec::deserialize(deserializer)?, ..Self::default() })
    }
}
