//! One pass of the slow path: what it has read from the store, and the steps that its parts share.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;

use super::ad_call::Vmap;
use super::ask::{Asker, Waiting};
use super::decision::AdResponse;
use super::directory::Sessions;
use super::restore::{self, Unrestored};
use super::stored::Fields;
use super::visit::{BreakContext, Visit};
use super::vmap::MAX_BREAKS;
use crate::channel::Settings;
use crate::channel::rules::Action;
use crate::platform::clock;
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Standing, Wait};

pub(super) struct Round<'a> {
    pub visit: &'a Visit,
    pub sessions: &'a Sessions,
    /// The channel's.
    pub settings: Arc<Settings>,
    /// Empty if the store has not been read.
    pub stored: Fields,
    pub is_store_away: bool,
    pub unrestored: Unrestored,
    /// The viewer is already playing a live stream, and must not be kept waiting.
    pub is_refresh: bool,
}

impl<'a> Round<'a> {
    pub fn new(visit: &'a Visit, sessions: &'a Sessions) -> Self {
        let settings = visit.session.channel.settings.load_full();
        Self {
            visit,
            sessions,
            settings,
            stored: Fields::default(),
            is_store_away: false,
            unrestored: Vec::new(),
            is_refresh: false,
        }
    }

    /// When the ad servers' time for the breaks that are due is up.
    pub fn deadline(&self, began: Instant) -> Instant {
        let timeout = |settings: &Settings| settings.rules.ads.timeout.std();
        let of_due = self.due().iter().map(|subject| timeout(&self.visit.policy(subject).settings)).max();
        began + of_due.unwrap_or(timeout(&self.settings))
    }

    pub fn has_joined(&self) -> bool {
        self.visit.with_viewing(|viewing, _| viewing.standing()) == Some(Standing::Agreed)
    }

    /// The breaks that must be decided now.
    pub fn due(&self) -> Vec<BreakContext> {
        let due = self.visit.with_current_title(|title, snapshot| {
            let begun = title
                .viewing
                .next(snapshot, title.policies.asking(&self.settings, Wait::Never), clock::now())
                .map(|(scoped, _)| scoped);
            let begun = begun.filter(|scoped| scoped.ad_break.opening.is_some());
            begun.map(|scoped| BreakContext::new(scoped, snapshot)).collect()
        });
        due.unwrap_or_default()
    }

    /// Those of [`Round::due`] that the ad server may be asked about.
    pub fn due_ids(&self) -> Vec<BreakId> {
        let due = self.due().into_iter().filter(|subject| self.visit.policy(subject).action == Action::Fill);
        let ids = due.map(|subject| subject.ad_break.id);
        ids.filter(|id| self.unrestored.iter().all(|(other, _)| other != id)).take(MAX_BREAKS).collect()
    }

    pub async fn read_store(&mut self) {
        let read = restore::read(self.visit).await;
        self.is_store_away = read.is_err();
        self.stored = read.unwrap_or_default();
        restore::restore_title(self.visit, &self.stored);
    }

    pub async fn restore_breaks(&mut self) {
        self.unrestored = restore::restore_breaks(self.visit, &self.stored).await;
    }

    /// Asks about those breaks at once. Returns a VMAP as soon as that is an answer on demand.
    pub async fn ask(&self, ids: &[BreakId], waiting: Waiting) -> Option<Vmap> {
        let asker = Asker { visit: self.visit.clone(), waiting: Some(waiting) };
        let begun = ids.iter().filter_map(|&id| asker.take_next(id));
        let mut calls: FuturesUnordered<_> =
            begun.map(|(subject, action)| asker.clone().pursue(subject, action)).collect();
        while let Some(ended) = calls.next().await {
            if ended.is_some() {
                // It answers for every break, and needs the time that is left. Another replica with
                // a VMAP of its own may be waiting for this one's answers.
                tokio::spawn(calls.count());
                return ended;
            }
        }
        None
    }

    pub fn response(&self, id: BreakId) -> Option<Arc<AdResponse>> {
        self.visit.with_title(|title| Some(title.viewing.progress(id)?.answer()?.1.clone()))?
    }
}
