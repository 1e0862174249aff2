//! What a viewer says by choosing a set: a language, a purpose and a dynamic range (IOP 7.4).

use std::collections::BTreeSet;

use super::language::{Distance, Tag};
use crate::format::mpd::{ContentType, DynamicRange, SetLayout};
use crate::format::xml;

/// What a track does that only those who chose it want.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Purpose {
    Description,
    Commentary,
    ClearSpeech,
    Karaoke,
    SignLanguage,
    /// Players show it to everyone who has subtitles off.
    ForcedSubtitles,
}

/// What a set offers, or what a viewer who chose it wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Preference {
    is_text: bool,
    language: Tag,
    purposes: BTreeSet<Purpose>,
    /// Subtitles that also tell of sounds.
    is_captions: bool,
    /// It has the Role `main`, or none.
    is_main: bool,
    dynamic_range: Option<DynamicRange>,
}

/// How badly a set serves a viewer. The first field matters most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mismatch {
    has_unwanted_purpose: bool,
    language: Distance,
    lacks_purpose: bool,
    has_other_hdr: bool,
    has_other_range: bool,
    has_other_captions: bool,
}

impl Preference {
    pub fn of(set: &SetLayout) -> Self {
        let is_text = set.content_type == ContentType::Text;
        let (mut purposes, mut is_captions, mut roles) = (BTreeSet::new(), false, Vec::new());
        for descriptor in set.selectors.iter().filter_map(|text| xml::parse(text.as_bytes()).ok()) {
            let is_tva =
                descriptor.get("schemeIdUri").is_some_and(|scheme| scheme.contains(":AudioPurposeCS:"));
            let value = descriptor.get("value").unwrap_or_default().trim().to_ascii_lowercase();
            // The Role scheme's values (ISO/IEC 23009-1, 5.8.5.5), and TV-Anytime's.
            purposes.extend(match (value.as_str(), is_tva) {
                _ if descriptor.name == "Viewpoint" => None,
                ("description", _) | ("1", true) => Some(Purpose::Description),
                ("commentary", _) | ("3" | "4", true) => Some(Purpose::Commentary),
                ("caption", _) | ("2", true) if is_text => {
                    is_captions = true;
                    None
                }
                ("enhanced-audio-intelligibility", _) | ("2", true) => Some(Purpose::ClearSpeech),
                ("karaoke", _) => Some(Purpose::Karaoke),
                ("sign", _) => Some(Purpose::SignLanguage),
                ("forced-subtitle" | "forced_subtitle", _) => Some(Purpose::ForcedSubtitles),
                _ => None,
            });
            if descriptor.name == "Role" {
                roles.push(value);
            }
        }
        Self {
            is_text,
            language: Tag::of(set.lang.as_deref()),
            purposes,
            is_captions,
            is_main: roles.is_empty() || roles.iter().any(|role| role == "main"),
            dynamic_range: set.dynamic_range,
        }
    }

    /// `None` if this viewer is better off without `offered`. Any sound is better than a stall.
    pub fn mismatch(&self, offered: &Self) -> Option<Mismatch> {
        let language = self.language.distance(&offered.language);
        if self.is_text && (language >= Distance::Neutral || self.purposes != offered.purposes) {
            return None;
        }
        let has_other_range = self.dynamic_range.is_some() && self.dynamic_range != offered.dynamic_range;
        Some(Mismatch {
            has_unwanted_purpose: !offered.purposes.is_subset(&self.purposes),
            language,
            lacks_purpose: !self.purposes.is_subset(&offered.purposes),
            has_other_hdr: has_other_range && offered.needs_hdr(),
            has_other_range,
            has_other_captions: self.is_captions != offered.is_captions,
        })
    }

    /// A screen that cannot show HDR passes over such a set, or shows it washed out.
    pub(super) fn can_show(&self, offered: &Self) -> bool {
        !self.is_for_every_screen() || !offered.needs_hdr()
    }

    pub(super) fn is_for_every_screen(&self) -> bool {
        self.dynamic_range.is_some() && !self.needs_hdr()
    }

    fn needs_hdr(&self) -> bool {
        matches!(self.dynamic_range, Some(DynamicRange::Pq | DynamicRange::Hlg))
    }

    pub fn is_main(&self) -> bool {
        self.is_main
    }

    pub fn is_forced(&self) -> bool {
        self.purposes.contains(&Purpose::ForcedSubtitles)
    }

    /// Its `CHARACTERISTICS` in HLS (RFC 8216bis, 4.4.6.1).
    pub fn characteristics(&self) -> Vec<&'static str> {
        let known = [
            (self.is_captions, "public.accessibility.transcribes-spoken-dialog"),
            (self.is_captions, "public.accessibility.describes-music-and-sound"),
            (self.purposes.contains(&Purpose::Description), "public.accessibility.describes-video"),
            (
                self.purposes.contains(&Purpose::ClearSpeech),
                "public.accessibility.enhances-speech-intelligibility",
            ),
        ];
        known.into_iter().filter_map(|(holds, name)| holds.then_some(name)).collect()
    }

    /// Whether a viewer who chose either would be content with the other.
    pub fn is_like(&self, other: &Self) -> bool {
        self.language == other.language && self.purposes == other.purposes
    }
}

impl Mismatch {
    /// The viewer gets a language that they did not choose.
    pub(super) fn is_foreign(self) -> bool {
        self.language == Distance::OtherLanguage
    }

    /// The viewer gets the language that they chose, and nothing that they did not.
    pub(super) fn is_native(self) -> bool {
        self.language < Distance::Neutral && !self.has_unwanted_purpose
    }
}
