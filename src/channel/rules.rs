//! Channel files: `rules/<channel>.toml`. The doc comments here become the JSON Schema's.

mod folder;
mod values;

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

pub use folder::{File, read_folder};
pub use values::{At, Host, HttpUrl, Span, UrlTemplate};

use crate::format::time::Time;
use crate::format::{mpd, xml};
use crate::platform::fetch::Guard;
use crate::splice::breaks::{self, Mode};

/// What is wrong with a rules file or folder. The message names the file, line and key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RulesError(String);

/// The rules of one dashsplice channel.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub origin: Origin,
    #[serde(default)]
    pub ads: Ads,
    #[serde(default)]
    pub breaks: Breaks,
    pub preroll: Option<Preroll>,
    #[serde(default)]
    pub tracking: Tracking,
    #[serde(default)]
    pub output: Output,
}

/// Where the content's MPDs come from.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// Players ask for paths below this.
    pub url: HttpUrl,
    /// How long one fetch of an MPD may take. Default 3s.
    #[serde(default = "Span::secs::<3>")]
    pub timeout: Span,
    /// How long the last good MPD is served while the origin fails. Default 30s.
    #[serde(default = "Span::secs::<30>")]
    pub stale_for: Span,
    /// The largest MPD, in bytes after decompression. Default 16 MiB.
    #[serde(default = "default_max_bytes")]
    pub max_bytes: u64,
    /// Add the query that the origin was asked with to the content's segment URLs.
    #[serde(default)]
    pub segment_query: bool,
}

fn default_max_bytes() -> u64 {
    mpd::MAX_BYTES as u64
}

/// What fills a break.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Ads {
    /// The ad server, which answers with VAST or VMAP. Variables such as `[session.id]` are filled in.
    pub vast: Option<UrlTemplate>,
    /// MPDs of fixed ads: alone, or when the ad server gives none.
    pub pod: Vec<HttpUrl>,
    /// An MPD that loops through what the ads leave of a replaced break.
    pub slate: Option<HttpUrl>,
    /// How long the ad server has, wrappers included. Default 2s.
    pub timeout: Span,
    /// Let a refresh wait for the ad server when it meets a break that has begun with no notice,
    /// as with packagers that send the cue with the break's first segment.
    pub wait_without_notice: bool,
    /// Hosts with private addresses that ads and redirects may name, as `host:port`.
    pub allow_hosts: Vec<Host>,
    /// An MPD that plays before the ads, inside the break.
    pub opening_bumper: Option<HttpUrl>,
    /// An MPD that plays after the ads, inside the break.
    pub closing_bumper: Option<HttpUrl>,
    /// If the ads would leave more than this unfilled, the break stays as it is.
    pub max_unfilled: Option<Span>,
    /// The most calls a second that one replica makes to the ad server.
    pub max_calls_per_second: Option<NonZeroU32>,
    /// The loudness of conditioned ads, in LUFS. Default -24.
    #[schemars(range(min = -70, max = -5))]
    #[serde(deserialize_with = "values::loudness")]
    pub loudness: i8,
}

impl Default for Ads {
    fn default() -> Self {
        Self {
            vast: None,
            pod: Vec::new(),
            slate: None,
            timeout: Span::secs::<2>(),
            wait_without_notice: false,
            allow_hosts: Vec::new(),
            opening_bumper: None,
            closing_bumper: None,
            max_unfilled: None,
            max_calls_per_second: None,
            loudness: -24,
        }
    }
}

/// Where the breaks are, and what is done at them.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Breaks {
    pub mode: Mode,
    /// On-demand breaks that have no cue: durations from the start, or "end".
    pub at: Vec<At>,
    /// What a viewer finds in live breaks that ended before the session began.
    pub behind_live_edge: BehindLiveEdge,
    /// The SCTE-35 segmentation types that start a break. Default 0x22, 0x30, 0x32, 0x34 and 0x36.
    pub segmentation_types: Vec<u8>,
    /// How long a break with no length and no cue-in runs. Default 10m.
    pub max_duration: Span,
    /// Also read live cues from the `emsg` boxes of the lightest Representation that has them.
    pub inband: bool,
}

