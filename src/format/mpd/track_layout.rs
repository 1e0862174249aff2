//! What a Period offers a player, and so what an ad must offer to stand in for it.

use serde::{Deserialize, Serialize};

use super::{AdaptationSet, ContentType, Period, Representation};
use crate::format::time::{Time, Timescale};
use crate::format::xml::Element;

/// The descriptors by which a player chooses between sets (IOP 7.4), in the schema's order.
const SELECTORS: [&str; 4] = ["Label", "Accessibility", "Role", "Viewpoint"];
/// Further descriptors or Representations of a set tell nothing more of what an ad needs.
const MAX_SELECTORS: usize = 64;
const MAX_RUNGS: usize = 64;
/// A selector is copied into every ad and slate Period.
const MAX_SELECTOR_BYTES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TrackLayout {
    pub live: bool,
    /// Audio, video and text.
    pub sets: Vec<SetLayout>,
    pub segment_duration: Option<Time>,
    pub availability_time_offset: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SetLayout {
    pub id: String,
    pub content_type: ContentType,
    pub lang: Option<String>,
    /// Its [`SELECTORS`], as XML.
    pub selectors: Vec<String>,
    pub selection_priority: Option<String>,
    /// The schemes of its ContentProtection descriptors, in lower case.
    pub protection: Vec<String>,
    pub timescale: Timescale,
    pub rungs: Vec<Rung>,
    /// `None` if it is not video, or was stored by a release that did not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dynamic_range: Option<DynamicRange>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DynamicRange {
    Sdr,
    /// HDR10 and Dolby Vision.
    Pq,
    Hlg,
    /// HLG that is offered to every screen, since one that knows only SDR shows it well enough.
    CompatibleHlg,
}

impl DynamicRange {
    /// By the TransferCharacteristics of ITU-T H.273, table 3.
    fn of(set: &AdaptationSet, first: &Representation) -> Self {
        let states = |property: &str, transfer: &str| {
            set.element.all(property).chain(first.element.all(property)).any(|descriptor| {
                descriptor
                    .get("schemeIdUri")
                    .is_some_and(|scheme| scheme.ends_with(":TransferCharacteristics"))
                    && descriptor.get("value").map(str::trim) == Some(transfer)
            })
        };
        if states("EssentialProperty", "18") {
            Self::Hlg
        } else if states("SupplementalProperty", "18") {
            Self::CompatibleHlg
        } else if states("EssentialProperty", "16")
            || states("SupplementalProperty", "16")
            || codec_family(set.common(first, "codecs").unwrap_or_default()) == "dvh"
        {
            Self::Pq
        } else {
            Self::Sdr
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rung {
    pub codecs: String,
    pub bandwidth: u32,
    pub width: Option<u32>,
    pub height: Option<u32>,
    /// Frames, and the seconds that they last.
    pub frame_rate: Option<(u32, u32)>,
    /// The width of a pixel to its height, in lowest terms. `None` for square pixels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample_aspect_ratio: Option<(u32, u32)>,
    /// The greater of a pair, which for HE-AAC is the rate that is heard.
    pub sampling_rate: Option<u32>,
    pub channels: Option<u32>,
}

impl TrackLayout {
    pub fn of(period: &Period, live: bool) -> Self {
        let reference = period.reference();
        let wanted = |set: &&AdaptationSet| set.is_main() || set.content_type == ContentType::Text;
        Self {
            live,
            sets: period.sets.iter().filter(wanted).filter_map(SetLayout::of).collect(),
            segment_duration: reference.and_then(|track| track.segments.usual_duration()),
            availability_time_offset: reference
                .map(|track| track.availability_time_offset)
                .unwrap_or_default(),
        }
    }
}

impl SetLayout {
    /// `None` for a set that cannot play by itself, such as an enhancement layer.
    pub fn of(set: &AdaptationSet) -> Option<Self> {
        let alone = |track: &&Representation| {
            track.element.get("dependencyId").is_none() && track.is_offered_at(Time::MAX - Time::EPSILON)
        };
        let first = set.representations.iter().find(alone)?;
        // Captions inside the content's video are not inside an ad's.
        let travels = |e: &&Element| set.content_type != ContentType::Video || e.name != "Accessibility";
        let plain = |e: &Element| {
            let mut plain = if e.name == "Label" { e.shell().with_text(e.text()) } else { e.shell() };
            plain.attributes.retain(|(name, _)| !name.contains(':'));
            plain.to_string()
        };
        let selectors =
            SELECTORS.iter().flat_map(|name| set.element.elements().filter(move |e| e.name == name));
        let schemes = set.descriptors("ContentProtection").map(|e| e.get("schemeIdUri").unwrap_or_default());
        let mut protection: Vec<_> = schemes.map(str::to_ascii_lowercase).collect();
        protection.sort();
        protection.dedup();
        Some(Self {
            id: set.id.to_string(),
            content_type: set.content_type,
            lang: set.element.get("lang").map(str::to_owned),
            selectors: selectors
                .filter(travels)
                .take(MAX_SELECTORS)
                .map(plain)
                .filter(|text| text.len() <= MAX_SELECTOR_BYTES)
                .collect(),
            selection_priority: set.element.get("selectionPriority").map(str::to_owned),
            protection,
            dynamic_range: (set.content_type == ContentType::Video).then(|| DynamicRange::of(set, first)),
            timescale: first.segments.timescale,
            rungs: set
                .representations
                .iter()
                .filter(alone)
                .take(MAX_RUNGS)
                .map(|r| Rung::of(set, r))
                .collect(),
        })
    }
}

impl Rung {
    pub fn of(set: &AdaptationSet, track: &Representation) -> Self {
        let number = |name| set.common(track, name)?.split_whitespace().filter_map(|n| n.parse().ok()).max();
        let (width, height) = (number("width"), number("height"));
        let name = "AudioChannelConfiguration";
        Self {
            codecs: set.common(track, "codecs").unwrap_or_default().trim().to_owned(),
            bandwidth: number("bandwidth").unwrap_or_default(),
            width,
            height,
            sample_aspect_ratio: sample_aspect_ratio(set, track, width.zip(height)),
            frame_rate: set
                .common(track, "frameRate")
                .or(set.element.get("maxFrameRate"))
                .and_then(frame_rate),
            sampling_rate: number("audioSamplingRate"),
            channels: track.element.child(name).or_else(|| set.element.child(name)).and_then(channels),
        }
    }
}

/// `@sar`, or else what makes a picture of that size as wide as the set's `@par`.
fn sample_aspect_ratio(
    set: &AdaptationSet,
    track: &Representation,
    size: Option<(u32, u32)>,
) -> Option<(u32, u32)> {
    let ratio = |name| {
        let (across, down) = set.common(track, name)?.split_once(':')?;
        let (across, down): (u32, u32) = (across.trim().parse().ok()?, down.trim().parse().ok()?);
        (across > 0 && down > 0).then_some((u64::from(across), u64::from(down)))
    };
    let (across, down) = ratio("sar").or_else(|| {
        let ((across, down), (width, height)) = ratio("par").zip(size)?;
        Some((across * u64::from(height), down * u64::from(width)))
    })?;
    // Sizes are rounded, as 854x480 is for 16:9. No real format's pixels are within 3% of square.
    if across == 0 || down == 0 || across.abs_diff(down) <= down / 33 {
        return None;
    }
    let (mut divisor, mut rest) = (across, down);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    Some(((across / divisor).try_into().ok()?, (down / divisor).try_into().ok()?))
}

fn frame_rate(text: &str) -> Option<(u32, u32)> {
    let rate = match text.split_once('/') {
        Some((frames, seconds)) => (frames.parse().ok()?, seconds.parse().ok()?),
        None => match u32::try_from(Time::parse_seconds(text).ok()?.as_millis()).ok()? {
            milli if milli % 1000 == 0 => (milli / 1000, 1),
            // 29.97 and its kin are short for a whole number over 1.001.
            milli if milli % 1000 > 900 => (milli.div_ceil(1000).checked_mul(1000)?, 1001),
            milli => (milli, 1000),
        },
    };
    Some(rate).filter(|rate| rate.0 > 0 && rate.1 > 0)
}

fn channels(configuration: &Element) -> Option<u32> {
    let (scheme, value) = (configuration.get("schemeIdUri")?, configuration.get("value")?.trim());
    if scheme.contains("dolby") {
        // A mask of speakers, in which some bits stand for a pair (ETSI TS 102 366, table E.1.4).
        let mask = u16::from_str_radix(value, 16).ok()?;
        return Some(mask.count_ones() + (mask & 0x0674).count_ones());
    }
    match (scheme.contains("cicp"), value.parse().ok()?) {
        (true, 7 | 12 | 14) => Some(8),
        (true, 8..) => None,
        (_, count) => Some(count),
    }
}

/// What a decoder that plays `codecs` also plays. A `resv` entry, such as 360° video, keeps its
/// schemes, so it never matches flat video.
pub fn codec_family(codecs: &str) -> String {
    let family = |codec: &str| {
        let codec = codec.trim().to_ascii_lowercase();
        let mut parts = codec.split('.');
        match (parts.next().unwrap_or_default(), parts.next().unwrap_or_default()) {
            ("avc1" | "avc2" | "avc3" | "avc4", _) => "avc".to_owned(),
            ("hvc1" | "hev1", _) => "hevc".to_owned(),
            ("dvh1" | "dvhe", _) => "dvh".to_owned(),
            ("mhm1" | "mhm2", _) => "mhm".to_owned(),
            ("mp4a", "a5") => "ac-3".to_owned(),
            ("mp4a", "a6") => "ec-3".to_owned(),
            ("mp4a", "69" | "6b") => "mp3".to_owned(),
            ("mp4a", "40") if parts.next() == Some("42") => "xhe-aac".to_owned(),
            ("mp4a", _) => "aac".to_owned(),
            ("resv", schemes) => format!("resv.{schemes}.{}", codec_family(parts.next().unwrap_or_default())),
            (entry, _) => entry.to_owned(),
        }
    };
    let mut families: Vec<_> = codecs.split(',').map(family).collect();
    families.sort();
    families.dedup();
    families.join(",")
}
