//! A replica's copy of the board, and what it means for one stream.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use jiff::Timestamp;

use super::entry::{Entry, Posted, Push, name_in};
use super::pushes::{Filed, Pushes};
use crate::channel::{BreakName, Identity, TitleId};
use crate::format::conditions::Facts;
use crate::format::time::Time;
use crate::splice::breaks::{Booking, BreakId, Change, Order, Related, Schedule, Source, Timeline, When};

/// What an entry is taken to cost beside its stored form.
const OVERHEAD_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct Entries {
    by_field: BTreeMap<String, EntryCopy>,
    pushes: HashMap<BreakName, Pushes>,
    /// For each path, the streams with a query that have entries, and what each picks.
    picked: HashMap<TitleId, BTreeMap<TitleId, Vec<String>>>,
    bytes: usize,
    next_expiry: Option<Timestamp>,
}

pub(super) struct EntryCopy {
    pub posted: Posted,
    pub packed: Vec<u8>,
}

impl Entries {
    pub fn get(&self, field: &str) -> Option<&EntryCopy> {
        self.by_field.get(field)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&String, &EntryCopy)> {
        self.by_field.iter()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Keeps the later of two entries of one field.
    pub fn insert(&mut self, field: &str, copy: EntryCopy) {
        let Some(name) = name_in(field) else { return };
        if self.get(field).is_some_and(|held| held.posted.at > copy.posted.at) {
            return;
        }
        self.remove(field);
        let Posted { entry, stream, expires, .. } = &copy.posted;
        if let Some(stream) = stream.as_ref().filter(|stream| !stream.picks.is_empty()) {
            self.picked
                .entry(stream.path.clone())
                .or_default()
                .insert(name.title.clone(), stream.picks.clone());
        }
        if let Entry::Push(push) = entry {
            let timeline = stream.as_ref().map(|stream| stream.timeline);
            self.pushes.entry(name).or_default().add(Filed {
                push: push.clone(),
                conditions: push.conditions(),
                timeline,
            });
        }
        self.next_expiry = Some(self.next_expiry.map_or(*expires, |next| next.min(*expires)));
        self.bytes += OVERHEAD_BYTES + copy.packed.len();
        self.by_field.insert(field.to_owned(), copy);
    }

    fn remove(&mut self, field: &str) {
        let Some((EntryCopy { posted, packed }, name)) = self.by_field.remove(field).zip(name_in(field))
        else {
            return;
        };
        self.bytes -= OVERHEAD_BYTES + packed.len();
        if let (Entry::Push(push), Some(pushes)) = (&posted.entry, self.pushes.get_mut(&name)) {
            pushes.remove(push);
            if pushes.is_empty() {
                self.pushes.remove(&name);
            }
        }
        let is_last = ["break", "push"].iter().all(|kind| self.of_title(kind, &name.title).next().is_none());
        if let Some(path) = posted.stream.map(|stream| stream.path).filter(|_| is_last)
            && let Some(titles) = self.picked.get_mut(&path)
        {
            titles.remove(&name.title);
            if titles.is_empty() {
                self.picked.remove(&path);
            }
        }
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.next_expiry.is_some_and(|next| next < now)
    }

    /// Returns their fields.
    pub fn drop_expired(&mut self, now: Timestamp) -> Vec<String> {
        let expired = self.iter().filter(|(_, copy)| copy.posted.expires < now);
        let fields: Vec<String> = expired.map(|(field, _)| field.clone()).collect();
        fields.iter().for_each(|field| self.remove(field));
        self.next_expiry = self.by_field.values().map(|copy| copy.posted.expires).min();
        fields
    }

    fn of_title<'a>(
        &'a self,
        kind: &str,
        title: &TitleId,
    ) -> impl Iterator<Item = (&'a String, &'a EntryCopy)> + use<'a> {
        let prefix = format!("{kind}:{}-", title.as_str());
        let from_prefix = self.by_field.range::<str, _>((Bound::Included(prefix.as_str()), Bound::Unbounded));
        from_prefix.take_while(move |(field, _)| field.starts_with(&prefix))
    }

    /// The stream's own title, its former one, and those of its path with a part of its query.
    fn titles<'a>(&'a self, stream: &'a Identity) -> Vec<&'a TitleId> {
        let mut titles = vec![&stream.title, &stream.former, &stream.path];
        for (title, picks) in self.picked.get(&stream.path).into_iter().flatten() {
            if picks.iter().all(|pick| stream.picks().any(|own| own == pick)) {
                titles.push(title);
            }
        }
        titles.sort_unstable();
        titles.dedup();
        titles
    }

    pub fn schedule(&self, stream: &Identity) -> Schedule {
        let mut schedule = Schedule::default();
        for title in self.titles(stream) {
            for (field, EntryCopy { posted, .. }) in self.of_title("break", title) {
                let change = match (&posted.entry, name_in(field)) {
                    (&Entry::Break { start, duration, blackout }, _) => Change::Added(Booking {
                        start,
                        length: (duration > Time::ZERO).then_some(duration),
                        source: if blackout { Source::Blackout } else { Source::Scheduled },
                    }),
                    (&Entry::Blackout { start, duration: length, ref terms }, Some(name)) => {
                        Change::Blackout(Order {
                            terms: terms.clone(),
                            when: When::Booked { id: name.id, start, length },
                        })
                    }
                    // The stream's own ledger has a booked one, and may have lost a cue.
                    (Entry::Record { terms, .. }, _) if *title == stream.title && terms.name.is_none() => {
                        continue;
                    }
                    (&Entry::Record { start, duration: length, ref terms }, _) => Change::Blackout(Order {
                        terms: terms.clone(),
                        when: When::Recorded { start, length },
                    }),
                    (Entry::Cancelled, Some(name)) => Change::Cancelled(name.id),
                    _ => continue,
                };
                match (posted.stream.as_ref().filter(|_| *title != stream.title), change) {
                    (Some(other), change) => schedule.related.push(Related {
                        timeline: other.timeline,
                        window: stream.time_window(),
                        change,
                    }),
                    (None, Change::Added(booking)) => schedule.added.push(booking),
                    (None, Change::Blackout(order)) => schedule.blackouts.push(order),
                    (None, Change::Cancelled(id)) => schedule.cancelled.push(id),
                }
            }
        }
        schedule
    }

    /// Up to `count` of the pushes for the stream's own break.
    pub fn pushes(&self, name: &BreakName, count: usize) -> Vec<Arc<Push>> {
        let filed = self.pushes.get(name).into_iter().flat_map(Pushes::all);
        filed.take(count).map(|filed| filed.push.clone()).collect()
    }

    /// The narrowest push for a viewer with those facts, and the later of two as narrow.
    pub fn push_for(
        &self,
        stream: &Identity,
        timeline: &Timeline,
        id: BreakId,
        viewer: impl FnOnce() -> Facts,
    ) -> Option<Arc<Push>> {
        if self.pushes.is_empty() {
            return None;
        }
        let (viewer, mut found) = (viewer(), Vec::new());
        for title in self.titles(stream) {
            let Some(pushes) = self.pushes.get(&BreakName { title: title.clone(), id }) else { continue };
            let is_of_this_break = |filed: &&Filed| {
                *title == stream.title || filed.timeline.is_none_or(|other| other.is_same(timeline))
            };
            found.extend(pushes.for_viewer(&viewer).filter(is_of_this_break).map(|filed| &filed.push));
        }
        found.into_iter().max_by_key(|push| (push.audience.len(), push.at)).cloned()
    }
}
