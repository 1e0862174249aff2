//! A view, and all that it was made from.

use std::sync::Arc;

use jiff::Timestamp;

use super::record::{OriginMpd, StreamRecord};
use super::view::View;
use crate::channel::Settings;
use crate::splice::breaks::{BreakId, Schedule};

/// What a view is to be made from.
pub(super) struct Recipe {
    pub mpd: OriginMpd,
    /// The record that the view follows from, or for [`Basis::Adopted`] its own.
    pub record: StreamRecord,
    pub basis: Basis,
    /// The view that this replica last published.
    pub previous: Option<Arc<View>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Basis {
    /// The MPD carries on from the record.
    Continued,
    /// It carries on in a new Period, after a restart that several refreshes have shown.
    Resumed,
    /// The origin has started over.
    Restarted,
    /// Another replica has published the record already, so it is taken as it is.
    Adopted,
}

pub(super) struct Built {
    pub view: Arc<View>,
    pub record: StreamRecord,
    pub mpd: OriginMpd,
    pub settings: Arc<Settings>,
    pub schedule: Schedule,
    /// When it must be made again though nothing else has changed.
    pub due: Option<Timestamp>,
}

impl Built {
    /// Whether building from `mpd` now would start from the same inputs.
    pub fn is_made_from(&self, mpd: &OriginMpd, settings: &Arc<Settings>, now: Timestamp) -> bool {
        self.mpd == *mpd && Arc::ptr_eq(&self.settings, settings) && self.due.is_none_or(|due| now < due)
    }

    /// Whether it shows live viewers nothing that `old` did not.
    pub fn repeats(&self, old: &Self) -> bool {
        self.view.on_demand.is_none()
            && old.is_made_from(&self.mpd, &self.settings, self.record.clock)
            && self.record.epoch == old.record.epoch
            && self.record.origin == old.record.origin
            && self.record.unshared == old.view.unshared
            && old.record.ledger.is_same_but_for_publish_time(&self.record.ledger)
    }

    /// The breaks that begin in this view, and had not in `old`.
    pub fn begins(&self, old: Option<&Self>) -> Vec<BreakId> {
        let old_breaks = old.map_or(&[][..], |old| &old.record.ledger.breaks);
        let had_begun = |id| old_breaks.iter().any(|old| old.id == id && old.opening.is_some());
        let begun = self.record.ledger.breaks.iter().filter(|ad_break| ad_break.opening.is_some());
        begun.map(|ad_break| ad_break.id).filter(|&id| !had_begun(id)).collect()
    }

    pub fn add_unshared(&mut self, ids: &[BreakId]) {
        for id in ids {
            if !self.record.unshared.contains(id) {
                self.record.unshared.push(*id);
                Arc::make_mut(&mut self.view).unshared.push(*id);
            }
        }
    }
}
