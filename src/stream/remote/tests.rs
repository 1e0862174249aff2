use std::time::Duration;

use super::*;

/// Documents by their path and query, and a count of the requests.
#[derive(Default)]
struct Resolver {
    documents: Mutex<BTreeMap<String, String>>,
    requests: Mutex<usize>,
}

impl Resolver {
    fn serve(&self, path: &str, text: &str) {
        self.documents.lock().insert(format!("https://origin.test{path}"), text.into());
    }

    /// The Periods of a live MPD once they are resolved, and the errors.
    async fn resolve(&self, remote: &RemotePeriods, periods: &str) -> (String, Vec<String>) {
        let get = async |url: Url| {
            *self.requests.lock() += 1;
            let text = self.documents.lock().get(url.as_str()).cloned().ok_or("404")?;
            Ok((url, text.into()))
        };
        let url = "https://origin.test/tv/live.mpd".parse().unwrap();
        let mpd = format!(r#"<MPD type="dynamic">{periods}</MPD>"#);
        let (mpd, errors) = remote.resolve(&url, mpd.into(), 2000, &get).await;
        let mut text = String::new();
        for period in xml::parse(&mpd).unwrap().elements() {
            period.write(&mut text);
        }
        (text, errors)
    }
}

fn link(attributes: &str, href: &str) -> String {
    format!(r#"<Period {attributes} x:href="{href}" x:actuate="onLoad"/>"#)
}

fn start() -> (Resolver, RemotePeriods) {
    clock::simulated::start_at(Timestamp::UNIX_EPOCH);
    Default::default()
}

#[tokio::test(start_paused = true)]
async fn links_that_load_with_the_mpd_are_replaced() {
    let (resolver, remote) = start();
    let inner = link(r#"id="b""#, "inner.xml");
    resolver
        .serve("/ads/two.xml", &format!("\u{feff}<?xml version='1.0'?>\n<Period duration='PT4S'/>{inner}"));
    resolver.serve("/ads/inner.xml", r#"<Period id="own"><BaseURL>media/</BaseURL></Period>"#);
    let later = r#"<Period x:href="later.xml"/>"#;
    let periods =
        link(r#"id="a" start="PT9S""#, "../ads/two.xml") + &link(r#"id="z""#, RESOLVE_TO_ZERO) + later;
    let expected =
        r#"<Period duration="PT4S" id="a" start="PT9S"/><Period id="own"><BaseURL>media/</BaseURL></Period>"#;
    assert_eq!(resolver.resolve(&remote, &periods).await, (format!("{expected}{later}"), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_published_answer_stays_on_every_replica() {
    let (resolver, remote) = start();
    let (first, second) = (r#"<Period id="1" duration="PT4S"/>"#, r#"<Period id="2" duration="PT4S"/>"#);
    resolver.serve("/tv/ad?token=1", first);
    resolver.serve("/tv/ad?token=2", second);
    let (old, renewed) = (link(r#"id="a""#, "ad?token=1"), link(r#"id="a""#, "ad?token=2"));
    assert_eq!(resolver.resolve(&remote, &old).await.0, first);
    tokio::time::advance(Duration::from_secs(3600)).await;
    assert_eq!(resolver.resolve(&remote, &renewed).await.0, first);

    let other = RemotePeriods::default();
    assert_eq!(resolver.resolve(&other, &renewed).await.0, second);
    other.merge(remote.to_stored());
    let next_break = link(r#"id="b""#, "ad?token=2");
    assert_eq!(resolver.resolve(&other, &(renewed + &next_break)).await.0, format!("{first}{second}"));

    tokio::time::advance(Duration::from_secs(60)).await;
    resolver.resolve(&other, "<Period/>").await;
    assert!(other.to_stored().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_period_that_is_still_being_written_is_asked_for_again() {
    let (resolver, remote) = start();
    let periods = link(r#"id="a""#, "show");
    for (answer, expected) in [("<Period id='1'/>", "1"), ("<Period id='2'/>", "2"), ("Oops", "2")] {
        resolver.serve("/tv/show", answer);
        assert_eq!(resolver.resolve(&remote, &periods).await.0, format!(r#"<Period id="{expected}"/>"#));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_leaves_the_link_and_is_retried_later() {
    let periods = link(r#"id="a""#, "ad");
    let large = format!("<Period id='{}'/>", "x".repeat(2000));
    for (answer, cause) in [
        ("", "not one or more"),
        ("<html/>", "not one or more"),
        ("<Period>", "line 1"),
        (&periods, "itself"),
        (&large, "over 2000"),
    ] {
        let (resolver, remote) = start();
        resolver.serve("/tv/ad", answer);
        let (left, errors) = resolver.resolve(&remote, &periods).await;
        assert!(left == periods && errors[0].contains(cause), "{errors:?}");
        resolver.serve("/tv/ad", "<Period/>");
        assert_eq!(resolver.resolve(&remote, &periods).await, (periods.clone(), vec![]));
        tokio::time::advance(Duration::from_secs(30)).await;
        assert_eq!(resolver.resolve(&remote, &periods).await.0, r#"<Period id="a"/>"#);
    }
}

#[tokio::test(start_paused = true)]
async fn links_cannot_multiply_without_bound() {
    let (resolver, remote) = start();
    resolver.serve("/tv/a", &link("", "b").repeat(8));
    resolver.serve("/tv/b", &link("", "a").repeat(8));
    assert!(resolver.resolve(&remote, &link("", "a")).await.0.len() <= 2000);
    assert_eq!(*resolver.requests.lock(), 3, "one for each level");

    let (resolver, remote) = start();
    let many: String = (0..1000).map(|n| link("", &n.to_string())).collect();
    resolver.resolve(&remote, &many).await;
    assert_eq!(*resolver.requests.lock(), 256);
}
