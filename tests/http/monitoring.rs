//! What the metrics, the console's API and the journal show.

use serde_json::{Value, json};

use crate::support::*;

/// The value of the series whose name and labels are exactly `series`.
fn metric(rig: &Rig, series: &str) -> f64 {
    let text = rig.proxy.get(&format!("{}/metrics", rig.proxy.admin)).text();
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

#[test]
fn the_metrics_and_the_chart_have_the_crates_version() {
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(metric(&Rig::new(&[]), &format!(r#"dashsplice_build_info{{version="{version}"}}"#)), 1.0);
    let chart = include_str!("../../helm/dashsplice/Chart.yaml");
    assert!(chart.contains(&format!("\nversion: {version}\nappVersion: {version}\n")), "{chart}");
}

#[test]
fn the_origin_in_use_is_shown() {
    let rig = Rig::new(&["origin.backups = ['{origin}/standby/']"]).film();
    let in_use = || metric(&rig, r#"dashsplice_origin_in_use{channel="tv"}"#);
    rig.mpd(FILM, "s");
    assert_eq!(in_use(), 0.0);
    assert_eq!(rig.read("/channels")["channels"][0]["on_backup"], false);

    rig.origin.serve("/tv/other.mpd", Reply::status(503));
    rig.origin.serve("/standby/other.mpd", clip("show", 40, &[]));
    until("the backup to serve", || rig.ask("other.mpd", "s").status == 200);
    let channel = &rig.read("/channels")["channels"][0];
    assert_eq!(each(&channel["streams"], "origin"), ["0", "1"]);
    assert_eq!(channel["on_backup"], true);
    assert_eq!(in_use(), 1.0);
}

#[test]
fn the_funnel_says_where_ads_were_lost() {
    let rig = Rig::new(&[VAST]).film();
    rig.offer(&["a", "long", "b"]);
    let (stays, leaves) = (rig.mpd(FILM, "stays"), rig.mpd(FILM, "leaves"));
    for (mpd, ad, segment) in
        [(&stays, 1, 0), (&stays, 1, 1), (&stays, 1, 1), (&stays, 2, 0), (&leaves, 1, 0)]
    {
        rig.proxy.get(&mpd.periods[ad].url(0, Some(segment))).expect(302);
    }
    rig.offer(&[]);
    rig.mpd(FILM, "unsold");
    let stage = |stage, count, lost| json!({ "stage": stage, "count": count, "lost": lost });
    let expected = [
        stage("asked", 3, json!([])),
        stage("offered", 6, json!([{ "reason": "no_ad", "count": 1 }])),
        stage("placed", 4, json!([{ "reason": "does_not_fit", "count": 2 }])),
        stage("started", 3, json!([])),
        stage("completed", 1, json!([])),
    ];
    assert_eq!(rig.read("/channels")["channels"][0]["funnel"], json!(expected));
    assert_eq!(metric(&rig, r#"dashsplice_funnel_total{channel="tv",stage="placed"}"#), 4.0);
    let too_long = r#"dashsplice_funnel_losses_total{channel="tv",before="placed",reason="does_not_fit"}"#;
    assert_eq!(metric(&rig, too_long), 2.0);
}

#[test]
fn the_journal_has_each_call_decision_and_beacon_and_nothing_private() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let vast = "ads.vast = '{ads}/vast?t=[TRANSACTIONID]&s=[session.id]&k=[player_params.key]'";
    let mut rig = Rig::with(&[vast], &[("DASHSPLICE_JOURNAL", file.path().to_str().unwrap())]).film();
    let nameless = documents::inline(&rig.ads.url, "x", &rig.ad_url("secret-path")).edit(r#" id="x""#, "");
    let telling = rig.ad("a").edit("a.start", "a.start&amp;ip=[DEVICEIP]&amp;s=[session.id]");
    rig.ads.serve("/vast", documents::pod([telling, nameless]));
    let mpd = rig.mpd(FILM, "secret-session&ads.key=secret-key&token=secret-token");
    rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302);
    rig.proxy.stop();

    let text = std::fs::read_to_string(file.path()).unwrap();
    assert!(!text.contains("secret") && !text.contains("127.0.0.1"), "{text}");
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let transaction = rig.ads.seen("/vast")[0].parameter("t");
    assert!(lines.iter().all(|line| line["transaction"] == transaction && line["channel"] == "tv"), "{text}");
    let of_kind =
        |kind: &str| -> Value { lines.iter().filter(|line| line["kind"] == kind).cloned().collect() };
    assert_eq!(each(&of_kind("ad_call"), "outcome"), ["ads"]);
    let decision = &of_kind("decision")[0];
    assert_eq!(each(&decision["ads"], "ad"), ["a"]);
    assert_eq!(decision["skipped"], json!([{ "ad": null, "reason": "media_unavailable" }]));
    let mut events = each(&of_kind("beacon"), "event");
    events.sort();
    assert_eq!(events, ["error", "firstQuartile", "impression", "start"]);
    assert_eq!(each(&of_kind("beacon"), "outcome"), ["sent"; 4]);
}
