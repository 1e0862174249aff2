//! A document described for `inspect`, as JSON and for people.

use std::fmt;

use serde_json::{Value, json};

use super::{Ad, AdBreak, AdData, Document, Linear, MediaFile, Tracking};
use crate::format::time::Time;

impl Document {
    pub fn to_json(&self) -> Value {
        match self {
            Self::Vast(vast) => json!({
                "kind": "vast",
                "version": vast.version,
                "ads": vast.ads.iter().map(ad_json).collect::<Value>(),
                "errors": vast.errors,
            }),
            Self::Vmap(vmap) => json!({
                "kind": "vmap",
                "version": vmap.version,
                "breaks": vmap.breaks.iter().map(break_json).collect::<Value>(),
            }),
        }
    }
}

fn ad_json(ad: &Ad) -> Value {
    let none = Linear::default();
    let linear = ad.linear().unwrap_or(&none);
    json!({
        "id": ad.id,
        "type": if ad.wrapper.is_some() { "wrapper" } else { "inline" },
        "sequence": ad.sequence,
        "system": ad.system,
        "title": ad.title,
        "ad_tag_uri": ad.wrapper.as_ref().map(|wrapper| &wrapper.ad_tag_uri),
        "creative_id": linear.creative_id,
        "universal_ad_id": linear.universal_ad_id,
        "duration": linear.duration.map(Time::as_secs_f64),
        "skip_offset": linear.skip_offset.map(|offset| offset.to_string()),
        "click_through": linear.click_through,
        "media_files": linear.media_files.iter().map(file_json).collect::<Value>(),
        "dash": linear.dash().map(|file| &file.url),
        "source": linear.source().map(|file| &file.url),
        "impressions": ad.impressions,
        "tracking": tracking_json(&linear.tracking),
        "errors": ad.errors,
        "verifications": ad.verifications,
    })
}

fn file_json(file: &MediaFile) -> Value {
    json!({
        "url": file.url,
        "type": file.mime_type,
        "mezzanine": file.mezzanine,
        "api_framework": file.api_framework,
        "width": file.width,
        "height": file.height,
        "bitrate": file.kilobits_per_second,
    })
}

fn tracking_json(tracking: &[Tracking]) -> Value {
    let one =
        |t: &Tracking| json!({"event": t.event, "offset": t.offset.map(|o| o.to_string()), "url": t.url});
    tracking.iter().map(one).collect()
}

fn break_json(ad_break: &AdBreak) -> Value {
    let (ad_tag_uri, embedded) = source_of(ad_break);
    json!({
        "id": ad_break.id,
        "time_offset": ad_break.time_offset.map(|offset| offset.to_string()),
        "repeat_after": ad_break.repeat_after.map(Time::as_secs_f64),
        "linear": ad_break.linear,
        "ad_tag_uri": ad_tag_uri,
        "ads": embedded.iter().map(ad_json).collect::<Value>(),
        "tracking": tracking_json(&ad_break.tracking),
    })
}

/// A break's ad tag, or the ads embedded in it.
fn source_of(ad_break: &AdBreak) -> (Option<&str>, Vec<Ad>) {
    match ad_break.source.as_ref().map(|source| &source.data) {
        Some(AdData::Url(url)) => (Some(url), Vec::new()),
        Some(AdData::Document(text)) => match Document::parse(text.as_bytes()) {
            Ok(Document::Vast(vast)) => (None, vast.ads),
            _ => (None, Vec::new()),
        },
        None => (None, Vec::new()),
    }
}

impl fmt::Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, version, count, noun, lines): (_, _, _, _, Vec<String>) = match self {
            Self::Vast(vast) => {
                ("VAST", &vast.version, vast.ads.len(), "ad", vast.ads.iter().flat_map(ad_lines).collect())
            }
            Self::Vmap(vmap) => {
                let lines = vmap.breaks.iter().flat_map(break_lines).collect();
                ("VMAP", &vmap.version, vmap.breaks.len(), "break", lines)
            }
        };
        let version = version.as_deref().unwrap_or("of no stated version");
        let heading = format!("{name} {version}, {count} {noun}{}", if count == 1 { "" } else { "s" });
        // An ad server's text must not drive the terminal.
        [heading]
            .iter()
            .chain(&lines)
            .try_for_each(|line| writeln!(f, "{}", line.replace(char::is_control, " ")))
    }
}

fn ad_lines(ad: &Ad) -> Vec<String> {
    let linear = ad.linear();
    let facts = [
        Some(format!("Ad {}", ad.id.as_deref().unwrap_or("with no id"))),
        ad.title.as_ref().map(|title| format!("\"{title}\"")),
        ad.sequence.map(|sequence| format!("number {sequence} in the pod")),
        linear.and_then(|linear| linear.duration).map(|duration| format!("{duration} s")),
    ];
    let media = match (&ad.wrapper, linear) {
        (Some(wrapper), _) => format!("wraps {}", wrapper.ad_tag_uri.as_deref().unwrap_or("no URL")),
        (None, None) => "cannot be used: it has no linear creative".to_owned(),
        (None, Some(linear)) => match (linear.dash(), linear.source()) {
            (Some(file), _) => format!("plays {}", file.url),
            (None, Some(file)) => format!("is transcoded from {}", file.url),
            (None, None) => "cannot be used: it has no DASH or progressive media file".to_owned(),
        },
    };
    let (impressions, errors) = (ad.impressions.len(), ad.errors.len());
    let tracking = linear.map_or(0, |linear| linear.tracking.len());
    vec![
        facts.into_iter().flatten().collect::<Vec<_>>().join(", "),
        format!("  {media}"),
        format!("  URLs: {impressions} impression, {tracking} tracking, {errors} error"),
    ]
}

fn break_lines(ad_break: &AdBreak) -> Vec<String> {
    let facts = [
        Some(format!("Break {}", ad_break.id.as_deref().unwrap_or("with no id"))),
        Some(ad_break.time_offset.map_or("with no valid timeOffset".to_owned(), |at| format!("at {at}"))),
        ad_break.repeat_after.map(|span| format!("again every {span} s")),
        (!ad_break.linear).then(|| "not linear".to_owned()),
    ];
    let (ad_tag_uri, embedded) = source_of(ad_break);
    let details =
        ad_tag_uri.map(|url| format!("asks {url}")).into_iter().chain(embedded.iter().flat_map(ad_lines));
    let heading = facts.into_iter().flatten().collect::<Vec<_>>().join(", ");
    [heading].into_iter().chain(details.map(|line| format!("  {line}"))).collect()
}
