//! The streams that a replica holds, and how it finds those that only others do.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::time::Instant;

use super::current::MIN_AGE;
use super::error::OriginError;
use super::state::Stream;
use super::target::is_variant;
use super::view::View;
use crate::channel::{Channel, TitleId};
use crate::platform::store::Slot;
use crate::splice::breaks::BreakId;

const MAX_UNSERVED_BYTES: u64 = 8 << 20;
/// A live stream that has been over for this long is taken off the list, until a viewer finds it running.
const UNLISTED_AFTER: Duration = Duration::from_secs(600);
const LISTED_FOR: Duration = Duration::from_secs(24 * 3600);

/// By `{channel}/{target}`.
type ByKey = Cache<String, Arc<Stream>, foldhash::fast::RandomState>;

#[derive(Clone)]
pub struct Streams {
    idle: Duration,
    plain: ByKey,
    /// Streams with a query. Anyone can make one up, so they evict only each other.
    variants: ByKey,
    /// Streams that the origin has never given an MPD for, such as made-up paths. These too evict only each other.
    unserved: ByKey,
    /// A target of each title, and the store's generation when it was listed there.
    by_title: Cache<(Arc<str>, TitleId), (Arc<str>, u32)>,
}

/// Streams by the address of their channel, which they keep from being used again.
#[derive(Default)]
pub struct ByChannel(foldhash::HashMap<usize, Vec<Arc<Stream>>>);

impl ByChannel {
    pub fn take(&mut self, channel: &Arc<Channel>) -> Vec<Arc<Stream>> {
        self.0.remove(&Arc::as_ptr(channel).addr()).unwrap_or_default()
    }
}

impl Streams {
    /// A stream is kept for as long as a session that watched it may come back.
    pub fn new(idle: Duration, max_bytes: u64) -> Self {
        let weigher = |_: &String, stream: &Arc<Stream>| stream.weight().try_into().unwrap_or(u32::MAX);
        // The default policy can turn away a new entry, whose viewers would each fetch the origin.
        let by_key = |max_bytes| {
            let cache = Cache::builder().max_capacity(max_bytes).weigher(weigher);
            cache.eviction_policy(EvictionPolicy::lru()).build_with_hasher(Default::default())
        };
        Self {
            idle,
            plain: by_key(max_bytes),
            variants: by_key(max_bytes),
            unserved: by_key(MAX_UNSERVED_BYTES),
            by_title: Cache::builder()
                .max_capacity(100_000)
                .eviction_policy(EvictionPolicy::lru())
                .time_to_live(LISTED_FOR / 4)
                .build(),
        }
    }

    /// Lets go of the streams that have not been refreshed for the idle time. The cache's own expiry
    /// would not follow simulated time.
    pub fn sweep(&self) {
        for cache in [&self.plain, &self.variants, &self.unserved] {
            for (key, _) in cache.iter().filter(|(_, stream)| stream.health().idle > self.idle) {
                cache.invalidate(&*key);
            }
        }
    }

    fn cache_of(&self, target: &str) -> &ByKey {
        if is_variant(target) { &self.variants } else { &self.plain }
    }

    /// The stream, if this replica holds it.
    pub(super) fn find(&self, channel: &Arc<Channel>, target: &str) -> Option<Arc<Stream>> {
        let key = [&channel.name, "/", target].concat();
        let stream = self.cache_of(target).get(&key).or_else(|| self.unserved.get(&key))?;
        Arc::ptr_eq(&stream.channel, channel).then_some(stream)
    }

    /// `target` has passed [`crate::channel::check_path`].
    pub fn open(&self, channel: &Arc<Channel>, target: &str) -> Arc<Stream> {
        let key = [&channel.name, "/", target].concat();
        let create = || Arc::new(Stream::new(channel.clone(), target));
        let cache = self.cache_of(target);
        match cache.get(&key).or_else(|| self.unserved.get(&key)) {
            Some(stream) if Arc::ptr_eq(&stream.channel, channel) => stream,
            // Its channel was removed, and has come back.
            Some(_) => cache
                .entry(key)
                .or_insert_with_if(create, |old| !Arc::ptr_eq(&old.channel, channel))
                .into_value(),
            None => cache.get_with(key, create),
        }
    }

