//! The content's InitializationSets: what a player sets its decoders up for, once (IOP 6.5.3).

use super::language::Tag;
use crate::format::mpd::{ContentType, Mpd, Rung, SetLayout, codec_family};
use crate::format::xml::{self, Element};

/// The most that a player is told it will meet in one kind of Adaptation Set.
pub struct InitializationSet {
    pub id: String,
    /// Every Period has a set that keeps to it.
    pub in_all_periods: bool,
    content_type: Option<String>,
    lang: Option<String>,
    limits: Rung,
}

impl InitializationSet {
    pub fn parse(text: &str) -> Option<Self> {
        let mut element = xml::parse(text.as_bytes()).ok()?;
        for (most, name) in [("maxWidth", "width"), ("maxHeight", "height"), ("maxFrameRate", "frameRate")] {
            if let Some(value) = element.remove(most) {
                element.set(name, value);
            }
        }
        let stated = |name| element.get(name).map(|value| value.trim().to_owned());
        let by_mime_type = || Some(element.get("mimeType")?.split('/').next()?.to_owned());
        Some(Self {
            id: stated("id")?,
            in_all_periods: !matches!(element.get("inAllPeriods"), Some("false" | "0")),
            content_type: stated("contentType").or_else(by_mime_type),
            lang: stated("lang"),
            limits: rung_of(&element)?,
        })
    }

    /// Whether that set of the content keeps to it, and so its stand-in should.
    pub fn covers(&self, content: &SetLayout) -> bool {
        self.is_for(content.content_type)
            && (self.lang.is_none() || Tag::of(self.lang.as_deref()) == Tag::of(content.lang.as_deref()))
            && content.rungs.iter().all(|rung| self.allows(rung))
    }

    fn is_for(&self, content_type: ContentType) -> bool {
        self.content_type.as_deref().is_none_or(|own| own == content_type.name())
    }

    /// What either leaves unsaid is no obstacle.
    pub fn allows(&self, rung: &Rung) -> bool {
        let limits = &self.limits;
        let within = |value: Option<u32>, limit: Option<u32>| {
            value.zip(limit).is_none_or(|(value, limit)| value <= limit)
        };
        let slow_enough = rung.frame_rate.zip(limits.frame_rate).is_none_or(|(rate, limit)| {
            u64::from(rate.0) * u64::from(limit.1) <= u64::from(limit.0) * u64::from(rate.1)
        });
        within(rung.width, limits.width)
            && within(rung.height, limits.height)
            && within(rung.sampling_rate, limits.sampling_rate)
            && within(rung.channels, limits.channels)
            && slow_enough
            && decodes(&limits.codecs, &rung.codecs)
    }
}

/// An InitializationSet has the attributes and descriptors of an Adaptation Set, and is read as one.
fn rung_of(element: &Element) -> Option<Rung> {
    let mut set = Element { name: "AdaptationSet".into(), ..element.clone() };
    set.push(Element::new("Representation"));
    let mpd =
        Mpd::parse(format!("<MPD><Period>{set}</Period></MPD>").as_bytes(), &"about:blank".parse().ok()?)
            .ok()?;
    let set = mpd.periods.first()?.sets.first()?;
    Some(Rung::of(set, set.representations.first()?))
}

/// Whether a decoder for `limit` also decodes `codecs`.
fn decodes(limit: &str, codecs: &str) -> bool {
    if limit.is_empty() || codecs.is_empty() {
        return true;
    }
    let demands = demands(codecs).zip(demands(limit));
    codec_family(limit) == codec_family(codecs)
        && demands.is_none_or(|(own, most)| own.iter().zip(most).all(|(&own, most)| own <= most))
}

/// The profile, tier and level of an RFC 6381 string. A decoder for one takes those below it.
fn demands(codecs: &str) -> Option<[u32; 3]> {
    let lower = codecs.to_ascii_lowercase();
    let parts: Vec<&str> = lower.split('.').collect();
    let hex = |text: &str| u32::from_str_radix(text, 16).ok();
    match parts[..] {
        ["avc1" | "avc3", digits] => Some([hex(digits.get(..2)?)?, 0, hex(digits.get(4..)?)?]),
        ["hvc1" | "hev1", profile, _, level, ..] => {
            Some([profile.parse().ok()?, level.starts_with('h').into(), level.get(1..)?.parse().ok()?])
        }
        ["vp09", profile, level, ..] => Some([profile.parse().ok()?, 0, level.parse().ok()?]),
        ["av01", profile, level, ..] => {
            Some([profile.parse().ok()?, level.ends_with('h').into(), level.get(..2)?.parse().ok()?])
        }
        ["mp4a", "40", object_type] => Some([object_type.parse().ok()?, 0, 0]),
        _ => None,
    }
}
