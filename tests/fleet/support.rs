//! A fleet to put faults into, and viewers to watch it.

#[path = "../../src/testing/edit.rs"]
mod edit;
mod judge;
mod replica;
#[path = "../../src/platform/store/tests/rig.rs"]
mod rig;
mod viewer;
mod world;

use std::borrow::Borrow;
use std::collections::HashSet;

use futures_util::future::join_all;
use hyper::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

pub use edit::Edit;
pub use judge::Mpd;
pub use replica::{Replica, Reply};
use rig::{PATIENCE, free_port};
pub use rig::{Redis, Watched, until};
pub use viewer::Viewer;
pub use world::{AD, BREAK, FIRST_EDGE, Fault, SEGMENT, World};

/// Where most tests put their break: far enough ahead that the cue gives notice.
pub const CUE: u64 = FIRST_EDGE + 2 * SEGMENT;
pub const STREAM: &str = "live/index.mpd";

/// What replicas have in common: the world, the channel `tv`, a data folder and a store.
pub struct Fleet {
    pub world: World,
    pub folder: TempDir,
    pub store: String,
}

impl Fleet {
    /// Redis gets longer to answer than by default, so that a loaded machine does not pass for an outage.
    pub async fn new(store: &str) -> Self {
        let store = if store == "memory" { store.into() } else { format!("{store}?timeout_ms=5000") };
        let fleet = Self { world: World::start().await, folder: TempDir::new().unwrap(), store };
        std::fs::create_dir(fleet.folder.path().join("rules")).unwrap();
        fleet.set_rules(&fleet.rules());
        fleet
    }

    /// Two replicas and their Redis.
    pub async fn of_two() -> (Self, [Replica; 2], Redis) {
        let redis = Redis::start("").await;
        let fleet = Self::new(&redis.url()).await;
        let replicas = [fleet.replica().await, fleet.replica().await];
        (fleet, replicas, redis)
    }

    /// The limits are long, so that only a test that shortens one meets it.
    pub fn rules(&self) -> String {
        let url = &self.world.url;
        format!(
            "[origin]\nurl = '{url}/'\ntimeout = '10s'\nstale_for = '5m'\n\
             [ads]\nvast = '{url}/vast?session=[session.id]'\ntimeout = '20s'\n"
        )
    }

    pub fn set_rules(&self, rules: &str) {
        std::fs::write(self.folder.path().join("rules/tv.toml"), rules).unwrap();
    }

    pub async fn replica(&self) -> Replica {
        Replica::start(self, &[]).await
    }

    /// Waits until the replicas' caches have turned over. A player sits that out by keeping to
    /// `minimumUpdatePeriod`, which is a test of the clock that a loaded machine would fail.
    pub async fn until_in_step(&self, replicas: &[impl Borrow<Replica>]) {
        let edge = self.world.state().edge;
        until(&format!("every replica has the same breaks, and the edge at {edge} s"), async || {
            let views =
                replicas.iter().map(Borrow::borrow).map(async |at| (at.breaks().await, at.edge().await));
            let views = join_all(views).await;
            views.iter().all(|(breaks, reached)| *breaks == views[0].0 && *reached == Some(edge))
        })
        .await;
    }

    /// Has every viewer refresh at each replica in turn.
    pub async fn watch(&self, viewers: &mut [Viewer], replicas: &[Replica]) {
        self.until_in_step(replicas).await;
        let edge = self.world.state().edge;
        for (index, viewer) in viewers.iter_mut().enumerate() {
            // Viewers take different replicas first, so that each is sometimes the one to decide.
            let first = index + (edge / SEGMENT) as usize;
            for replica in replicas.iter().cycle().skip(first).take(replicas.len()) {
                assert_eq!(viewer.refresh(replica).await.edge(), edge);
            }
        }
    }

