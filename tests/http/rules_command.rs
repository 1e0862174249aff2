//! `dashsplice rules check` and `dashsplice rules explain`.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

/// Whether it succeeded, and all that it printed.
fn rules(arguments: &[&str]) -> (bool, String) {
    let output =
        command().current_dir(env!("CARGO_MANIFEST_DIR")).arg("rules").args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn check(rest: &str) -> (bool, String) {
    let folder = tempfile::TempDir::new().unwrap();
    let text = format!("origin.url = 'https://cdn.example/'\n{rest}");
    std::fs::write(folder.path().join("tv.toml"), text).unwrap();
    rules(&["check", folder.path().to_str().unwrap()])
}

#[test]
fn the_examples_pass_with_no_warning() {
    let (is_valid, printed) = rules(&["check", "rules"]);
    assert!(is_valid && printed.lines().all(|line| line.ends_with(": ok")), "{printed}");
}

#[test]
fn a_likely_slip_is_a_warning() {
    for (rest, warning) in [
        ("ads.vast = 'https://a.example/?d=[session.avail_duration_sec]'", "[session.avail_duration_secs]?"),
        ("ads.vast = 'https://a.example/?z=[player_param.zip]'", "[player_params.zip]?"),
        ("ads.vast = 'https://a.example/?t=[viewer.tier]'", "there is no [viewer.facts]"),
        (
            "[[rule]]\npath = 'a/*'\n[[rule]]\npath = 'a/b'",
            r#""rule 2" can never match: "rule 1" comes before"#,
        ),
        ("[[rule]]\ncue.duration = { min = 30, max = '10s' }", "an empty list or range"),
        ("[[rule]]\ncue.type = 0x10", "not in breaks.segmentation_types"),
        ("[[rule]]\nasset.genre = 'kids'", "no breaks.catalogue"),
        ("[[blackout]]\npath = []", r#""blackout 1" has an empty list"#),
    ] {
        let (is_valid, printed) = check(rest);
        assert!(is_valid && printed.contains(warning), "{printed}");
    }
    assert_eq!(check("ads.vast = 'https://a.example/?ids[0]=[CACHEBUSTING]&x=[THEIRS]'").1, "tv: ok\n");
}

#[test]
fn a_rule_that_cannot_work_is_an_error() {
    for (rest, error) in [
        ("viewer.facts.tier.parameter = 't'\n[[rule]]\nviewer.teir = 1", "did you mean tier?"),
        ("viewer.facts.tier.claim = 'tier'", "a claim needs [viewer.pass]"),
        ("[[rule]]\ncue.tier = 1\noutput.guided = true", "a rule with a cue cannot set them"),
        ("[[rule]]\nads.vsat = 1", "unknown field `vsat`"),
    ] {
        let (is_valid, printed) = check(rest);
        assert!(!is_valid && printed.contains("tv.toml:") && printed.contains(error), "{printed}");
    }
}

#[test]
fn explain_says_what_a_viewer_cue_or_title_would_meet() {
    let [short, long] = [8, 30].map(|length| BASE64_STANDARD.encode(Cue::Out(0, length).section()));
    for (question, answer) in [
        ("sport.toml --viewer tier=premium --viewer device=tv", "rule: \"subscribers\"\naction: content\n"),
        ("sport.toml --viewer device=TV", "action: fill\nad server: https://ads.example/ctv"),
        ("catalogue.toml --asset genre=kids", "rule: \"children\""),
        ("catalogue.toml --asset genre=kids --path trailers/1.mpd", "rule: \"trailers\""),
        (&format!("distributor.toml --cue {short}"), "rule: \"too short to sell\"\naction: content"),
        (&format!("distributor.toml --cue {long}"), "rule: none"),
        ("sport.toml --viewer teir=premium", "did you mean tier?"),
    ] {
        let line = format!("explain rules/{question}");
        let (_, printed) = rules(&line.split(' ').collect::<Vec<_>>());
        assert!(printed.contains(answer), "{question}: {printed}");
    }
}
