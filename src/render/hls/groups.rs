//! The renditions that a player chooses between by language and purpose: `EXT-X-MEDIA`.

use std::fmt::Write;

use super::file::HlsFile;
use super::offered::{Links, Offered, plain};
use crate::format::xml::Element;
use crate::splice::Preference;
use crate::splice::hls::Kind;

const CEA_608: &str = "urn:scte:dash:cc:cea-608:2015";
const CEA_708: &str = "urn:scte:dash:cc:cea-708:2015";

pub(super) struct Group<'a> {
    pub id: String,
    pub members: Vec<&'a Offered<'a>>,
}

impl<'a> Group<'a> {
    /// One for each codec, channel count and bit rate. Each has every language (RFC 8216bis,
    /// 4.4.6.1.1), so one that comes in only some is taken from the nearest that has it.
    pub fn of_audio(offered: &'a [Offered<'a>]) -> Vec<Self> {
        let audio: Vec<_> = offered.iter().filter(|own| own.rendition.kind == Kind::Audio).collect();
        let format = |own: &Offered<'_>| (own.rendition.family(), own.rung.channels);
        let class = |own: &&'a Offered<'a>| {
            let alike =
                audio.iter().filter(|other| is_same_choice(own, other) && format(own) == format(other));
            (*own, format(own), alike.filter(|other| other.rung.bandwidth < own.rung.bandwidth).count())
        };
        let classed: Vec<_> = audio.iter().map(class).collect();
        let mut groups: Vec<Self> = Vec::new();
        for (_, (family, channels), tier) in &classed {
            let nearest = |choice: &&Offered<'_>| {
                let alike = classed.iter().filter(|(other, ..)| is_same_choice(choice, other));
                let best = alike.min_by_key(|(_, own, rank)| {
                    (own.0 != *family, own.1 != *channels, rank.abs_diff(*tier))
                });
                best.map(|(own, ..)| *own)
            };
            let members: Vec<_> = choices(&audio).iter().filter_map(nearest).collect();
            let ids =
                |members: &[&Offered<'_>]| members.iter().map(|own| own.rendition.id).collect::<Vec<_>>();
            if groups.iter().all(|known| ids(&known.members) != ids(&members)) {
                groups.push(Self { id: format!("audio-{}", groups.len() + 1), members });
            }
        }
        groups
    }

    /// Where subtitles come in both forms, every player reads WebVTT.
    pub fn of_subtitles(offered: &'a [Offered<'a>]) -> Option<Self> {
        let mut text: Vec<_> = offered.iter().filter(|own| own.rendition.kind.is_text()).collect();
        text.sort_by_key(|own| own.rendition.kind);
        (!text.is_empty()).then(|| Self { id: "subtitles".into(), members: choices(&text) })
    }

    /// The one that plays for a viewer who has not chosen.
    pub fn default_member(&self) -> Option<&'a Offered<'a>> {
        let rank = |own: &&&Offered<'_>| {
            let preference = Preference::of(&own.rendition.layout);
            (!preference.characteristics().is_empty(), !preference.is_main())
        };
        self.members.iter().min_by_key(rank).copied()
    }

    pub fn write(&self, links: &Links<'_>, out: &mut String) {
        let (mut names, mut selectable) = (Vec::new(), Vec::new());
        for own in &self.members {
            let (layout, is_audio) = (&own.rendition.layout, own.rendition.kind == Kind::Audio);
            let (preference, language) =
                (Preference::of(layout), plain(layout.lang.as_deref().unwrap_or("und")));
            let (kind, characteristics) =
                (if is_audio { "AUDIO" } else { "SUBTITLES" }, preference.characteristics());
            let label = own.set.element.child("Label").map(Element::text);
            let name = unused(
                &plain(label.as_deref().or(own.set.element.get("label")).unwrap_or(&language)),
                &mut names,
            );
            let _ = write!(
                out,
                "#EXT-X-MEDIA:TYPE={kind},GROUP-ID=\"{}\",NAME=\"{name}\",LANGUAGE=\"{language}\"",
                self.id
            );

            let is_default =
                is_audio && self.default_member().is_some_and(|default| std::ptr::eq(default, *own));
            // A player may choose by itself only what it can tell from the others.
            let is_described = !is_audio || preference.is_main() || !characteristics.is_empty();
            let traits = (language, characteristics.clone(), preference.is_forced());
            let is_selectable = is_default || (is_described && !selectable.contains(&traits));
            selectable.extend(is_selectable.then_some(traits));
            let _ = write!(out, ",DEFAULT={},AUTOSELECT={}", yes_no(is_default), yes_no(is_selectable));
            if preference.is_forced() && !is_audio {
                out.push_str(",FORCED=YES");
            }
            if !characteristics.is_empty() {
                let _ = write!(out, ",CHARACTERISTICS=\"{}\"", characteristics.join(","));
            }
            if is_audio {
                let _ = write!(out, ",CHANNELS=\"{}\"", channels(own));
            }
            let _ = writeln!(out, ",URI=\"{}\"", links.uri(&HlsFile::Media(own.rendition.id, links.asset)));
        }
    }
}

