//! Carries out the actions of a stream's refresh.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::build::{Builder, prepare_creatives};
use super::built::{Basis, Built};
use super::current::{Current, Ending, MAX_AGE, MIN_AGE};
use super::error::OriginError;
use super::heritage::Heritage;
use super::origin::{Fetcher, OriginSession};
use super::record::OriginMpd;
use super::records::record_blackouts;
use super::refresh::{Action, Event, Inputs, Refresh, Saved, StoreState, Version};
use super::stored::Stored;
use super::target::{path_of, url_at};
use crate::channel::{Channel, Identity, Settings};
use crate::format::time::Time;
use crate::platform::clock;
use crate::render::Route;

/// How long the start of a break is held back for a store that has just gone.
const STORE_WAIT: Duration = Duration::from_secs(1);

type Fetched = Result<OriginMpd, OriginError>;

/// What only the refresh under way may touch.
pub(super) struct Driver {
    channel: Arc<Channel>,
    target: Arc<str>,
    identity: Identity,
    refresh: Refresh,
    builder: Builder,
    /// That of the origin in use.
    fetcher: Option<Fetcher>,
    /// A request to an origin that is not in use. It can outlast a refresh.
    trial: Option<AbortOnDropHandle<Fetched>>,
    pub kept: OriginSession,
}

/// A request to the origin in use.
struct Fetch {
    origin: usize,
    answer: BoxFuture<'static, (Fetcher, Fetched)>,
}

/// How the origin in use answered, for the metrics.
#[derive(Default)]
struct Heard {
    took: Duration,
    is_unchanged: bool,
}

impl Driver {
    pub fn new(channel: Arc<Channel>, target: Arc<str>, identity: Identity) -> Self {
        let kept = OriginSession::default();
        Self {
            refresh: Refresh::new(channel.services.store.is_shared(), channel.origin_to_start_with()),
            builder: Builder::new(channel.clone(), identity.clone(), kept.cookies.clone()),
            fetcher: None,
            trial: None,
            kept,
            channel,
            target,
            identity,
        }
    }

    /// Runs one refresh, and leaves its results in `current`.
    pub async fn refresh(&mut self, current: &ArcSwap<Current>) {
        let (began, settings) = (Instant::now(), self.channel.settings.load_full());
        let (mut fetch, mut heard, mut event) = (None, Heard::default(), Event::Start);
        let failure = loop {
            let inputs =
                Inputs { settings: &settings, schedule: &self.builder.schedule(), now: clock::now() };
            event = match self.refresh.step(event, &inputs) {
                Action::CatchUp { is_live, known } => Event::Store(self.catch_up(is_live, known).await),
                Action::Fetch { origin, from_start } => {
                    let mut under_way = match fetch.take() {
                        Some(under_way @ Fetch { origin: asked, .. }) if asked == origin => under_way,
                        _ => self.begin_fetch(origin, from_start, &settings),
                    };
                    match tokio::time::timeout(MAX_AGE, &mut under_way.answer).await {
                        Ok((fetcher, fetched)) => {
                            let before = self.fetcher.replace(fetcher);
                            let is_unchanged =
                                before.as_ref().and_then(Fetcher::last) == fetched.as_ref().ok();
                            heard = Heard { took: began.elapsed(), is_unchanged };
                            Event::Fetched(fetched.map_err(|error| error.of_shared_fetch(&settings)))
                        }
                        Err(_) => {
                            fetch = Some(under_way);
                            Event::OriginSlow
                        }
                    }
                }
                Action::Try { origin, is_new } => self.try_origin(origin, is_new, &settings).await,
                Action::Build(recipe) => {
                    Event::Built(self.builder.build(*recipe, &settings).await.map(Box::new))
                }
                Action::Save { expected } => Event::Saved(match self.refresh.candidate() {
                    Some(built) => self.stored().save(expected.as_ref(), built).await,
                    None => Saved::Failed,
                }),
                Action::AwaitStore => {
                    self.channel
                        .services
                        .store
                        .recovered(self.stored().slot(), Instant::now() + STORE_WAIT)
                        .await;
                    Event::Done
                }
                Action::Publish(basis) => {
                    self.publish(basis, current);
                    Event::Done
                }
                Action::Finish(failure) => break failure,
            };
        };
        let success = if heard.is_unchanged { "unchanged" } else { "ok" };
        self.channel.metrics.origin_fetch(failure.as_ref().map_or(success, OriginError::outcome), heard.took);
        self.finish(began, failure, &settings, current);
    }

    /// What the fleet has published of this stream, or else this replica.
    pub async fn heritage(&self) -> Option<Heritage> {
        if let StoreState::Changed { record, mpd, .. } = self.stored().read(None).await {
            return Some(Heritage { record: *record, mpd });
        }
        self.refresh
            .published()
            .map(|built| Heritage { record: built.record.clone(), mpd: built.mpd.clone() })
    }

    pub fn inherit(&mut self, heritage: Option<Heritage>) {
        self.builder.heritage = heritage;
    }

