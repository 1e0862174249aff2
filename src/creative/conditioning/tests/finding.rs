//! Which ads and titles share a creative. No transcode is run: jobs are published as they are made.

use super::super::catalogue::{Catalogue, Found};
use super::super::job::{Footage, Job};
use super::super::queue::{MAX_JOBS_PER_AD, Queue, Refusal};
use super::*;

struct Shelf {
    catalogue: Catalogue,
    _folder: tempfile::TempDir,
}

impl Shelf {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { catalogue: Catalogue::new(store(folder.path())), _folder: folder }
    }

    async fn find(&self, ad: &Ad, ladder: &Ladder) -> Found {
        self.catalogue.find(Footage::Ad(Box::new(offered(ad))), ladder).await
    }

    async fn job(&self, ad: &Ad) -> Arc<Job> {
        let Found::Missing(job) = self.find(ad, &ladder()).await else { panic!("it is known") };
        job.into()
    }

    /// Whether the ad needed a transcode, which it has now had.
    async fn transcodes(&self, ad: &Ad, ladder: &Ladder) -> bool {
        let job = match self.find(ad, ladder).await {
            Found::Known(State::Ready { .. }) => return false,
            Found::Known(state) => panic!("{state:?}"),
            Found::Missing(job) => job,
        };
        let (source, provenance) = (job.source.label(), job.provenance);
        let entry = Published {
            encode: key::EncodeId::random(),
            source,
            bytes: 0,
            mpd: String::new(),
            provenance,
            loudness: None,
        };
        self.catalogue.store.publish(job.key, &entry, Vec::new()).await.unwrap();
        true
    }
}

fn ad(name: &str, path: &str) -> Ad {
    Ad {
        id: Some(name.into()),
        title: Some(name.into()),
        server: Some("https://ads.test".into()),
        source: Some(format!("https://cdn.test{path}").parse().unwrap()),
        ..Ad::default()
    }
}

fn universal(value: &str, ad: Ad) -> Ad {
    Ad { universal_ad_id: Some(UniversalAdId { registry: "house".into(), value: value.into() }), ..ad }
}

fn numbered(id: &str, ad: Ad) -> Ad {
    Ad { creative_id: Some(id.into()), ..ad }
}

fn elsewhere(ad: Ad) -> Ad {
    Ad { server: Some("https://other.test".into()), ..ad }
}

#[tokio::test]
async fn ads_share_a_creative_only_if_they_are_one() {
    let (red, red_again, blue) =
        (|| ad("red", "/1/r.mp4"), || ad("red", "/2/x.mp4"), || ad("blue", "/3/b.mp4"));
    let prepared = Ad { source: blue().source, ..Ad::default() };
    let cases = [
        (universal("Zx81", red()), universal("Zx81", red_again()), true),
        (universal("Zx81", red()), universal("Zx81", numbered("77", ad("retitled", "/2/r.mp4"))), true),
        (numbered("12345", red()), numbered("12345", red_again()), true),
        (ad("red", "/r.mp4?Expires=1&Signature=a"), ad("red", "/r.mp4?Expires=2&Signature=b"), true),
        (universal("Zx81", prepared.clone()), universal("Zx81", red()), true),
        (prepared, numbered("77", blue()), true),
        (red(), red_again(), false),
        (ad("red", "/play?id=1"), ad("red", "/play?id=2"), false),
        (universal("0", red()), universal("0", red_again()), false),
        (numbered("1", red()), numbered("1", red_again()), false),
        (universal("8465", red()), universal("8465", blue()), false),
        (numbered("5480", red()), numbered("5480", blue()), false),
        (universal("Zx81", red()), universal("Zx81", elsewhere(red_again())), false),
        (numbered("77", red()), numbered("77", elsewhere(red_again())), false),
    ];
    for (index, (first, second, shared)) in cases.into_iter().enumerate() {
        let shelf = Shelf::new();
        assert!(shelf.transcodes(&first, &ladder()).await);
        assert_eq!(!shelf.transcodes(&second, &ladder()).await, shared, "case {index}");
        assert!(!shelf.transcodes(&first, &ladder()).await && !shelf.transcodes(&second, &ladder()).await);
    }
}

#[tokio::test]
async fn titles_with_near_bandwidths_share_a_transcode() {
    let (shelf, ad) = (Shelf::new(), ad("red", "/r.mp4"));
    let mut made = Vec::new();
    for (index, kilobits) in [1000, 850, 1190, 2000, 1010, 2100, 4000, 8000, 16_000].into_iter().enumerate() {
        let mut ladder = ladder();
        ladder.video[0].bandwidth = kilobits * 1000;
        // Nor does another level, or a second language, make another ladder.
        ladder.video[0].codecs = format!("avc1.42c01{index}");
        ladder.audio.extend(
            (index % 2 == 1).then(|| AudioRendition { bandwidth: 64_321, ..ladder.audio[0].clone() }),
        );
        if shelf.transcodes(&ad, &ladder).await {
            made.push(kilobits);
        }
    }
    assert_eq!(made, [1000, 2000, 4000, 8000]);
    let mut wider = ladder();
    wider.video[0].width = 80;
    assert!(shelf.transcodes(&ad, &wider).await);
}

#[tokio::test]
async fn the_first_releases_keys_are_found_unless_the_id_may_be_anothers() {
    let shelf = Shelf::new();
    let red = ad("red", "/r.mp4?Expires=1");
    for name in [&["url", red.source.as_ref().unwrap().as_str()][..], &["id", "house", "Zx81"]] {
        let source = "https://cdn.test/old.mp4".into();
        let entry = Published {
            loudness: None,
            encode: key::EncodeId::random(),
            source,
            bytes: 0,
            mpd: String::new(),
            provenance: Default::default(),
        };
        shelf.catalogue.store.publish(Key::new(name, &ladder()), &entry, Vec::new()).await.unwrap();
    }
    assert!(!shelf.transcodes(&numbered("77", red), &ladder()).await);
    assert!(!shelf.transcodes(&universal("Zx81", ad("old", "/new.mp4")), &ladder()).await);
    let foreign =
        Ad { source: Some("https://other.test/b.mp4".parse().unwrap()), ..elsewhere(ad("blue", "/")) };
    assert!(shelf.transcodes(&universal("Zx81", foreign), &ladder()).await);
}

#[tokio::test]
async fn an_ad_under_ever_new_urls_takes_only_its_share() {
    let (shelf, mut queue) = (Shelf::new(), Queue::new());
    let flood = async |serial: usize| shelf.job(&ad("flood", &format!("/{serial}/f.mp4"))).await;
    for serial in 0..MAX_JOBS_PER_AD {
        assert_eq!(queue.add(flood(serial).await), Ok(()));
    }
    assert_eq!(queue.add(flood(100).await), Err(Refusal::AdHasItsShare));
    assert_eq!(queue.add(shelf.job(&ad("other", "/o.mp4")).await), Ok(()));

    let (mut queue, mut admitted) = (Queue::new(), 0);
    for serial in 0..20 {
        let job = flood(serial).await;
        admitted += usize::from(queue.add(job.clone()).is_ok());
        queue.remove(job.key);
    }
    assert_eq!(admitted, 8);
    assert_eq!(queue.add(flood(0).await), Ok(()), "a URL that failed may be tried again");
}
