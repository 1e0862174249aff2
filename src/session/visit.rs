//! One request of one session for one stream.

use std::sync::{Arc, Weak};

use tokio::time::Instant;

use super::context;
use super::decision::AdResponse;
use super::policies::{self, Policies};
use super::reporter::Reporter;
use super::state::{Playing, Session, Title};
use crate::ads::Context;
use crate::channel::Policy;
use crate::creative::{BreakLoader, LoadOptions};
use crate::format::time::Time;
use crate::platform::clock;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, BreakId};
use crate::splice::viewing::{Event, Scope, ScopedBreak, TitleEvent, Viewing};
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
    #[error("this programme is blacked out for this viewer, and there is no slate or black to show instead")]
    BlackedOut,
}

#[derive(Clone)]
pub struct Visit {
    pub session: Arc<Session>,
    pub stream: Arc<Stream>,
    pub view: Arc<View>,
    /// Where in the title the viewer says that they start. It counts only at their first request.
    pub resume: Option<Time>,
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

impl Visit {
    pub fn new(session: Arc<Session>, stream: Arc<Stream>, view: Arc<View>) -> Self {
        Self { session, stream, view, resume: None }
    }

    /// Runs `work` on the stream's title, if the session has joined it.
    pub(super) fn with_title<T>(&self, work: impl FnOnce(&mut Title) -> T) -> Option<T> {
        self.session.with_title(&self.stream.title, work)
    }

    /// Runs `work` on the viewing and its snapshot, if the session has one on this view's timeline.
    pub(super) fn with_viewing<T>(
        &self,
        work: impl FnOnce(&mut Viewing<Playing>, &Arc<Snapshot>) -> T,
    ) -> Option<T> {
        self.with_current_title(|title, snapshot| work(&mut title.viewing, snapshot))
    }

    pub(super) fn with_current_title<T>(
        &self,
        work: impl FnOnce(&mut Title, &Arc<Snapshot>) -> T,
    ) -> Option<T> {
        self.with_title(|title| {
            let snapshot = &self.view.renderer_for(&title.viewing.joined)?.snapshot;
            title.follow(snapshot, &self.session.channel.settings.load(), &self.session.profile.facts);
            Some(work(title, snapshot))
        })?
    }

    /// The one that the break was first given, if it is not yet decided.
    pub(super) fn policy(&self, subject: &BreakContext) -> Policy {
        self.with_title(|title| title.policies.get(subject.ad_break.id).cloned()).flatten().unwrap_or_else(
            || {
                let settings = self.session.channel.settings.load_full();
                policies::resolve(&settings, &self.session.profile.facts, subject.scoped(), &subject.snapshot)
            },
        )
    }

    /// That of the viewing as a whole.
    pub(super) fn viewing_policy(&self, snapshot: &Snapshot) -> Policy {
        self.session.channel.settings.load_full().resolve(&self.session.profile.facts, &snapshot.about, None)
    }

    pub(super) fn record(&self, id: BreakId, event: BreakEvent) {
        self.with_title(|title| title.viewing.record(id, event));
    }

    pub(super) fn hear(&self, event: TitleEvent<Arc<AdResponse>>) {
        self.with_viewing(|viewing, snapshot| viewing.hear(event, snapshot));
    }

    pub(super) fn begin(&self, mut viewing: Viewing<Playing>) {
        viewing.is_guided = self.session.profile.form.is_guided();
        if self.session.profile.form.is_hls {
            viewing.keep_tally();
        }
        self.session.add_title(Title {
            id: self.stream.title.clone(),
            target: self.stream.target.clone(),
            // Set once it is served, which is also when its target is stored.
            stream: Weak::new(),
            viewing,
            policies: Policies::default(),
            renewals: None,
            served: clock::now(),
        });
    }

    /// When the break plays. An on-demand viewer is taken to watch straight through.
    pub(super) fn plays_at(&self, subject: &BreakContext) -> jiff::Timestamp {
        let (snapshot, start) = (&subject.snapshot, subject.ad_break.start());
        if let Some(anchor) = snapshot.window.and(snapshot.mpd.availability_start_time) {
            return start.after(anchor);
        }
        let joined = self.with_title(|title| (title.viewing.joined.at, title.viewing.joined.resumed_at));
        let (at, resumed_at) = joined.unwrap_or_default();
        (start - resumed_at.unwrap_or(snapshot.start())).after(at.unwrap_or_else(clock::now))
    }

    /// What loads ads for the break, as this session needs them.
    pub(super) fn loader<'a>(
        &'a self,
        subject: &'a BreakContext,
        policy: &'a Policy,
        deadline: Instant,
    ) -> BreakLoader<'a> {
        let (channel, tracking) = (&self.session.channel, &policy.tracking);
        let options = LoadOptions {
            content: Some(&subject.snapshot.mpd),
            needs_tracking: Reporter::of(&self.session.profile, tracking) == Reporter::Server,
            hls: self.session.profile.form.hls_fit(&subject.snapshot),
            ..channel.load_options(&policy.settings, deadline)
        };
        BreakLoader {
            creatives: &channel.services.creatives,
            options,
            snapshot: &subject.snapshot,
            ad_break: &subject.ad_break,
        }
    }

    pub(super) fn context(&self, subject: &BreakContext, policy: &Policy) -> Context {
        let name = self.stream.break_name(subject.ad_break.id);
        context::of_break(
            &self.session,
            &name,
            subject.scoped(),
            &subject.snapshot,
            policy.settings.rules.ads.dialect,
        )
    }
}
