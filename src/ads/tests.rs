use crate::testing::Edit;
use std::time::Duration;

use tokio::time::Instant;
use wiremock::matchers::{path, path_regex};
use wiremock::{Mock, MockServer, ResponseTemplate};

use super::*;
use crate::format::reason::Reason;
use crate::format::vast::{AdBreak, AdData, AdSource};
use crate::platform::fetch::{Client, Guard};
use crate::tracking::Beacons;

/// A deadline that only a broken test reaches.
pub fn soon() -> Instant {
    Instant::now() + Duration::from_secs(60)
}

/// The paths and queries requested that start with `prefix`, in order of arrival.
pub async fn requested(server: &MockServer, prefix: &str) -> Vec<String> {
    let requests = server.received_requests().await.unwrap();
    let targets = requests.iter().map(|request| request.url[url::Position::BeforePath..].to_owned());
    targets.filter(|target| target.starts_with(prefix)).collect()
}

fn ad(kind: &str, id: &str, sequence: Option<u32>, attributes: &str, body: &str, linear: &str) -> String {
    let sequence = sequence.map(|n| format!("sequence='{n}'")).unwrap_or_default();
    format!(
        "<Ad id='{id}' {sequence}><{kind} {attributes}>{body}<Impression>HOST/i/{id}</Impression>\
         <Error>HOST/e/{id}?[ERRORCODE]</Error><Creatives><Creative><Linear>{linear}\
         <TrackingEvents><Tracking event='start'>HOST/s/{id}?[TIMESTAMP]</Tracking></TrackingEvents>\
         <VideoClicks><ClickThrough>HOST/c/{id}</ClickThrough></VideoClicks>\
         </Linear></Creative></Creatives></{kind}></Ad>"
    )
}

fn inline(id: &str, sequence: Option<u32>) -> String {
    ad(
        "InLine",
        id,
        sequence,
        "",
        "",
        "<MediaFiles><MediaFile type='video/mp4'>ad.mp4</MediaFile></MediaFiles>",
    )
}

fn wrapper(id: &str, sequence: Option<u32>, attributes: &str, to: &str) -> String {
    ad("Wrapper", id, sequence, attributes, &format!("<VASTAdTagURI>{to}</VASTAdTagURI>"), "")
}

fn ids(ads: &[Ad]) -> Vec<&str> {
    ads.iter().map(|ad| ad.id.as_deref().unwrap()).collect()
}

struct AdServer {
    server: MockServer,
    context: Context,
}

impl AdServer {
    async fn start() -> Self {
        let server = MockServer::start().await;
        Mock::given(path_regex("^/e/")).respond_with(ResponseTemplate::new(200)).mount(&server).await;
        Self { server, context: Context::default() }
    }

    async fn respond(&self, at: &str, response: ResponseTemplate) {
        Mock::given(path(at)).respond_with(response).mount(&self.server).await;
    }

    fn document(&self, ads: &[String]) -> String {
        format!("<VAST version='4.2'>{}</VAST>", ads.concat()).replace("HOST", &self.server.uri())
    }

    async fn vast(&self, at: &str, ads: &[String]) {
        self.respond(at, ResponseTemplate::new(200).set_body_string(self.document(ads))).await;
    }

    async fn resolve(&self, source: AdSource, deadline: Instant) -> Reply {
        let client = Client::new().unwrap();
        let beacons = Beacons::new(client.clone(), |_, _| ());
        let (resolver, context) = (Resolver::new(client, beacons.error_sink()), self.context.clone());
        let mut guard = Guard::default();
        guard.allow_url(&self.server.uri().parse().unwrap());
        let task = tokio::spawn(async move { resolver.resolve(&source, &context, &guard, deadline).await });
        let reply = task.await.unwrap();
        beacons.drain(soon()).await;
        reply
    }

    async fn answer(&self, data: AdData, deadline: Instant) -> Answer {
        let Reply::Ads(answer) = self.resolve(data.into(), deadline).await else { panic!("a schedule") };
        answer
    }

    async fn ask(&self, target: &str) -> Answer {
        self.answer(AdData::Url(self.server.uri() + target), soon()).await
    }

