//! A linear creative, and the choice among its media files.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::id::UniversalAdId;
use super::offset::clock_time;
use super::{Offset, attribute, listed, number, text, url, urls};
use crate::format::time::Time;
use crate::format::xml::Element;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Linear {
    pub creative_id: Option<String>,
    /// The first that is not a placeholder.
    pub universal_ad_id: Option<UniversalAdId>,
    pub duration: Option<Time>,
    pub skip_offset: Option<Offset>,
    pub click_through: Option<String>,
    /// TrackingEvents, and each ClickTracking as the event `clickTracking`.
    pub tracking: Vec<Tracking>,
    /// Mezzanine files too.
    pub media_files: Vec<MediaFile>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tracking {
    /// As the document spells it: `start`, `firstQuartile`, `progress`, `breakStart`.
    pub event: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<Offset>,
    /// With its macros unexpanded.
    pub url: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MediaFile {
    pub url: String,
    /// In lower case, without parameters.
    pub mime_type: String,
    pub mezzanine: bool,
    pub streaming: bool,
    pub api_framework: Option<String>,
    pub width: Option<u32>,
    pub height: Option<u32>,
    pub kilobits_per_second: Option<u32>,
}

impl Linear {
    pub(super) fn read(creative: &Element) -> Option<Self> {
        let linear = creative.child("Linear")?;
        let clicks = |name| linear.all("VideoClicks").flat_map(move |clicks| urls(clicks, name));
        let mut tracking = Tracking::read_all(linear);
        tracking.extend(clicks("ClickTracking").map(|url| Tracking::new("clickTracking", url)));
        Some(Self {
            creative_id: attribute(creative, "id"),
            universal_ad_id: UniversalAdId::of_creative(creative),
            duration: text(linear, "Duration").as_deref().and_then(clock_time),
            skip_offset: linear.get_loosely("skipoffset").and_then(Offset::parse),
            click_through: clicks("ClickThrough").next(),
            tracking,
            media_files: linear
                .all("MediaFiles")
                .flat_map(Element::elements)
                .filter_map(MediaFile::read)
                .collect(),
        })
    }

    /// The first MPD on offer.
    pub fn dash(&self) -> Option<&MediaFile> {
        self.media_files.iter().find(|file| file.is_dash())
    }

    /// The best media to transcode.
    pub fn source(&self) -> Option<&MediaFile> {
        self.sources().first().copied()
    }

    /// The media to transcode, in the order to try it: a mezzanine, the two largest pictures at the
    /// highest bit rate, and an HLS playlist.
    pub fn sources(&self) -> Vec<&MediaFile> {
        let mut files: Vec<&MediaFile> = self.media_files.iter().collect();
        files.sort_by_key(|file| {
            let pixels = u64::from(file.width.unwrap_or(0)) * u64::from(file.height.unwrap_or(0));
            Reverse((!file.streaming, pixels, file.kilobits_per_second))
        });
        let plain = files.iter().filter(|file| file.is_plain_media());
        let mezzanine = plain.clone().find(|file| file.mezzanine);
        let renditions = plain.filter(|file| !file.mezzanine).take(2);
        let playlist = files.iter().find(|file| file.is_hls());
        mezzanine.into_iter().chain(renditions).chain(playlist).copied().collect()
    }
}

impl Tracking {
    pub fn new(event: &str, url: String) -> Self {
        Self { event: event.to_owned(), offset: None, url }
    }

    /// When it is due in an ad of that length. `None` for an event that only the player can see.
    pub fn due(&self, duration: Time) -> Option<Time> {
        let quarters = match self.event.to_ascii_lowercase().as_str() {
            "impression" | "creativeview" | "loaded" | "start" | "breakstart" => Some(0),
            "firstquartile" => Some(1),
            "midpoint" => Some(2),
            "thirdquartile" => Some(3),
            "complete" | "breakend" => Some(4),
            "progress" => None,
            _ => return None,
        };
        let time = match self.offset {
            Some(offset) => offset.within(duration),
            None => duration.scaled(quarters?, 4),
        };
        (time <= duration).then_some(time)
    }

    pub(super) fn read_all(parent: &Element) -> Vec<Self> {
        let read = |tracking: &Element| {
            let event = attribute(tracking, "event")?;
            // VAST gives an offset no meaning on other events.
            let offset = if event.eq_ignore_ascii_case("progress") {
                tracking.get_loosely("offset").and_then(Offset::parse)
            } else {
                None
            };
            Some(Self { event, offset, url: url(tracking)? })
        };
        listed(parent, "TrackingEvents", "Tracking").filter_map(read).collect()
    }
}

impl MediaFile {
    fn read(file: &Element) -> Option<Self> {
        let mezzanine = file.is("Mezzanine");
        let mime_type = file.get_loosely("type").and_then(|text| text.split(';').next());
        Some(Self {
            url: url(file).filter(|_| mezzanine || file.is("MediaFile"))?,
            mime_type: mime_type.unwrap_or_default().trim().to_ascii_lowercase(),
            mezzanine,
            streaming: attribute(file, "delivery").is_some_and(|how| how.eq_ignore_ascii_case("streaming")),
            api_framework: attribute(file, "apiFramework"),
            width: number(file, "width"),
            height: number(file, "height"),
            kilobits_per_second: number(file, "bitrate").or_else(|| number(file, "maxBitrate")),
        })
    }

    fn has_extension(&self, extension: &str) -> bool {
        let path = self.url.split(['?', '#']).next().unwrap_or_default();
        path.rsplit_once('.').is_some_and(|(_, given)| given.eq_ignore_ascii_case(extension))
    }

    fn is_dash(&self) -> bool {
        self.mime_type == "application/dash+xml" || self.has_extension("mpd")
    }

    fn is_hls(&self) -> bool {
        self.mime_type.ends_with("mpegurl") || self.has_extension("m3u8")
    }

    /// Whether it is one file of audio or video: no playlist, script or Flash.
    fn is_plain_media(&self) -> bool {
        let mime_type = self.mime_type.as_str();
        let media = mime_type.starts_with("video/")
            || mime_type.starts_with("audio/")
            || matches!(mime_type, "" | "application/mp4" | "application/mxf" | "application/octet-stream");
        let playlist = self.is_dash() || self.is_hls();
        let program = self.api_framework.as_ref().is_some_and(|api| api.eq_ignore_ascii_case("VPAID"))
            || self.has_extension("js");
        let flash = mime_type.ends_with("flv") || self.has_extension("swf") || self.url.starts_with("rtmp");
        media && !playlist && !program && !flash
    }
}
