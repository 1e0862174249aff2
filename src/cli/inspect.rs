//! `dashsplice inspect`.

mod ads;

use serde_json::{Value, json};

use super::input::Reader;
use crate::Error;
use crate::format::mpd::{AdaptationSet, Addressing, Mpd, Period, Representation};
use crate::format::time::Time;
use crate::format::{vast, xml};
use crate::splice::Seam;
use crate::splice::breaks::{self, Cue, CueReader, CueRules, Lengths, Mode};

#[derive(clap::Args)]
pub struct Args {
    /// A path or a URL
    file: String,
    /// Write JSON
    #[arg(long)]
    json: bool,
    /// Also fetch CMAF headers and indexes, and show what kind each seam is
    #[arg(long)]
    media: bool,
}

pub async fn run(args: Args) -> Result<(), Error> {
    let reader = Reader::default();
    let document = reader.document(&args.file).await?;
    if !xml::parse(&document.bytes).map_err(|error| document.refuse(error))?.is("MPD") {
        let ads = vast::Document::parse(&document.bytes).map_err(|error| match error {
            vast::VastError::Root(name) => {
                document.refuse(format_args!("the root element is <{name:.60}>, not <MPD>, <VAST> or <VMAP>"))
            }
            error => document.refuse(error),
        })?;
        return if args.json { super::print(format_args!("{:#}", ads.to_json())) } else { super::print(ads) };
    }
    let mut mpd = document.mpd()?;
    if args.media {
        reader.media_facts(&document, &mpd).await.apply(&mut mpd);
    }
    let report = report(mpd, args.media);
    if args.json { super::print(format_args!("{report:#}")) } else { super::print(describe(&report)) }
}

fn report(mut mpd: Mpd, seams: bool) -> Value {
    let (found, mut warnings) =
        CueReader { types: &breaks::BREAK_TYPES, rules: CueRules::NONE, live: mpd.dynamic }.read(&mut mpd);
    let mut cues = Vec::new();
    Cue::merge(&mut cues, Cue::part(found).0, breaks::MAX_DURATION);
    let sets = || mpd.periods.iter().flat_map(|period| &period.sets);
    if cues.is_empty() && sets().any(AdaptationSet::carries_cues) {
        warnings.push(
            "SCTE-35 is announced in band and the MPD has no cue; the rule breaks.inband reads emsg boxes"
                .into(),
        );
    }
    let last_tick = |track: &Representation| track.segments.timeline.as_ref()?.first().map(|first| first.t.0);
    if mpd.representations().filter_map(last_tick).any(|t| t > 1 << 53) {
        warnings.push("media times are above 2^53, where JavaScript players round $Time$".into());
    }
    let signals = breaks::signals(
        &cues,
        Lengths { mpd: &mpd, mode: Mode::Auto, max_duration: breaks::MAX_DURATION },
        CueRules::NONE,
    );
    let breaks = signals.iter().map(|signal| {
        // An insertion point shows a length of zero only if its cue states that.
        let stated_zero = signal.cue().and_then(|cue| cue.duration).filter(|&length| length == Time::ZERO);
        json!({
            "start": signal.start.as_secs_f64(),
            "duration": signal.duration().or(stated_zero).map(Time::as_secs_f64),
            "cue": signal.cue().map(Cue::to_json),
        })
    });
    let periods = mpd.periods.iter().enumerate().map(|(index, period)| {
        let before = index.checked_sub(1).and_then(|index| mpd.periods.get(index)).filter(|_| seams);
        json!({
            "id": period.id.as_str(),
            "start": period.start.as_secs_f64(),
            "duration": period.length().map(Time::as_secs_f64),
            "imported_mpd": period.imported_mpd(),
            "alternatives": ads::alternatives(period, &mut warnings),
            "svta": ads::signaled_ads(period, &mut warnings),
            "adaptation_sets": period.sets.iter().map(|set| set_report(set, period, before)).collect::<Value>(),
        })
    });
    let periods: Value = periods.collect();
    let kind = if mpd.dynamic {
        "dynamic"
    } else if mpd.is_list() {
        "list"
    } else {
        "static"
    };
    json!({
        "type": kind,
        "periods": periods,
        "breaks": breaks.collect::<Value>(),
        "warnings": warnings,
    })
}

fn set_report(set: &AdaptationSet, period: &Period, before: Option<&Period>) -> Value {
    let first = set.representations.first();
    let addressing = first.map(|track| {
        match (track.segments.addressing, track.segments.duration, track.segments.uses_time()) {
            (Addressing::Template, None, true) => "$Time$ with a timeline",
            (Addressing::Template, None, false) => "$Number$ with a timeline",
            (Addressing::Template, Some(_), true) => "$Time$ with @duration",
            (Addressing::Template, Some(_), false) => "$Number$ with @duration",
            (Addressing::List, ..) => "SegmentList",
            (Addressing::Base, ..) => "SegmentBase",
            (Addressing::File, ..) => "one file",
        }
    });
    json!({
        "id": set.id.as_str(),
        "content_type": set.content_type.name(),
        "lang": set.element.get("lang"),
        "codecs": first.and_then(|track| set.common(track, "codecs")),
        "representations": set.representations.len(),
        "addressing": addressing,
        "seam": before.filter(|_| set.is_main()).map(|before| Seam::between(before, period, set).name()),
    })
}

