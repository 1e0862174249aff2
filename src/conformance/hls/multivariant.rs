//! The multivariant playlist.

use std::collections::HashSet;

use super::WHOLE;
use crate::conformance::report::Quoted;
use crate::conformance::{Report, Rule};
use crate::format::hls::read::{Attributes, Multivariant};

const GROUP_TYPES: [&str; 4] = ["AUDIO", "VIDEO", "SUBTITLES", "CLOSED-CAPTIONS"];
const VIDEO_CODECS: [&str; 9] = ["avc", "hvc", "hev", "dvh", "dva", "dav", "av01", "vp0", "vvc"];
const TEXT_CODECS: [&str; 2] = ["stpp", "wvtt"];

/// A `TYPE` and a `GROUP-ID`.
type Group<'a> = (&'a str, &'a str);

pub(super) fn check(playlist: &Multivariant, report: &mut Report) {
    if playlist.variants.is_empty() {
        report.error(Rule::HlsVariant, WHOLE, "It has no variants.");
    }
    let groups = renditions(&playlist.renditions, report);
    for (index, attributes) in playlist.variants.iter().enumerate() {
        let place = format!("variant {}", index + 1);
        variant(attributes, &place, &groups, report);
        let advised = [("AVERAGE-BANDWIDTH", true), ("FRAME-RATE", has_video(attributes))];
        for (name, _) in advised.into_iter().filter(|&(name, applies)| applies && !attributes.has(name)) {
            report.warning(Rule::HlsVariant, &place, format!("It has no {name}, which Apple requires."));
        }
    }
    for (index, attributes) in playlist.i_frame_variants.iter().enumerate() {
        variant(attributes, &format!("I-frame variant {}", index + 1), &groups, report);
    }
    if playlist
        .session_keys
        .iter()
        .any(|key| key.get("METHOD").is_none_or(|is| is == "NONE") || !key.has("URI"))
    {
        report.error(Rule::HlsKey, WHOLE, "An EXT-X-SESSION-KEY needs a URI, and a METHOD other than NONE.");
    }
}

fn renditions<'a>(renditions: &'a [Attributes], report: &mut Report) -> HashSet<Group<'a>> {
    let (mut names, mut defaults) = (HashSet::new(), HashSet::new());
    for (index, rendition) in renditions.iter().enumerate() {
        let place = format!("rendition {}", index + 1);
        let mut fault = |message: &str| report.error(Rule::HlsRendition, &place, message);
        let [Some(kind), Some(id), Some(name)] = ["TYPE", "GROUP-ID", "NAME"].map(|name| rendition.get(name))
        else {
            fault("It needs a TYPE, a GROUP-ID and a NAME.");
            continue;
        };
        let is_default = rendition.get("DEFAULT") == Some("YES");
        if !names.insert(((kind, id), name)) {
            fault("Another rendition of its group has its NAME.");
        }
        if is_default && !defaults.insert((kind, id)) {
            fault("Its group has a default already.");
        }
        if is_default && rendition.get("AUTOSELECT") == Some("NO") {
            fault("It is the default, so AUTOSELECT cannot be NO.");
        }
        match kind {
            "SUBTITLES" if !rendition.has("URI") => fault("Subtitles need a URI."),
            "CLOSED-CAPTIONS" if rendition.has("URI") || !rendition.has("INSTREAM-ID") => {
                fault("Closed captions have an INSTREAM-ID, and no URI.");
            }
            _ if !GROUP_TYPES.contains(&kind) => fault("Its TYPE is unknown."),
            _ => {}
        }
        if matches!(kind, "AUDIO" | "SUBTITLES") && !rendition.has("LANGUAGE") {
            report.warning(Rule::HlsRendition, &place, "It has no LANGUAGE, which Apple requires.");
        }
    }
    names.into_iter().map(|(group, _)| group).collect()
}

fn variant(variant: &Attributes, place: &str, groups: &HashSet<Group>, report: &mut Report) {
    let mut fault = |message: String| report.error(Rule::HlsVariant, place, message);
    let needed = [("URI", true), ("BANDWIDTH", true), ("CODECS", true), ("RESOLUTION", has_video(variant))];
    for (name, _) in needed.into_iter().filter(|&(name, applies)| applies && !variant.has(name)) {
        fault(format!("It has no {name}."));
    }
    let [peak, average] =
        ["BANDWIDTH", "AVERAGE-BANDWIDTH"].map(|name| variant.get(name).map(str::parse::<u64>));
    match (peak, average) {
        (Some(Err(_)), _) | (_, Some(Err(_))) => fault("A bandwidth is not a whole number.".into()),
        (Some(Ok(peak)), Some(Ok(average))) if average > peak => {
            fault("Its AVERAGE-BANDWIDTH is above its peak.".into());
        }
        _ => {}
    }
    let is_audio = |codec: &str| !is_one_of(codec, &VIDEO_CODECS) && !is_one_of(codec, &TEXT_CODECS);
    if variant.has("AUDIO") && variant.has("CODECS") && !codecs(variant).any(is_audio) {
        fault("It has an audio group, and its CODECS name no audio format.".into());
    }
    for kind in GROUP_TYPES {
        let named = variant.get(kind).filter(|id| (kind, *id) != ("CLOSED-CAPTIONS", "NONE"));
        if let Some(id) = named.filter(|id| !groups.contains(&(kind, id))) {
            fault(format!("No rendition is in its {kind} group, {}.", Quoted(id)));
        }
    }
}

fn codecs(variant: &Attributes) -> impl Iterator<Item = &str> {
    variant.get("CODECS").unwrap_or_default().split(',').map(str::trim)
}

fn has_video(variant: &Attributes) -> bool {
    codecs(variant).any(|codec| is_one_of(codec, &VIDEO_CODECS))
}

fn is_one_of(codec: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| codec.starts_with(prefix))
}
