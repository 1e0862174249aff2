//! One request of one session for one stream.

use std::sync::{Arc, Weak};

use tokio::time::Instant;

use super::context;
use super::decision::AdResponse;
use super::reporter::Reporter;
use super::state::{Playing, Session, Title};
use crate::ads::Context;
use crate::channel::Settings;
use crate::creative::{BreakLoader, LoadOptions};
use crate::platform::clock;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, BreakId};
use crate::splice::viewing::{Event, Policy, Scope, ScopedBreak, TitleEvent, Viewing, Wait};
use crate::stream::{Stream, View};

pub(super) type BreakEvent = Event<Playing, Arc<AdResponse>>;

/// Why a session cannot be given its MPD.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum SessionError {
    #[error("the origin has started its timeline over, so this session cannot go on; start a new one")]
    Restarted,
    #[error("the session's breaks could not be decided")]
    Interrupted,
    #[error("the session has opened too many titles in the last minute")]
    TooManyTitles,
}

#[derive(Clone)]
pub struct Visit {
    pub session: Arc<Session>,
    pub stream: Arc<Stream>,
    pub view: Arc<View>,
}

/// A break that is being worked on, held across awaits.
#[derive(Clone)]
pub(super) struct BreakContext {
    pub ad_break: Break,
    pub scope: Scope,
    pub snapshot: Arc<Snapshot>,
}

impl BreakContext {
    pub fn new(scoped: ScopedBreak<'_>, snapshot: &Arc<Snapshot>) -> Self {
        Self { ad_break: scoped.ad_break.clone(), scope: scoped.scope, snapshot: snapshot.clone() }
    }

    /// A guided break is decided before it begins.
    pub fn with_opening(self) -> Self {
        Self { ad_break: self.snapshot.as_if_begun(&self.ad_break), ..self }
    }

    pub fn scoped(&self) -> ScopedBreak<'_> {
        ScopedBreak { ad_break: &self.ad_break, scope: self.scope }
    }
}

pub(super) fn policy(settings: &Settings, wait: Wait) -> Policy {
    let rules = &settings.rules;
    Policy {
        has_ad_server: rules.ads.vast.is_some(),
        has_preroll_server: rules.preroll.as_ref().is_some_and(|preroll| preroll.vast.is_some()),
        timeout: rules.ads.timeout.0,
        wait,
    }
}

impl Visit {
    /// Runs `work` on the stream's title, if the session has joined it.
    pub(super) fn with_title<T>(&self, work: impl FnOnce(&mut Title) -> T) -> Option<T> {
        self.session.with_title(&self.stream.title, work)
    }

    /// Runs `work` on the viewing and its snapshot, if the session has one on this view's timeline.
    pub(super) fn with_viewing<T>(
        &self,
        work: impl FnOnce(&mut Viewing<Playing>, &Arc<Snapshot>) -> T,
    ) -> Option<T> {
        self.with_title(|title| {
            let renderer = title.renderer(&self.view)?;
            title.viewing.follow_title(&renderer.snapshot);
            Some(work(&mut title.viewing, &renderer.snapshot))
        })?
    }

    pub(super) fn record(&self, id: BreakId, event: BreakEvent) {
        self.with_title(|title| title.viewing.record(id, event));
    }

    pub(super) fn hear(&self, event: TitleEvent<Arc<AdResponse>>) {
        self.with_viewing(|viewing, snapshot| viewing.hear(event, snapshot));
    }

    pub(super) fn begin(&self, mut viewing: Viewing<Playing>) {
        viewing.is_guided = self.session.profile.form.is_guided();
        self.session.add_title(Title {
            id: self.stream.title.clone(),
            target: self.stream.target.clone(),
            // Set once it is served, which is also when its target is stored.
            stream: Weak::new(),
            viewing,
            served: clock::now(),
        });
    }

    /// What loads ads for the break, as this session needs them.
    pub(super) fn loader<'a>(
        &'a self,
        subject: &'a BreakContext,
        settings: &'a Settings,
        deadline: Instant,
    ) -> BreakLoader<'a> {
        let (channel, tracking) = (&self.session.channel, &settings.rules.tracking);
        let options = LoadOptions {
            content: Some(&subject.snapshot.mpd),
            needs_tracking: Reporter::of(&self.session.profile, tracking) == Reporter::Server,
            ..channel.load_options(settings, deadline)
        };
        BreakLoader {
            creatives: &channel.services.creatives,
            options,
            snapshot: &subject.snapshot,
            ad_break: &subject.ad_break,
        }
    }

    pub(super) fn context(&self, subject: &BreakContext) -> Context {
        let name = self.stream.break_name(subject.ad_break.id);
        context::of_break(&self.session, &name, subject.scoped(), &subject.snapshot)
    }
}
