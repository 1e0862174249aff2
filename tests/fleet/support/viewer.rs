//! A player that holds one session, and takes no illegal update.

use super::{Mpd, Replica, STREAM};

#[derive(Clone)]
pub struct Viewer {
    pub id: String,
    held: Option<Mpd>,
}

impl Viewer {
    pub fn new(id: &str) -> Self {
        Self { id: id.into(), held: None }
    }

    pub fn path(&self) -> String {
        format!("/v1/dash/tv/{STREAM}?session={}", self.id)
    }

    pub fn mpd(&self) -> &Mpd {
        self.held.as_ref().unwrap()
    }

    /// Fails the test on anything but a 200 that may follow the last.
    pub async fn refresh(&mut self, replica: &Replica) -> &Mpd {
        let reply = replica.get(&self.path()).await.expect(200);
        let new = Mpd::read(&reply.text());
        if let Some(old) = &self.held
            && let Err(fault) = new.follows(old)
        {
            let tell = |mpd: &Mpd| format!("{:?} to {} s at {}", mpd.clips(), mpd.edge(), mpd.published);
            panic!("{fault}: {} had {}\nand got {} from {}", self.id, tell(old), tell(&new), replica.player);
        }
        self.held.insert(new)
    }

    /// Asks for each video segment of each ad, as the tracked viewer of those ads would.
    pub async fn fetch_ads(&self, replica: &Replica) {
        for ad in 0..self.mpd().periods.iter().filter(|period| period.clip() != "show").count() {
            self.fetch_ad(ad, usize::MAX, replica).await;
        }
    }

    /// Asks for the first video segments of one ad.
    pub async fn fetch_ad(&self, ad: usize, segments: usize, replica: &Replica) {
        let period = self.mpd().periods.iter().filter(|period| period.clip() != "show").nth(ad).unwrap();
        for segment in period.tracks[0].segments.iter().take(segments) {
            let status = replica.follow(&segment.url).await.status;
            assert!(status.is_redirection(), "{} gave {status}", segment.url);
        }
    }
}