/// The first of each language, purpose and label.
fn choices<'a>(all: &[&'a Offered<'a>]) -> Vec<&'a Offered<'a>> {
    let is_first =
        |(index, own): &(usize, &&Offered<'_>)| !all[..*index].iter().any(|other| is_same_choice(own, other));
    all.iter().enumerate().filter(is_first).map(|(_, own)| *own).collect()
}

fn is_same_choice(a: &Offered<'_>, b: &Offered<'_>) -> bool {
    let (own, other) = (&a.rendition.layout, &b.rendition.layout);
    (&own.lang, &own.selectors, a.set.element.get("label"))
        == (&other.lang, &other.selectors, b.set.element.get("label"))
}

/// Dolby Atmos is told by its number of objects (RFC 8216bis, 4.4.6.1).
fn channels(own: &Offered<'_>) -> String {
    let is_objects =
        |e: &&Element| e.get("schemeIdUri").is_some_and(|id| id.ends_with("ExtensionComplexityIndex:2018"));
    let objects = own.set.descriptors("SupplementalProperty").find(is_objects);
    match objects.and_then(|e| e.get("value")?.trim().parse::<u32>().ok()) {
        Some(objects) => format!("{objects}/JOC"),
        None => own.rung.channels.unwrap_or(2).to_string(),
    }
}

/// The captions inside the video. Gives whether there are any.
pub(super) fn write_captions(video: &Offered<'_>, out: &mut String) -> bool {
    let (mut names, mut ids) = (Vec::new(), Vec::new());
    for (id, language) in video.set.descriptors("Accessibility").flat_map(caption_services) {
        if !ids.contains(&id) {
            let name = unused(&language, &mut names);
            let _ = write!(out, "#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID=\"captions\",NAME=\"{name}\"");
            let selects = yes_no(name == language);
            let _ = writeln!(
                out,
                ",LANGUAGE=\"{language}\",DEFAULT=NO,AUTOSELECT={selects},INSTREAM-ID=\"{id}\""
            );
            ids.push(id);
        }
    }
    !ids.is_empty()
}

/// Each channel's `INSTREAM-ID` and language, from `CC1=eng;CC3=spa`, `1=lang:eng` or `eng;spa` (SCTE 214-1, 7.2).
fn caption_services(descriptor: &Element) -> Vec<(String, String)> {
    let (prefix, most) = match descriptor.get("schemeIdUri").map(str::trim) {
        Some(CEA_608) => ("CC", 4),
        Some(CEA_708) => ("SERVICE", 63),
        _ => return Vec::new(),
    };
    let services: Vec<&str> = descriptor.get("value").unwrap_or_default().split(';').take(most).collect();
    let read = |(index, service): (usize, &&str)| {
        // Two languages with no channels are on the first channel of each field.
        let implied = if prefix == "CC" && services.len() == 2 { 1 + 2 * index } else { 1 + index };
        let (number, rest) = match service.split_once('=') {
            Some((channel, rest)) => (channel.trim().trim_start_matches("CC").parse().ok()?, rest),
            None => (implied, *service),
        };
        let stated = rest.split(',').next().unwrap_or_default().trim().trim_start_matches("lang:");
        let language = plain(if stated.is_empty() { "und" } else { stated });
        (1..=most).contains(&number).then(|| (format!("{prefix}{number}"), language))
    };
    services.iter().enumerate().filter_map(read).collect()
}

fn unused(stem: &str, names: &mut Vec<String>) -> String {
    let numbered = (2..).map(|copy| format!("{stem} {copy}"));
    let name = std::iter::once(stem.to_owned()).chain(numbered).find(|name| !names.contains(name));
    names.extend(name.clone());
    name.unwrap_or_default()
}

fn yes_no(is_so: bool) -> &'static str {
    if is_so { "YES" } else { "NO" }
}