    /// Lets a stream that has no view yet carry on from that of `predecessor`, another target of its title.
    pub(super) async fn inherit(&self, stream: &Stream, predecessor: &str) {
        let heritage = self.open(&stream.channel, predecessor).driver.lock().await.heritage().await;
        stream.driver.lock().await.inherit(heritage);
    }

    /// The stream as it is now, refreshed first if it is too old.
    pub async fn view(&self, stream: &Arc<Stream>, now: Instant) -> Result<Arc<View>, OriginError> {
        {
            let current = stream.current.load();
            // A stream can be younger than `now`, and has then not been refreshed yet.
            let is_known = current.view.is_some() || current.failure.is_some();
            if now >= current.refresh_at || !is_known {
                self.start_refresh(stream);
            }
            if is_known && now < current.expires {
                return stream.view_in(&current, now);
            }
        }
        Box::pin(stream.awaited_view()).await
    }

    /// Does nothing while a refresh is under way.
    pub(super) fn start_refresh(&self, stream: &Arc<Stream>) {
        let Some(turn) = stream.take_turn() else { return };
        let streams = self.clone();
        tokio::spawn(async move {
            let stream = &turn.0;
            let weight_before = stream.weight();
            stream.driver.lock().await.refresh(&stream.current).await;
            streams.keep(stream, weight_before);
            streams.list(stream).await;
        });
    }

    /// Like [`Streams::view`], but catches up at once with a replica that has begun that break.
    pub async fn view_with_break(
        &self,
        stream: &Arc<Stream>,
        id: BreakId,
        now: Instant,
    ) -> Result<Arc<View>, OriginError> {
        let view = self.view(stream, now).await?;
        let behind = view
            .live
            .as_ref()
            .and_then(|live| live.snapshot.find_break(id))
            .is_some_and(|at| at.opening.is_none());
        if behind && stream.health().idle > MIN_AGE / 2 {
            self.view_after_post(stream).await
        } else {
            Ok(view)
        }
    }

    /// The stream once all that has been posted to its channel's board is in it.
    pub async fn view_after_post(&self, stream: &Arc<Stream>) -> Result<Arc<View>, OriginError> {
        // A refresh that is under way may have read the board already.
        stream.refreshed().await;
        let now = Instant::now();
        for other in self.held(&stream.channel).filter(|other| other.identity.has_same_path(&stream.identity))
        {
            other.current.rcu(|current| current.expired(now));
        }
        self.view(stream, Instant::now()).await
    }

    /// The channel's streams on this replica.
    pub fn held<'a>(&'a self, channel: &'a Arc<Channel>) -> impl Iterator<Item = Arc<Stream>> + 'a {
        self.all().filter(|stream| Arc::ptr_eq(&stream.channel, channel))
    }

    /// Every channel's streams, in one pass over them.
    pub fn by_channel(&self) -> ByChannel {
        let mut by_channel = ByChannel::default();
        for stream in self.all() {
            by_channel.0.entry(Arc::as_ptr(&stream.channel).addr()).or_default().push(stream);
        }
        by_channel
    }

    fn all(&self) -> impl Iterator<Item = Arc<Stream>> {
        self.plain.iter().chain(&self.variants).chain(&self.unserved).map(|(_, stream)| stream)
    }