    async fn errors(&self) -> Vec<String> {
        let mut errors = requested(&self.server, "/e/").await;
        errors.sort();
        errors
    }
}

#[tokio::test]
async fn a_wrapper_adds_its_urls_to_each_ad_of_the_pod() {
    let ads = AdServer::start().await;
    ads.vast("/top", &[wrapper("w", None, "allowMultipleAds='1'", "HOST/in/pod")]).await;
    ads.vast("/in/pod", &[inline("spare", None), inline("b", Some(2)), inline("a", Some(1))]).await;
    let answer = ads.ask("/top").await;
    assert_eq!((ids(&answer.ads), ids(&answer.spares)), (vec!["a", "b"], vec!["spare"]));

    let (b, host) = (&answer.ads[1], ads.server.uri());
    let tracking: Vec<_> =
        b.tracking.iter().map(|t| format!("{} {}", t.event, t.url.edit(&host, ""))).collect();
    assert_eq!(
        tracking,
        ["impression /i/w", "impression /i/b", "start /s/w?[TIMESTAMP]", "start /s/b?[TIMESTAMP]"]
    );
    assert_eq!(b.errors.len(), 2);
    assert_eq!(b.click_through, Some(format!("{host}/c/b")));
    assert_eq!(b.source.as_ref().unwrap().as_str(), format!("{host}/in/ad.mp4"));
    assert_eq!(&serde_json::from_value::<Ad>(serde_json::to_value(b).unwrap()).unwrap(), b);
    assert_eq!(serde_json::to_string(&Ad::default()).unwrap(), "{}");
}

#[tokio::test]
async fn requests_speak_for_the_device() {
    let mut ads = AdServer::start().await;
    let device = &mut ads.context.device;
    (device.ip, device.user_agent) = (Some([192, 0, 2, 7].into()), Some("TV/1".into()));
    device.referer = Some("a\r\nx-extra: 1".into());
    ads.context.set("player_params.zip", "a&b");
    ads.vast("/top", &["<Error>HOST/e/root?[ERRORCODE]</Error>".into()]).await;
    assert_eq!(ads.ask("/top?z=[player_params.zip]&ua=[DEVICEUA]").await.skips[0].reason, Reason::NoAd);
    assert_eq!(requested(&ads.server, "/").await, ["/top?z=a%26b&ua=TV%2F1", "/e/root?303"]);
    for request in ads.server.received_requests().await.unwrap() {
        assert_eq!(request.headers["x-device-ip"], "192.0.2.7");
        assert_eq!(request.headers["x-device-user-agent"], "TV/1");
        assert!(!request.headers.contains_key("x-extra"));
    }
}

#[tokio::test]
async fn each_failure_costs_one_ad_and_fires_its_code() {
    let (ads, private) = (AdServer::start().await, MockServer::start().await);
    ads.respond("/broken", ResponseTemplate::new(200).set_body_string("<VAST><Ad>")).await;
    ads.respond("/huge", ResponseTemplate::new(200).set_body_bytes(vec![b' '; (2 << 20) + 1])).await;
    ads.respond("/empty", ResponseTemplate::new(204)).await;
    ads.vast("/loop", &[wrapper("again", None, "", "/loop?[CACHEBUSTING]")]).await;
    let mut pod = ["broken", "huge", "empty", "missing"].map(|name| wrapper(name, None, "", name)).to_vec();
    pod.extend([
        wrapper("loop", None, "", "/loop?[CACHEBUSTING]"),
        wrapper("private", None, "", &private.uri()),
        ad("InLine", "vpaid", None, "", "", ""),
        ad("InLine", "banner", None, "", "", "").edit("Linear", "NonLinearAds"),
        inline("good", None),
    ]);
    ads.vast("/top", &pod).await;
    let answer = ads.ask("/top").await;
    assert_eq!((ids(&answer.ads), answer.skips.len()), (vec!["good"], 8));
    let expected =
        "again?302 banner?201 broken?100 empty?303 huge?100 loop?302 missing?300 private?300 vpaid?403";
    assert_eq!(ads.errors().await.join(" ").replace("/e/", ""), expected);
    assert!(requested(&private, "/").await.is_empty());
}