fn describe(report: &Value) -> String {
    let list = |value: &'_ Value| value.as_array().cloned().unwrap_or_default();
    // A document's text must not reach the terminal as control codes.
    let text = |value: &Value| value.as_str().map(|text| text.replace(char::is_control, " "));
    let span = |value: &Value| match value["duration"].as_f64() {
        Some(duration) => format!("at {} s for {duration} s", value["start"].as_f64().unwrap_or_default()),
        None => format!("at {} s, of unknown length", value["start"].as_f64().unwrap_or_default()),
    };
    let mut lines = vec![format!("{} MPD", text(&report["type"]).unwrap_or_default())];
    for period in list(&report["periods"]) {
        lines.push(format!("Period {} {}", text(&period["id"]).unwrap_or_default(), span(&period)));
        lines.extend(text(&period["imported_mpd"]).map(|url| format!("  Imported MPD: {url}")));
        for event in list(&period["alternatives"]) {
            let [kind, uri] = ["kind", "uri"].map(|key| text(&event[key]).unwrap_or_default());
            lines.push(format!("  Alternative MPD ({kind}) {}: {uri}", span(&event)));
        }
        for ad in list(&period["svta"]) {
            let facts = text(&ads::describe_ad(&ad).into()).unwrap_or_default();
            lines.push(format!("  SVTA ad {}: {facts}", span(&ad)));
        }
        for set in list(&period["adaptation_sets"]) {
            let facts = ["content_type", "lang", "codecs", "addressing"].map(|key| text(&set[key]));
            let seam = text(&set["seam"]).map(|seam| format!("seam: {seam}"));
            let count = Some(format!("{} Representation(s)", set["representations"]));
            let facts: Vec<String> = facts.into_iter().chain([count, seam]).flatten().collect();
            lines.push(format!(
                "  Adaptation Set {}: {}",
                text(&set["id"]).unwrap_or_default(),
                facts.join(", ")
            ));
        }
    }
    let breaks = list(&report["breaks"]);
    lines.extend(breaks.iter().map(|found| format!("Break {}", span(found))));
    let is_guided = list(&report["periods"]).iter().any(|period| !list(&period["alternatives"]).is_empty());
    if breaks.is_empty() && !is_guided {
        lines.push("No breaks".to_owned());
    }
    lines.extend(
        list(&report["warnings"]).iter().filter_map(text).map(|warning| format!("Warning: {warning}")),
    );
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(mpd: &str) -> String {
        let mpd = Mpd::parse(mpd.as_bytes(), &"https://origin.test/a.mpd".parse().unwrap()).unwrap();
        describe(&report(mpd, false))
    }

    #[test]
    fn alternative_events_are_listed_on_the_mpd_timeline() {
        let text = described(
            r#"<MPD><Period id="p" start="PT10S" duration="PT90S">
            <EventStream schemeIdUri="urn:mpeg:dash:event:alternativeMPD:replace:2025" timescale="1000">
              <Event presentationTime="58000" duration="8000"><ReplacePresentation uri="https://a.test/7.mpd"/></Event>
              <Event/></EventStream></Period></MPD>"#,
        );
        let expected = "static MPD
Period p at 10 s for 90 s
  Alternative MPD (replace) at 68 s for 8 s: https://a.test/7.mpd
Warning: an Alternative MPD event of Period p: Event: it has no ReplacePresentation";
        assert_eq!(text, expected);
    }

    #[test]
    fn a_stated_length_of_zero_is_not_an_unknown_one() {
        let text = described(
            r#"<MPD type="static" mediaPresentationDuration="PT90S"><Period id="p">
            <EventStream schemeIdUri="urn:com:adobe:dpi:simple:2015">
              <Event presentationTime="10" duration="0"/><Event presentationTime="20"/>
            </EventStream></Period></MPD>"#,
        );
        assert!(text.contains("at 10 s for 0 s") && text.contains("at 20 s, of unknown length"), "{text}");
    }

    #[test]
    fn a_list_shows_its_imports_and_their_svta_signalling() {
        let text = described(
            r#"<MPD type="list"><Period id="a" duration="PT4S"><ImportedMPD> https://a.test/a.mpd </ImportedMPD>
            <EventStream schemeIdUri="urn:svta:advertising-wg:ad-creative-signaling"><Event><![CDATA[
              {"version": 2, "type": "slot", "payload": [{"type": "linear", "start": 1, "duration": 3,
               "identifiers": [{"scheme": "urn:example:ad", "value": "a"}], "clickThrough": "https://shop.test/",
               "tracking": [{"type": "start", "urls": ["https://a.test/1", "https://a.test/2"]}]}]}
            ]]></Event></EventStream></Period></MPD>"#,
        );
        let expected = "list MPD
Period a at 0 s for 4 s
  Imported MPD: https://a.test/a.mpd
  SVTA ad at 1 s for 3 s: urn:example:ad a, 2 beacon(s), 0 verification(s), click-through https://shop.test/
No breaks";
        assert_eq!(text, expected);
    }
}
