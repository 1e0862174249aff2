//! One media playlist of a stream, and which track of a Period plays in it.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::format::mpd::{
    AdaptationSet, Addressing, ContentType, Representation, Rung, SetLayout, codec_family,
};
use crate::format::subtitles::Syntax;
use crate::splice::Preference;

/// Never used twice in one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RenditionId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Video,
    Audio,
    /// From text files or from MP4.
    WebVtt,
    Imsc,
    IFrames,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rendition {
    pub id: RenditionId,
    pub kind: Kind,
    /// The set of the track that it was first made from, with only that track's rung.
    pub layout: SetLayout,
    track_id: CompactString,
}

impl Kind {
    /// The error says why HLS cannot carry the track.
    pub fn of(set: &AdaptationSet, track: &Representation) -> Result<Self, String> {
        let media_type = set.common(track, "mimeType").unwrap_or("video/mp4").trim().to_ascii_lowercase();
        let (is_mp4, codecs) = (media_type.contains("/mp4"), set.common(track, "codecs").unwrap_or_default());
        let is_webvtt_file = Syntax::of_media_type(&media_type) == Some(Syntax::WebVtt);
        let kind = match set.content_type {
            ContentType::Text if is_webvtt_file && track.segments.addressing == Addressing::File => {
                return Ok(Self::WebVtt);
            }
            ContentType::Text if is_webvtt_file || (is_mp4 && codecs.starts_with("wvtt")) => Self::WebVtt,
            ContentType::Text if is_mp4 && codecs.starts_with("stpp") && !codecs.contains(".im1i") => {
                Self::Imsc
            }
            ContentType::Text => return Err("its subtitles are neither WebVTT nor IMSC1 text in MP4".into()),
            ContentType::Image | ContentType::Other => {
                return Err("it is not audio, video or subtitles".into());
            }
            _ if !is_mp4 => return Err(format!("it is {media_type}, not MP4")),
            _ if track.element.get("dependencyId").is_some() => return Err("it cannot play by itself".into()),
            ContentType::Video if set.is_trick_mode(track) => Self::IFrames,
            ContentType::Video => Self::Video,
            ContentType::Audio if set.is_trick_mode(track) => return Err("it is trick-mode audio".into()),
            ContentType::Audio => Self::Audio,
        };
        if track.segments.timeline.is_none() {
            return Err("it is not known where its segments are".into());
        } else if is_mp4 && track.initialization().is_none() {
            return Err("it has no Initialization Segment".into());
        }
        Ok(kind)
    }

    /// Audio or video, which playback waits for.
    pub fn is_main(self) -> bool {
        matches!(self, Self::Video | Self::Audio)
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::WebVtt | Self::Imsc)
    }
}

impl Rendition {
    pub(super) fn of(id: RenditionId, set: &AdaptationSet, track: &Representation) -> Result<Self, String> {
        let kind = Kind::of(set, track)?;
        let layout = layout_of(set).ok_or("it cannot play by itself")?;
        let layout = SetLayout { rungs: vec![Rung::of(set, track)], ..layout };
        Ok(Self { id, kind, layout, track_id: track.id().into() })
    }

    pub fn rung(&self) -> Option<&Rung> {
        self.layout.rungs.first()
    }

    pub fn family(&self) -> String {
        self.rung().map(|rung| codec_family(&rung.codecs)).unwrap_or_default()
    }

    /// Origins rename a track from Period to Period, and restate its bit rate, but seldom both.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let (Some(own), Some(theirs)) = (self.rung(), other.rung()) else { return false };
        (self.kind, own.height, own.channels) == (other.kind, theirs.height, theirs.channels)
            && (self.track_id == other.track_id || own.bandwidth == theirs.bandwidth)
            && self.family() == other.family()
            && (&self.layout.lang, &self.layout.selectors) == (&other.layout.lang, &other.layout.selectors)
    }

    /// The place of the set, and of the track in it, that is nearest to this rendition.
    /// Where there is no trick mode, video stands in for it.
    pub fn track_in<'a>(&self, sets: impl Iterator<Item = &'a AdaptationSet>) -> Option<(usize, usize)> {
        let (wanted, rung, family) = (Preference::of(&self.layout), self.rung()?, self.family());
        let mut ranked = Vec::new();
        for (set_index, set) in
            sets.enumerate().filter(|(_, set)| set.content_type == self.layout.content_type)
        {
            let Some(mismatch) = layout_of(set).and_then(|own| wanted.mismatch(&Preference::of(&own))) else {
                continue;
            };
            for (index, track) in set.representations.iter().enumerate() {
                let Ok(kind) = Kind::of(set, track) else { continue };
                if kind != self.kind && (self.kind, kind) != (Kind::IFrames, Kind::Video) {
                    continue;
                }
                let own = Rung::of(set, track);
                let rank = (
                    (kind != self.kind, codec_family(&own.codecs) != family, mismatch),
                    own.channels != rung.channels,
                    own.height.zip(rung.height).map(|(own, wanted)| own.abs_diff(wanted)),
                    (track.id() != self.track_id, own.bandwidth.abs_diff(rung.bandwidth)),
                    set.id != self.layout.id,
                );
                ranked.push((rank, (set_index, index)));
            }
        }
        ranked.into_iter().min().map(|(_, place)| place)
    }
}

/// Also of a set that a live origin no longer offers, since its earlier segments stay listed.
fn layout_of(set: &AdaptationSet) -> Option<SetLayout> {
    SetLayout::of(set).or_else(|| {
        let mut offered = set.clone();
        offered.representations.iter_mut().for_each(|track| track.absent.clear());
        SetLayout::of(&offered)
    })
}