#[tokio::test]
async fn seven_wrappers_are_followed_and_eight_are_not() {
    let ads = AdServer::start().await;
    for depth in 1..=8 {
        ads.vast(&format!("/{depth}"), &[wrapper("w", None, "", &format!("/{}", depth - 1))]).await;
    }
    ads.vast("/0", &[inline("a", None)]).await;
    assert_eq!(ads.ask("/7").await.ads[0].errors.len(), 8);
    assert_eq!(ads.ask("/8").await.skips[0].reason, Reason::WrapperLimit);
    assert_eq!(ads.errors().await, ["/e/w?302"; 8]);
}

#[tokio::test]
async fn fan_out_is_bounded() {
    let ads = AdServer::start().await;
    for depth in 0..4 {
        let next = wrapper("w", None, "allowMultipleAds='true'", &format!("/v/{}", depth + 1));
        ads.vast(&format!("/v/{depth}"), &vec![next.edit("Error", "Unused"); 40]).await;
    }
    let skips = ads.ask("/v/0").await.skips;
    assert_eq!(skips.len(), 257);
    // 64 documents of 40 wrappers each, of which 63 were followed.
    assert_eq!(skips[256].detail, format!("{} more did not play, and are not listed", 64 * 40 - 63 - 256));
    assert_eq!(requested(&ads.server, "/v/").await.len(), 64);
}

#[tokio::test]
async fn what_resolved_by_the_deadline_is_kept() {
    let ads = AdServer::start().await;
    ads.respond("/slow", ResponseTemplate::new(200).set_delay(Duration::from_secs(600))).await;
    let pushed = ads.document(&[wrapper("w", Some(1), "", "HOST/slow"), inline("b", Some(2))]);
    let pushed = pushed.edit("ad.mp4", "//media.test/ad.mp4");
    let answer = ads.answer(AdData::Document(pushed), Instant::now() + Duration::from_millis(100)).await;
    assert_eq!((ids(&answer.ads), answer.skips[0].reason), (vec!["b"], Reason::AdServerTimeout));
    assert_eq!(ads.errors().await, ["/e/w?301"]);
}

#[tokio::test]
async fn wrapper_attributes_are_obeyed() {
    let ads = AdServer::start().await;
    ads.vast("/none", &[]).await;
    ads.vast("/many", &[inline("pod", Some(1)), inline("first", None), inline("second", None)]).await;
    ads.vast("/wrapped", &[wrapper("inner", None, "", "/many"), inline("direct", None)]).await;
    ads.vast("/waterfall", &[wrapper("dry", None, "fallbackOnNoAd='true'", "/none"), inline("next", None)])
        .await;
    for (index, (attributes, to, expected)) in [
        ("", "/many", &["first", "last"][..]),
        ("", "/wrapped", &["first", "last"]),
        ("followAdditionalWrappers='false'", "/wrapped", &["direct", "last"]),
        ("", "/waterfall", &["next", "last"]),
        ("fallbackOnNoAd='true'", "/none", &["spare", "last"]),
        ("fallbackOnNoAd='false'", "/none", &["last"]),
    ]
    .into_iter()
    .enumerate()
    {
        let top = format!("/top{index}");
        ads.vast(
            &top,
            &[wrapper("w", Some(1), attributes, to), inline("last", Some(2)), inline("spare", None)],
        )
        .await;
        assert_eq!(ids(&ads.ask(&top).await.ads), expected, "{attributes} {to}");
    }
}

#[tokio::test]
async fn a_schedule_gives_sources_to_resolve() {
    let ads = AdServer::start().await;
    ads.vast("/one", &[inline("a", None), inline("b", None)]).await;
    let source = format!(
        "<AdSource allowMultipleAds='false'><AdTagURI>{}/one</AdTagURI></AdSource>",
        ads.server.uri()
    );
    let vmap = format!(
        "<VMAP><AdBreak timeOffset='start' breakType='display'>{source}</AdBreak>\
         <AdBreak timeOffset='end' breakType='linear'>{source}</AdBreak></VMAP>"
    );
    let Reply::Schedule(breaks) = ads.resolve(AdData::Document(vmap).into(), soon()).await else { panic!() };
    let [_, AdBreak { source: Some(source), .. }] = &breaks[..] else { panic!("{breaks:?}") };
    let Reply::Ads(answer) = ads.resolve(source.clone(), soon()).await else { panic!() };
    assert_eq!(ids(&answer.ads), ["a"]);
}