    fn stored(&self) -> Stored<'_> {
        Stored::new(&self.channel, &self.target, &self.kept)
    }

    fn url_at(&self, origin: usize, settings: &Settings) -> Url {
        let rules = &settings.rules.origin;
        url_at(rules.urls().nth(origin).unwrap_or(&rules.url.0), &self.target)
    }

    async fn catch_up(&self, is_live: bool, known: Option<Version>) -> StoreState {
        let state =
            if is_live { self.stored().read(known.as_ref()).await } else { StoreState::Version(None) };
        // After the state, so that the board is no older than the one that the state was built on.
        let board = &self.channel.board;
        if board.sync().await.is_err() && !board.has_been_read() {
            // Without it, this replica would withdraw the scheduled breaks that others have placed.
            return StoreState::Away;
        }
        state
    }

    async fn try_origin(&mut self, origin: usize, is_new: bool, settings: &Arc<Settings>) -> Event {
        let mut trial = self.trial.take().filter(|_| !is_new).unwrap_or_else(|| {
            let fetcher = Fetcher::new(self.url_at(origin, settings), &self.kept);
            let (client, settings) = (self.channel.services.client.clone(), settings.clone());
            AbortOnDropHandle::new(tokio::spawn(async move { fetcher.fetch(&client, &settings).await.1 }))
        });
        match tokio::time::timeout(MIN_AGE, &mut trial).await {
            Ok(fetched) => Event::Fetched(fetched.unwrap_or(Err(OriginError::Interrupted))),
            Err(_) => {
                self.trial = Some(trial);
                Event::OriginSlow
            }
        }
    }

    fn begin_fetch(&self, origin: usize, from_start: bool, settings: &Arc<Settings>) -> Fetch {
        let start = self.url_at(origin, settings);
        let mut fetcher = match &self.fetcher {
            Some(fetcher) if fetcher.start == start => fetcher.clone(),
            _ => Fetcher::new(start, &self.kept),
        };
        // What was published may be another replica's fetch, so the fleet shares one session at the origin.
        match self.refresh.published() {
            Some(built)
                if !from_start
                    && built.record.origin == origin
                    && built.view.on_demand.is_none()
                    && Arc::ptr_eq(&built.settings, settings) =>
            {
                fetcher.follow(&refresh_url(built));
            }
            _ => fetcher.go_back_to_start(),
        }
        let (client, settings) = (self.channel.services.client.clone(), settings.clone());
        Fetch { origin, answer: Box::pin(async move { fetcher.fetch(&client, &settings).await }) }
    }

    fn publish(&self, basis: Basis, current: &ArcSwap<Current>) {
        let Some(built) = self.refresh.published() else { return };
        let Some(new) = built.view.current() else { return };
        let (channel, path, now) = (&self.channel, path_of(&self.target), Instant::now());
        let age = Time::between(built.record.clock, clock::now()).to_std();
        let usable_for = built.settings.rules.origin.stale_for.std().saturating_sub(age);
        let usable_until = (basis == Basis::Adopted).then_some(now + usable_for);
        let before = current.rcu(|current| current.with_view(&built.view, usable_until, now));

        if basis == Basis::Restarted {
            tracing::warn!(channel = %channel.name, stream = path, "the stream starts over on a new timeline");
        }
        let origin = built.record.origin;
        if origin != before.view.as_ref().map_or(0, |view| view.origin) {
            channel.note_change_of_origin(origin);
            tracing::warn!(channel = %channel.name, stream = path, origin, "the stream has changed its origin");
        }
        let old = before.view.as_ref().and_then(|view| view.current()).map(Arc::as_ref);
        for warning in &new.warnings {
            if old.is_none_or(|old| !old.warnings.contains(warning)) {
                channel.metrics.cue_warnings.inc();
                tracing::warn!(channel = %channel.name, stream = path, "{warning}");
            }
        }
        channel.notices.compare(&channel.name, &channel.metrics, &self.identity, old, new);
        record_blackouts(channel, &self.identity, new, &built.schedule.cancelled);
        prepare_creatives(channel, &self.identity.title, new, &built.settings);
    }

    fn finish(
        &self,
        began: Instant,
        failure: Option<OriginError>,
        settings: &Settings,
        current: &ArcSwap<Current>,
    ) {
        let (now, published) = (Instant::now(), self.refresh.published());
        let due =
            published.and_then(|built| built.due).map(|due| now + Time::between(clock::now(), due).to_std());
        let ending = Ending { began, failure, due, stale_for: settings.rules.origin.stale_for.std() };
        let before = current.rcu(|current| {
            let mut next = current.after_refresh(&ending, now);
            // It may have learnt of unshared breaks with nothing else to publish.
            next.view = published.map(|built| built.view.clone());
            next
        });
        let (channel, path) = (&self.channel.name, path_of(&self.target));
        match (&before.failure, &ending.failure) {
            // Anyone can make up a path. The request's own line has the cause.
            (_, Some(error)) if before.view.is_none() && error.status() == hyper::StatusCode::NOT_FOUND => {}
            (before, Some(error)) if before.as_ref().map(OriginError::outcome) != Some(error.outcome()) => {
                tracing::warn!(%channel, stream = path, "{error}");
            }
            (Some(_), None) => tracing::info!(%channel, stream = path, "the origin is back"),
            _ => {}
        }
    }
}

/// The MPD's `Location` (ISO/IEC 23009-1 5.4), else the URL that it came from.
fn refresh_url(built: &Built) -> Url {
    let from = &built.mpd.url;
    let location = built.view.current().and_then(|snapshot| snapshot.mpd.element.child("Location"));
    let Some(location) = location.and_then(|location| from.join(location.text().trim()).ok()) else {
        return from.clone();
    };
    // An origin may name the URL that players use, and that leads back to the proxy.
    let public_url = built.settings.rules.origin.public_url.as_ref();
    let is_public = public_url.is_some_and(|public| location.as_str().starts_with(public.0.as_str()));
    if is_public || Route::parse(location.path()).is_some() { from.clone() } else { location }
}