    /// One stream for each title that this replica has served, and for each live one that any has.
    pub async fn known(&self, channel: &Arc<Channel>) -> Vec<Arc<Stream>> {
        let mut streams: Vec<_> =
            self.held(channel).filter(|stream| stream.health().view.is_some()).collect();
        streams.sort_by_cached_key(|stream| (stream.identity.name.clone(), stream.health().idle));
        streams.dedup_by(|a, b| a.title == b.title);
        let listed =
            channel.services.store.get_all(&format!("live:{}", channel.name)).await.unwrap_or_default();
        for target in listed.into_values() {
            // An earlier release lists a stream under its former title, so the field is not read.
            let target = String::from_utf8_lossy(&target);
            let title = channel.identify(&target).title;
            if !streams.iter().any(|stream| stream.title == title) {
                streams.push(self.open(channel, &target));
            }
        }
        streams
    }

    pub async fn of_title(&self, channel: &Arc<Channel>, title: &TitleId) -> Option<Arc<Stream>> {
        if let Some((target, _)) = self.by_title.get(&(channel.name.clone(), title.clone())) {
            return Some(self.open(channel, &target));
        }
        let lists = ["live", "titles"].map(|list| format!("{list}:{}", channel.name));
        for list in lists.into_iter().chain([own_list(channel, title)]) {
            if let Ok(Some(target)) = channel.services.store.get(&list, title.as_str()).await {
                return Some(self.open(channel, &String::from_utf8_lossy(&target)));
            }
        }
        None
    }

    /// Sessions reach their stream without the cache, so this is what keeps it there. It is
    /// weighed again if it has grown or shrunk.
    fn keep(&self, stream: &Arc<Stream>, weight_before: usize) {
        let key = [&stream.channel.name, "/", &stream.target].concat();
        let cache = self.cache_of(&stream.target);
        if stream.current.load().view.is_none() {
            if cache.get(&key).is_some_and(|cached| Arc::ptr_eq(&cached, stream)) {
                self.unserved.insert(key.clone(), stream.clone());
                cache.invalidate(&key);
            }
            return;
        }
        let cached = cache.get_with_by_ref(&key, || stream.clone());
        if self.unserved.contains_key(&key) {
            self.unserved.invalidate(&key);
        }
        if Arc::ptr_eq(&cached, stream) && stream.weight().ilog2() != weight_before.ilog2() {
            cache.insert(key, cached);
        }
    }

    /// Tells other replicas of the stream, or that it is over.
    async fn list(&self, stream: &Stream) {
        let (channel, health) = (&stream.channel, stream.health());
        let (title, store) = ((channel.name.clone(), stream.title.clone()), &channel.services.store);
        let is_on_demand = health.view.as_ref().is_some_and(|view| view.on_demand.is_some());
        let list = if stream.identity.is_time_window() || (is_on_demand && stream.identity.has_picks()) {
            own_list(channel, &stream.title)
        } else {
            format!("{}:{}", if is_on_demand { "titles" } else { "live" }, channel.name)
        };
        let listed = self.by_title.get(&title);
        if !is_on_demand && health.over_for.is_some_and(|over_for| over_for > UNLISTED_AFTER) {
            // Another target of the title may still be running, and lists it again.
            if listed.is_none_or(|(target, _)| target == stream.target) {
                self.by_title.invalidate(&title);
                let _ = store.remove(&list, &[stream.title.as_str()]).await;
            }
            return;
        }
        let generation = store.generation(Slot::of(&list));
        if health.view.is_none()
            || health.failure.is_some()
            || listed.is_some_and(|(_, known)| known == generation)
        {
            return;
        }
        let written =
            store.put(&list, &[(stream.title.as_str(), stream.target.as_bytes())], LISTED_FOR).await;
        // No generation is 0, so a write that failed is made again at the next refresh.
        self.by_title.insert(title, (stream.target.clone(), if written.is_ok() { generation } else { 0 }));
    }
}

/// Viewers make up start-overs and catch-ups without end, so each is listed under a key that expires.
fn own_list(channel: &Channel, title: &TitleId) -> String {
    format!("title:{}:{}", channel.name, title.as_str())
}