    /// Steps the origin to `edge`, a segment at a time, with the viewers watching.
    pub async fn play_to(&self, edge: u64, viewers: &mut [Viewer], replicas: &[Replica]) {
        self.watch(viewers, replicas).await;
        while self.world.state().edge < edge {
            self.world.state().edge += SEGMENT;
            self.watch(viewers, replicas).await;
        }
    }

    /// Puts a cue in the origin's MPD, and waits until a replica has seen it.
    pub async fn signal(&self, start: u64, replica: &Replica) {
        self.until_in_step(&[replica]).await;
        let known = replica.breaks().await.len();
        self.world.state().cues.push(start);
        until("the cue is seen", async || replica.breaks().await.len() > known).await;
    }

    /// Signals a break, and waits until each viewer has ads for it.
    pub async fn cue(&self, start: u64, viewers: &mut [Viewer], replicas: &[Replica]) {
        self.signal(start, &replicas[0]).await;
        self.until_answered(viewers, replicas).await;
    }

    /// Waits until the proxy asks for two more ads for each viewer, as it does once it has their answer.
    pub async fn until_answered(&self, viewers: &mut [Viewer], replicas: &[Replica]) {
        let ads = || -> HashSet<String> {
            let asked = &self.world.state().asked;
            asked
                .iter()
                .filter_map(|url| url.strip_prefix("/ad/")?.strip_suffix("/index.mpd"))
                .map(Into::into)
                .collect()
        };
        let before = ads();
        until("each viewer has an answer", async || {
            self.watch(viewers, replicas).await;
            let new = &ads() - &before;
            viewers
                .iter()
                .all(|viewer| new.iter().filter(|ad| ad.starts_with(&format!("{}-", viewer.id))).count() >= 2)
        })
        .await;
        self.prepare(&ads() - &before, replicas).await;
    }

    /// Has each replica load the ads, since a decision waits only briefly for one that is not at hand.
    pub async fn prepare(&self, ads: impl IntoIterator<Item: AsRef<str>>, replicas: &[Replica]) {
        for ad in ads {
            for replica in replicas {
                let wanted = json!({"url": self.world.ad_url(ad.as_ref()), "stream": STREAM});
                replica.api(Method::POST, "/creatives", wanted).await.expect(200);
            }
        }
    }

    /// Two viewers, played into the first ad of a break at [`CUE`].
    pub async fn viewers_in_mid_break(&self, replicas: &[Replica]) -> [Viewer; 2] {
        let mut viewers = [Viewer::new("ann"), Viewer::new("bob")];
        self.watch(&mut viewers, replicas).await;
        self.cue(CUE, &mut viewers, replicas).await;
        self.play_to(CUE + SEGMENT, &mut viewers, replicas).await;
        viewers.iter().for_each(|viewer| assert_eq!(viewer.mpd().ad_starts(), [CUE]));
        viewers
    }

    /// Plays past the break at `start`, in which each viewer must get two ads and then the show.
    pub async fn finish_break(&self, start: u64, viewers: &mut [Viewer], replicas: &[Replica]) {
        self.play_to(start + BREAK + SEGMENT, viewers, replicas).await;
        for mpd in viewers.iter().map(Viewer::mpd) {
            assert!(mpd.ad_starts().ends_with(&[start, start + AD]), "{:?}", mpd.clips());
            assert_eq!(mpd.clips().last(), Some(&(start + BREAK, "show")));
        }
    }

    pub async fn schedule(&self, replica: &Replica, start: u64) -> Reply {
        let body = json!({"stream": STREAM, "start": self.world.instant(start), "duration": BREAK});
        replica.api(Method::POST, "/channels/tv/breaks", body).await
    }

    /// Pushes the ads `{name}1` and `{name}2` to those that `audience` names.
    pub async fn push(&self, replica: &Replica, id: &str, name: &str, mut audience: Value) -> Reply {
        audience["ads"] =
            [1, 2].map(|place| json!({"url": self.world.ad_url(&format!("{name}{place}"))})).into();
        replica.api(Method::PUT, &format!("/channels/tv/breaks/{id}/decision"), audience).await
    }
}
