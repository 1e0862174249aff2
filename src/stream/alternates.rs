//! Fetching the alternates of a stream's blackouts, once for all its viewers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use super::origin::{Fetcher, OriginSession};
use super::target::url_at;
use crate::channel::rules::check_alternate;
use crate::channel::{Channel, Identity, Settings};
use crate::format::mpd::Mpd;
use crate::platform::clock;
use crate::splice::live::follow_clock;
use crate::splice::{Feed, FeedState};

/// How long a refresh waits for an alternate. A slower answer is used by the next refresh.
const LIVE_WAIT: Duration = Duration::from_millis(250);
/// How long a view that has none before it waits. It is well under the second after which a request
/// takes the old view, which lacks a new blackout.
const FIRST_WAIT: Duration = Duration::from_millis(700);
/// A live alternate's headers only decide links.
const HEADER_WAIT: Duration = Duration::from_millis(100);
const TITLE_AGE: Duration = Duration::from_secs(60);
/// One refresh can build several times.
const SHORTEST_AGE: Duration = Duration::from_millis(200);

type Answer = (Fetcher, Result<Feed, String>);

/// By the name that a blackout gives each.
#[derive(Default)]
pub(super) struct Alternates(BTreeMap<String, Entry>);

#[derive(Default)]
struct Entry {
    known: Known,
    fetcher: Option<Fetcher>,
    /// It can outlast a refresh.
    request: Option<AbortOnDropHandle<Answer>>,
    asked: Option<Instant>,
}

#[derive(Clone, Default)]
pub(super) struct Known {
    feed: Option<Arc<Feed>>,
    failure: Option<String>,
}

impl Known {
    pub fn state(&self) -> FeedState<'_> {
        FeedState { feed: self.feed.as_deref(), failure: self.failure.as_deref() }
    }
}

/// The refresh that asks.
pub(super) struct Asker<'a> {
    pub channel: &'a Arc<Channel>,
    pub settings: &'a Arc<Settings>,
    pub stream: &'a Identity,
    /// The origin in use: 0 for `origin.url`, and from 1 for the backups.
    pub origin: usize,
    pub is_first: bool,
}

impl Asker<'_> {
    /// The alternate's URL, and the programme's.
    fn urls(&self, alternate: &str) -> Result<(Url, Url), String> {
        let rules = &self.settings.rules.origin;
        let base = rules.urls().nth(self.origin).unwrap_or(&rules.url.0);
        let url = check_alternate(alternate)?.map_or_else(|| url_at(base, alternate), |url| url.0);
        let programme = url_at(base, &self.stream.name);
        check_is_other(&url, &programme)?;
        Ok((url, programme))
    }
}

fn check_is_other(url: &Url, programme: &Url) -> Result<(), String> {
    let name = |url: &Url| Identity::of(&url[Position::BeforePath..], None).name;
    let is_same = url.origin() == programme.origin() && name(url) == name(programme);
    if is_same { Err("it is the programme itself".into()) } else { Ok(()) }
}

impl Alternates {
    /// Asks for each of `wanted` that is due, and forgets the others.
    pub async fn refresh(&mut self, wanted: BTreeSet<String>, asker: &Asker<'_>) -> BTreeMap<String, Known> {
        self.0.retain(|name, _| wanted.contains(name));
        for name in wanted {
            self.0.entry(name).or_default();
        }
        join_all(self.0.iter_mut().map(|(name, entry)| entry.refresh(name, asker)).collect::<Vec<_>>()).await;
        self.0.iter().map(|(name, entry)| (name.clone(), entry.known.clone())).collect()
    }
}

impl Entry {
    async fn refresh(&mut self, name: &str, asker: &Asker<'_>) {
        // A request that was too slow for one refresh holds up no other.
        if self.request.as_ref().is_some_and(|request| !request.is_finished()) {
            return;
        }
        let was_slow = self.request.is_some();
        self.hear(Duration::ZERO).await;
        let is_title = self.known.failure.is_none() && self.known.feed.as_ref().is_some_and(|f| !f.is_live());
        if self.asked.is_some_and(|at| at.elapsed() < if is_title { TITLE_AGE } else { SHORTEST_AGE }) {
            return;
        }
        let (url, programme) = match asker.urls(name) {
            Ok(urls) => urls,
            Err(cause) => return self.known = Known { feed: None, failure: Some(cause) },
        };
        let fetcher = self.fetcher.take().filter(|fetcher| fetcher.start == url);
        let fetcher = fetcher.unwrap_or_else(|| Fetcher::new(url, &OriginSession::default()));
        let request = fetch(fetcher, programme, asker.channel.clone(), asker.settings.clone());
        (self.request, self.asked) =
            (Some(AbortOnDropHandle::new(tokio::spawn(request))), Some(Instant::now()));
        if !was_slow && !is_title {
            self.hear(if asker.is_first { FIRST_WAIT } else { LIVE_WAIT }).await;
        }
    }

    async fn hear(&mut self, wait: Duration) {
        let Some(request) = &mut self.request else { return };
        let Ok(answer) = tokio::time::timeout(wait, request).await else { return };
        self.request = None;
        let Ok((fetcher, feed)) = answer else { return };
        self.fetcher = Some(fetcher);
        match feed {
            Ok(feed) => self.known = Known { feed: Some(Arc::new(feed)), failure: None },
            Err(cause) => self.known.failure = Some(cause),
        }
    }
}

async fn fetch(fetcher: Fetcher, programme: Url, channel: Arc<Channel>, settings: Arc<Settings>) -> Answer {
    const INTERRUPTED: &str = "it was not read to its end";
    let name = fetcher.start[Position::BeforeHost..Position::AfterPath].to_owned();
    let (mut fetcher, fetched) = fetcher.fetch(&channel.services.client, &settings).await;
    let read = async {
        let (source, now) = (fetched.map_err(|error| error.to_string())?, clock::now());
        // An origin may redirect a channel that is off the air to another.
        check_is_other(&source.url, &programme)?;
        let parsing = clock::off_thread(move || Mpd::parse(&source.body, &source.url));
        let parsed = parsing.await.ok_or(INTERRUPTED)?;
        let mut mpd = parsed.map_err(|error| format!("its MPD cannot be used: {error}"))?;
        if mpd.dynamic {
            follow_clock(&mut mpd, now);
            fetcher.follow(&mpd.url);
        }
        let wait = if mpd.dynamic { HEADER_WAIT } else { settings.rules.origin.timeout.std() };
        let media = &channel.services.media;
        let (media_facts, _) =
            media.media_facts(&channel.name, &settings.origin_guard, &mpd, Instant::now() + wait).await;
        let preparing = clock::off_thread(move || {
            media_facts.apply(&mut mpd);
            Feed::new(&name, mpd, &settings.options)
        });
        preparing.await.ok_or(INTERRUPTED)?
    };
    let feed = read.await;
    (fetcher, feed)
}
