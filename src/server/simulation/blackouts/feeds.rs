//! Alternates as real origins serve them.

use super::*;

/// A live stream on the programme's clock, whose window is shorter than the programme's.
fn short_feed(addressing: Addressing) -> String {
    let edge = now() / SEGMENT * SEGMENT;
    Origin::plain(600, addressing).live(&[edge, edge + 100 * MS], 8 * SECOND, &[])
}

/// The viewer abroad has one Period of the feed, with no hole, from 120 s to 150 s. Gives its last URL.
async fn last_url_at_150(fleet: &Fleet) -> String {
    book(fleet, 120..190, "alternate", FEED.into()).await;
    let mut url = String::new();
    for second in (110..=150).step_by(2) {
        sleep_until(second * SECOND + 200 * MS).await;
        let seen = read(&fleet.replica(0).get(&path(ABROAD)).await.body);
        if second == 150 {
            assert_eq!(seen.outline(), "feed@120000");
            seen.periods[0].assert_covered(134 * SECOND);
            url = seen.periods[0].tracks[0].segments.last().unwrap().url.clone();
        }
    }
    url
}

fn with_own_feed(feed: fn() -> String, test: impl AsyncFnOnce(&Fleet)) {
    let mut programme = broadcast(Vec::new());
    let page = move |url: &Url| if url.as_str() == FEED { Some(feed()) } else { programme(url) };
    with_fleet(&[CHANNEL, SLATE].concat(), page, test);
}

#[test]
fn a_list_keeps_the_segments_that_the_feed_has_dropped() {
    with_own_feed(
        || short_feed(Addressing::List),
        async |fleet| {
            let url = last_url_at_150(fleet).await;
            assert!(url.ends_with("/75.m4s"), "{url}");
        },
    );
}

#[test]
fn a_renewed_signature_is_followed_in_the_same_period() {
    let signed = || short_feed(Addressing::Time).edit(".m4s", &format!(".m4s?at={}", now() / SEGMENT * 2));
    with_own_feed(signed, async |fleet| {
        let url = last_url_at_150(fleet).await;
        assert!(url.ends_with("?at=150"), "{url}");
    });
}

#[test]
fn an_alternate_that_redirects_to_the_programme_gives_slate() {
    with_feed(&[CHANNEL, SLATE].concat(), 0..0, async |fleet| {
        fleet.world.lock().redirects.insert(FEED.into(), "https://origin.test/c/index.mpd".into());
        book(fleet, 110..118, "alternate", FEED.into()).await;
        assert_eq!(watch(fleet, 110..118, 122).await.0, "c@0 slate@110 slate@114 c@118");
        assert!(warnings(fleet).await.contains("the programme itself"));
    });
}
