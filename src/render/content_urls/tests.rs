use super::*;
use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::render::{Renderer, Tokens, Viewer};
use crate::splice::{Body, Options, Slot, Snapshot};
use crate::testing::Edit;

const MPD_URL: &str = "https://origin.test/news/live/a.mpd?key=own-secret";
const QUERY: Tokens<'static> = Tokens { path: "", query: "t=a$b&u=1" };

fn urls() -> ContentUrls {
    let url = |text: &str| Url::parse(text).unwrap();
    ContentUrls {
        origins: vec![url("https://origin.test/news?key=own-secret"), url("https://backup.test/b/")],
        public: Some(url("https://cdn.test/tv/")),
        token_names: vec!["t".into(), "u".into()],
        path_token: false,
        hides_credential: true,
    }
}

/// A title of 20 s. `inside` is what its Period holds.
fn renderer(urls: &ContentUrls, inside: &str) -> Renderer {
    let text = format!(
        r#"<MPD type="static" mediaPresentationDuration="PT20S"><Period>{inside}</Period>
        <UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="time?key=own-secret"/></MPD>"#
    );
    let mpd = Mpd::parse(text.as_bytes(), &MPD_URL.parse().unwrap()).unwrap();
    let options = Options { segment_query: true, ..Options::default() };
    Renderer::with_urls(
        Snapshot::on_demand(mpd, &options, &Default::default()),
        Default::default(),
        Some(urls),
    )
}

/// The second half of the title.
fn write(renderer: &Renderer, tokens: Tokens<'_>) -> String {
    let body = Body::Content { period: 0, from: Time::from_secs(10), to: None, between: [None; 2] };
    let plan = vec![Slot { start: Time::ZERO, end: Some(Time::from_secs(10)), body }];
    let now = jiff::Timestamp::UNIX_EPOCH;
    let viewer = Viewer { proxy: "", path: "", segments: "", tokens, shape: Default::default(), now };
    let text = renderer.write(crate::render::Document::Stitched, plan, &viewer);
    assert!(!text.contains("own-secret"), "{text}");
    text
}

/// The header and first segment of the first track, as a player resolves them.
fn fetched(urls: &ContentUrls, inside: &str, tokens: Tokens<'_>) -> [String; 2] {
    let text = write(&renderer(urls, inside), tokens);
    let mpd = Mpd::parse(text.as_bytes(), &"https://proxy.test/".parse().unwrap()).unwrap();
    let track = &mpd.periods.last().unwrap().sets[0].representations[0];
    let first = track.segments.timeline.as_ref().and_then(|timeline| timeline.first());
    let media = first.and_then(|first| track.media(first)).map_or(track.base.clone(), |media| media.url);
    [track.initialization().map(|header| header.url.into()).unwrap_or_default(), media.into()]
}

fn templated(before: &str, folder: &str) -> String {
    format!(
        r#"{before}<AdaptationSet contentType="video"><Representation id="v">
        <SegmentTemplate duration="2" initialization="{folder}i.mp4?x=1" media="{folder}$Number%02d$.m4s"/>
        </Representation></AdaptationSet>"#
    )
}

#[test]
fn templates_lead_to_the_public_url_with_the_token_however_they_are_written() {
    for (base, folder, expected) in [
        ("", "", "https://cdn.test/tv/live/"),
        ("", "../v/", "https://cdn.test/tv/v/"),
        ("", "/news/v/", "https://cdn.test/tv/v/"),
        ("", "https://backup.test/b/v/", "https://cdn.test/tv/v/"),
        ("<BaseURL>https://origin.test:443/</BaseURL>", "news/v/", "https://cdn.test/tv/v/"),
        ("<BaseURL>https://cdn.test/tv/v/</BaseURL>", "", "https://cdn.test/tv/v/"),
        ("<BaseURL>https://other.test/</BaseURL><BaseURL>v/</BaseURL>", "", "https://cdn.test/tv/live/v/"),
        ("", "../../newsreel/", "https://origin.test/newsreel/"),
    ] {
        let wanted = [format!("{expected}i.mp4?x=1&t=a$b&u=1"), format!("{expected}06.m4s?t=a$b&u=1")];
        assert_eq!(fetched(&urls(), &templated(base, folder), QUERY), wanted, "{base} {folder}");
    }
}

#[test]
fn another_host_gets_no_token() {
    for (base, folder) in [("<BaseURL>https://other.test/</BaseURL>", ""), ("", "//other.test/")] {
        let wanted = ["https://other.test/i.mp4?x=1", "https://other.test/06.m4s"];
        assert_eq!(fetched(&urls(), &templated(base, folder), QUERY), wanted);
    }
}

#[test]
fn a_path_token_goes_first_below_the_public_url() {
    let urls = ContentUrls { token_names: Vec::new(), path_token: true, ..urls() };
    let tokens = Tokens { path: "j$w&t", query: "" };
    for (folder, expected) in [("", "live/"), ("../v/", "v/"), ("/news/v/", "v/"), ("../../news/", "")] {
        let [_, media] = fetched(&urls, &templated("", folder), tokens);
        assert_eq!(media, format!("https://cdn.test/tv/j$w&t/{expected}06.m4s"), "{folder}");
    }
}

#[test]
fn lists_single_files_and_sidecar_text_get_the_token() {
    let set = |kind: &str, track: &str| {
        format!(
            r#"<AdaptationSet contentType="{kind}"><Representation id="r">{track}</Representation></AdaptationSet>"#
        )
    };
    let url = |file: &str| format!("https://cdn.test/tv/live/{file}?t=a$b&u=1");
    let list = r#"<SegmentList duration="10"><Initialization sourceURL="i.mp4"/>
        <SegmentURL media="1.m4s"/><SegmentURL media="2.m4s?t=stale"/></SegmentList>"#;
    assert_eq!(fetched(&urls(), &set("video", list), QUERY), [url("i.mp4"), url("2.m4s")]);
    let file = r#"<BaseURL>v.mp4</BaseURL><SegmentBase indexRange="100-200"/>"#;
    assert_eq!(fetched(&urls(), &set("video", file), QUERY), [url("v.mp4"), url("v.mp4")]);
    let with_text = set("text", "<BaseURL>en.vtt</BaseURL>") + &templated("", "");
    assert_eq!(fetched(&urls(), &with_text, QUERY)[1], url("en.vtt"));
    assert!(write(&renderer(&urls(), &with_text), QUERY).contains(r#"media="en.vtt?t=a$$b&amp;u=1""#));
}

#[test]
fn shared_text_keeps_no_viewers_token() {
    let renderer = renderer(&urls(), &templated("", ""));
    let first = write(&renderer, Tokens { path: "", query: "t=ann" });
    assert!(first.contains(r#"value="https://cdn.test/tv/live/time?t=ann""#), "{first}");
    assert_eq!(write(&renderer, Tokens { path: "", query: "t=bob" }), first.edit("t=ann", "t=bob"));
    assert_eq!(write(&renderer, Tokens::default()), first.edit("?t=ann", "").edit("&amp;t=ann", ""));
}