impl Default for Breaks {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            at: Vec::new(),
            behind_live_edge: BehindLiveEdge::Content,
            segmentation_types: breaks::BREAK_TYPES.into(),
            max_duration: Span(breaks::MAX_DURATION),
            inband: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum BehindLiveEdge {
    Content,
    Ads,
}

/// Ads that play when a viewer joins a live stream.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Preroll {
    /// The ad server for the pre-roll.
    pub vast: Option<UrlTemplate>,
    /// MPDs of fixed ads: alone, or when the ad server gives none.
    #[serde(default)]
    pub pod: Vec<HttpUrl>,
    /// The longest that the pre-roll may be. Default 30s.
    #[serde(default = "Span::secs::<30>")]
    pub max_duration: Span,
}

/// How beacons are sent.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Tracking {
    /// Send the beacons of sessions that were started by GET. Default true.
    pub server: bool,
    /// Write beacons into ad Periods as DASH callback events, which some players send.
    pub callbacks: bool,
}

impl Default for Tracking {
    fn default() -> Self {
        Self { server: true, callbacks: false }
    }
}

/// How the MPD is written.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Output {
    /// Write `@eptDelta` beside a SegmentTimeline. Default true.
    pub ept_delta: bool,
    /// List one more audio segment before each cut in content that uses `@duration`, for packagers
    /// whose audio segments end before their nominal time, as ffmpeg's do beside B-frames.
    pub early_audio: bool,
}

impl Default for Output {
    fn default() -> Self {
        Self { ept_delta: true, early_audio: false }
    }
}

impl Rules {
    /// `name` is the file's, for errors.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, RulesError> {
        let text = xml::decode(bytes);
        let refuse = |error: &toml::de::Error, key: &str| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|&byte| byte == b'\n').count();
            // A syntax error has no path, so the key is read off its line.
            let written =
                text.lines().nth(line - 1).and_then(|line| line.split_once('=')).map(|(key, _)| key.trim());
            let key = Some(key)
                .filter(|key| *key != ".")
                .or(written.filter(|key| !key.contains(char::is_control)))
                .map_or(String::new(), |key| format!("{key}: "));
            RulesError(format!("{name}:{line}: {key}{}", error.message()))
        };
        let document = toml::Deserializer::parse(&text).map_err(|error| refuse(&error, "."))?;
        serde_path_to_error::deserialize(document)
            .map_err(|error| refuse(error.inner(), &error.path().to_string()))
    }

    pub fn json_schema() -> serde_json::Value {
        schemars::schema_for!(Self).to_value()
    }

    /// Allows the hosts that the rules name to have private addresses.
    pub fn guard(&self) -> Guard {
        let mut guard = Guard::default();
        let templates = self.ads.vast.iter().chain(self.preroll.iter().flat_map(|preroll| &preroll.vast));
        let named =
            self.creatives().chain([&self.origin.url.0]).chain(templates.map(|template| &template.example));
        named.for_each(|url| guard.allow_url(url));
        self.ads.allow_hosts.iter().for_each(|host| host.allow(&mut guard));
        guard
    }

    /// The MPDs of fixed ads, slate and bumpers.
    pub fn creatives(&self) -> impl Iterator<Item = &Url> {
        let Ads { pod, slate, opening_bumper, closing_bumper, .. } = &self.ads;
        let preroll = self.preroll.iter().flat_map(|preroll| &preroll.pod);
        pod.iter().chain(slate).chain(opening_bumper).chain(closing_bumper).chain(preroll).map(|url| &url.0)
    }

    /// The times of `breaks.at` in a title that ends at `end`.
    pub fn break_times(&self, start: Time, end: Option<Time>) -> impl Iterator<Item = Time> {
        self.breaks.at.iter().filter_map(move |at| match at {
            At::Time(time) => Some(start + *time),
            At::End => end,
        })
    }
}

#[cfg(test)]
mod tests;