/// The ad as a step of a waterfall.
fn step(ad: String, index: u32) -> String {
    let extension =
        format!("<Extensions><Extension type='waterfall' fallback_index='{index}'/></Extensions>");
    ad.edit_first("<Impression>", &format!("{extension}<Impression>"), 1)
}

/// Each ad's id, and after a `>` those of its fallbacks.
fn chains(ads: &[Ad]) -> String {
    let chain = |ad: &Ad| match &ad.fallback[..] {
        [] => ad.id.clone().unwrap(),
        fallback => format!("{}>{}", ad.id.as_ref().unwrap(), chains(fallback)),
    };
    ads.iter().map(chain).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_waterfall_is_one_slot() {
    let ads = AdServer::start().await;
    ads.vast("/none", &[]).await;
    let dry = |sequence, index| step(wrapper("dry", sequence, "", "/none"), index);
    let own = |id, sequence, index| step(inline(id, sequence), index);
    let alone = [own("c", None, 2), dry(None, 0), own("b", None, 1)];
    ads.vast("/alone", &alone).await;
    for (index, (document, expected, spares)) in [
        (alone.to_vec(), "b>c", ""),
        (vec![wrapper("w", Some(1), "", "/alone"), inline("z", Some(2))], "b>c z", ""),
        (vec![own("a", None, 0), own("b", None, 1), own("y", None, 0), own("z", None, 1)], "a>b y>z", ""),
        (
            vec![dry(Some(1), 0), own("y", Some(2), 0), own("b", Some(1), 1), own("z", Some(2), 1)],
            "b y>z",
            "",
        ),
        (vec![dry(Some(1), 0), own("z", Some(2), 0), own("c", None, 2), own("b", None, 1)], "b z", "c"),
    ]
    .into_iter()
    .enumerate()
    {
        ads.vast(&format!("/top{index}"), &document).await;
        let answer = ads.ask(&format!("/top{index}")).await;
        assert_eq!([chains(&answer.ads), chains(&answer.spares)], [expected, spares], "case {index}");
    }
}

#[tokio::test]
async fn a_silent_buyer_leaves_the_next_its_turn() {
    let ads = AdServer::start().await;
    ads.respond("/slow", ResponseTemplate::new(200).set_delay(Duration::from_secs(600))).await;
    let document = ads.document(&[step(wrapper("w", None, "", "HOST/slow"), 0), step(inline("b", None), 1)]);
    let document = document.edit("ad.mp4", "//media.test/ad.mp4");
    let answer = ads.answer(AdData::Document(document), Instant::now() + Duration::from_millis(100)).await;
    assert_eq!((ids(&answer.ads), answer.skips[0].reason), (vec!["b"], Reason::AdServerTimeout));
}

#[tokio::test]
async fn every_ad_past_a_cap_is_a_skip() {
    let ads = AdServer::start().await;
    let pod =
        |name: &str, count| (0..count).map(|n| inline(&format!("{name}{n}"), Some(n))).collect::<Vec<_>>();
    ads.vast("/forty", &pod("a", 40)).await;
    let all_of = |sequence| wrapper("w", Some(sequence), "allowMultipleAds='1'", "/forty");
    for (index, (document, offered, kept)) in [
        (pod("a", 40), 40, 40),
        (pod("a", 100), 100, 64),
        (vec![all_of(1), all_of(2)], 80, 64),
        (vec![wrapper("one", None, "", "/forty")], 40, 1),
        ((0..40).map(|n| step(inline(&format!("s{n}"), None), n)).collect(), 40, 9),
    ]
    .into_iter()
    .enumerate()
    {
        ads.vast(&format!("/top{index}"), &document).await;
        let answer = ads.ask(&format!("/top{index}")).await;
        assert_eq!(chains(&answer.ads).split([' ', '>']).count(), kept, "case {index}");
        assert_eq!(answer.skips.len(), offered - kept, "case {index}");
        assert!(answer.skips.iter().all(|skip| skip.reason == Reason::TooManyAds && skip.ad.is_some()));
    }
}
