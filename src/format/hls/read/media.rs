//! A media playlist, in which each segment has all that the tags before it say of it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;

use super::{Attributes, Line, PlaylistError, each_line};
use crate::format::time::{Time, parse_date_time};

/// Tags that a playlist may have only once.
const SINGLE_TAGS: [&str; 9] = [
    "EXT-X-VERSION",
    "EXT-X-TARGETDURATION",
    "EXT-X-MEDIA-SEQUENCE",
    "EXT-X-DISCONTINUITY-SEQUENCE",
    "EXT-X-PLAYLIST-TYPE",
    "EXT-X-SERVER-CONTROL",
    "EXT-X-I-FRAMES-ONLY",
    "EXT-X-SKIP",
    "EXT-X-ENDLIST",
];
/// More than there are DRM systems. Each change of key copies them all.
const MAX_KEY_FORMATS: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct MediaPlaylist {
    pub version: Option<u64>,
    pub target_duration: Time,
    pub media_sequence: u64,
    pub discontinuity_sequence: Option<u64>,
    /// `VOD` or `EVENT`.
    pub playlist_type: Option<String>,
    pub server_control: Attributes,
    pub is_i_frames_only: bool,
    pub has_ended: bool,
    /// How many segments `EXT-X-SKIP` stands for, in a delta update.
    pub skipped: Option<u64>,
    pub segments: Vec<Segment>,
    /// By `ID`, with the attributes of all its tags.
    pub date_ranges: BTreeMap<String, Attributes>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub sequence: u64,
    /// Its discontinuity sequence number.
    pub discontinuity: u64,
    /// How many `EXT-X-DISCONTINUITY` tags stand before it.
    pub discontinuity_tags: u64,
    pub uri: String,
    pub range: Option<Range<u64>>,
    pub duration: Time,
    /// From 1970: its own `EXT-X-PROGRAM-DATE-TIME`, or else the end of the segment before.
    pub date: Option<Time>,
    pub has_own_date: bool,
    pub map: Option<Arc<Attributes>>,
    /// Whether a key was in force at its `EXT-X-MAP`.
    pub is_map_under_key: bool,
    /// By `KEYFORMAT`.
    pub keys: Arc<BTreeMap<String, Arc<Attributes>>>,
    pub is_gap: bool,
}

impl Segment {
    pub fn end_date(&self) -> Option<Time> {
        Some(self.date? + self.duration)
    }

    /// What holds for the next segment until a tag says otherwise.
    fn next(&self) -> Self {
        Self {
            discontinuity: self.discontinuity,
            date: self.end_date(),
            map: self.map.clone(),
            is_map_under_key: self.is_map_under_key,
            keys: self.keys.clone(),
            ..Self::default()
        }
    }
}

impl MediaPlaylist {
    #[cfg(any(test, fuzzing))]
    pub fn parse(text: &str) -> Result<Self, PlaylistError> {
        Self::parse_after(text, &Self::default())
    }

    /// A delta update gets what it skips from `held`, if that has it all. Otherwise it [is partial].
    ///
    /// [is partial]: Self::is_partial
    pub fn parse_after(text: &str, held: &Self) -> Result<Self, PlaylistError> {
        let mut reader = Reader::default();
        each_line(text, |line| match line {
            Line::Tag(name, value) => reader.tag(name, value, held).map_err(|why| format!("{name}: {why}")),
            Line::Uri(uri) => reader.segment(uri),
            Line::End if reader.duration.is_some() => Err("the last EXTINF has no URI after it".into()),
            Line::End if reader.seen.contains(&"EXT-X-TARGETDURATION") => Ok(()),
            Line::End => Err("the playlist has no EXT-X-TARGETDURATION".into()),
        })?;
        Ok(reader.playlist)
    }

    /// Whether segments are missing from its front, and with them tags that bear on the rest.
    pub fn is_partial(&self) -> bool {
        self.segments.first().is_some_and(|first| first.sequence != self.media_sequence)
    }

    pub fn duration(&self) -> Time {
        self.segments.iter().fold(Time::ZERO, |sum, segment| sum + segment.duration)
    }

    pub fn segment(&self, sequence: u64) -> Option<&Segment> {
        let index = sequence.checked_sub(self.segments.first()?.sequence)?;
        self.segments.get(usize::try_from(index).ok()?)
    }
}

#[derive(Default)]
struct Reader<'a> {
    playlist: MediaPlaylist,
    seen: Vec<&'a str>,
    /// The segment whose tags are being read.
    next: Segment,
    duration: Option<Time>,
    /// A length, and perhaps an offset.
    byte_range: Option<(u64, Option<u64>)>,
}

impl<'a> Reader<'a> {
    fn tag(&mut self, name: &'a str, value: &str, held: &MediaPlaylist) -> Result<(), String> {
        if SINGLE_TAGS.contains(&name) {
            return self.playlist_tag(name, value, held);
        }
        match name {
            "EXTINF" if self.duration.is_some() => return Err("the one before has no URI".into()),
            "EXTINF" => {
                let seconds = value.split(',').next().unwrap_or_default();
                self.duration = Some(Time::parse_seconds(seconds).map_err(|error| error.to_string())?);
            }
            "EXT-X-BYTERANGE" => {
                self.byte_range = Some(match value.split_once('@') {
                    Some((length, offset)) => (integer(length)?, Some(integer(offset)?)),
                    None => (integer(value)?, None),
                });
            }
            "EXT-X-DISCONTINUITY" => {
                self.next.discontinuity = self.next.discontinuity.saturating_add(1);
                self.next.discontinuity_tags += 1;
            }
            "EXT-X-PROGRAM-DATE-TIME" => {
                let date = parse_date_time(value).map_err(|error| error.to_string())?;
                self.next.date = Some(Time::between(Timestamp::UNIX_EPOCH, date));
                self.next.has_own_date = true;
            }
            "EXT-X-MAP" => {
                let map: Attributes = value.parse()?;
                map.get("URI").ok_or("it has no URI")?;
                self.next.map = Some(Arc::new(map));
                self.next.is_map_under_key = !self.next.keys.is_empty();
            }
            "EXT-X-KEY" => self.key(value.parse()?)?,
            "EXT-X-GAP" => self.next.is_gap = true,
            "EXT-X-DATERANGE" => self.date_range(value.parse()?)?,
            _ => {}
        }
        Ok(())
    }

    fn playlist_tag(&mut self, name: &'a str, value: &str, held: &MediaPlaylist) -> Result<(), String> {
        if self.seen.contains(&name) {
            return Err("it is stated twice".into());
        }
        let has_begun = !self.playlist.segments.is_empty() || self.playlist.skipped.is_some();
        if has_begun && (name.ends_with("SEQUENCE") || name == "EXT-X-SKIP") {
            return Err("it comes after the first segment".into());
        }
        self.seen.push(name);
        let playlist = &mut self.playlist;
        match name {
            "EXT-X-VERSION" => playlist.version = Some(integer(value)?),
            "EXT-X-TARGETDURATION" => {
                playlist.target_duration = Time::from_secs(integer(value)?.try_into().unwrap_or(i64::MAX));
            }
            "EXT-X-MEDIA-SEQUENCE" => playlist.media_sequence = integer(value)?,
            "EXT-X-DISCONTINUITY-SEQUENCE" if self.next.discontinuity_tags > 0 => {
                return Err("it comes after a discontinuity".into());
            }
            "EXT-X-DISCONTINUITY-SEQUENCE" => {
                self.next.discontinuity = integer(value)?;
                playlist.discontinuity_sequence = Some(self.next.discontinuity);
            }
            "EXT-X-PLAYLIST-TYPE" if matches!(value, "VOD" | "EVENT") => {
                playlist.playlist_type = Some(value.into());
            }
            "EXT-X-PLAYLIST-TYPE" => return Err("it is neither VOD nor EVENT".into()),
            "EXT-X-SERVER-CONTROL" => playlist.server_control = value.parse()?,
            "EXT-X-I-FRAMES-ONLY" => playlist.is_i_frames_only = true,
            "EXT-X-SKIP" => self.skip(&value.parse()?, held)?,
            _ => playlist.has_ended = true,
        }
        Ok(())
    }

    fn skip(&mut self, skip: &Attributes, held: &MediaPlaylist) -> Result<(), String> {
        let count = integer(skip.get("SKIPPED-SEGMENTS").ok_or("it has no SKIPPED-SEGMENTS")?)?;
        let first = self.playlist.media_sequence;
        self.playlist.skipped = Some(count);
        // With this attribute, date ranges that the player already has are left out too.
        if let Some(removed) = skip.get("RECENTLY-REMOVED-DATERANGES") {
            let mut kept = held.date_ranges.clone();
            for id in removed.split('\t') {
                kept.remove(id);
            }
            kept.into_values().try_for_each(|range| self.date_range(range))?;
        }
        let skipped: Option<Vec<Segment>> =
            (first..first.saturating_add(count)).map(|sequence| held.segment(sequence).cloned()).collect();
        if let Some(skipped) = skipped.filter(|_| !held.is_partial()) {
            if let Some(last) = skipped.last() {
                self.next = last.next();
            }
            self.playlist.segments = skipped;
        }
        Ok(())
    }

    fn key(&mut self, key: Attributes) -> Result<(), String> {
        let keys = Arc::make_mut(&mut self.next.keys);
        match key.get("METHOD").ok_or("it has no METHOD")? {
            "NONE" if key.iter().count() > 1 => return Err("METHOD=NONE has other attributes".into()),
            "NONE" => keys.clear(),
            _ if !key.has("URI") => return Err("it has no URI".into()),
            _ if keys.len() == MAX_KEY_FORMATS => return Err("too many formats are in force".into()),
            _ => drop(keys.insert(key.get("KEYFORMAT").unwrap_or("identity").into(), Arc::new(key))),
        }
        Ok(())
    }

    fn date_range(&mut self, range: Attributes) -> Result<(), String> {
        let known =
            self.playlist.date_ranges.entry(range.get("ID").ok_or("it has no ID")?.into()).or_default();
        if let Some(name) = range.conflict(known) {
            return Err(format!("an earlier tag with its ID has another {name}"));
        }
        known.extend(range);
        Ok(())
    }

    fn segment(&mut self, uri: &str) -> Result<(), String> {
        let previous = self.playlist.segments.last();
        let mut segment = std::mem::take(&mut self.next);
        segment.uri = uri.into();
        segment.duration = self.duration.take().ok_or("a URI has no EXTINF before it")?;
        segment.sequence = match previous {
            Some(previous) => previous.sequence.checked_add(1),
            None => self.playlist.media_sequence.checked_add(self.playlist.skipped.unwrap_or(0)),
        }
        .ok_or("the media sequence number is over 64 bits")?;
        if let Some((length, offset)) = self.byte_range.take() {
            let carried = previous.filter(|previous| previous.uri == uri).and_then(|one| one.range.clone());
            let start = offset.or(carried.map(|range| range.end));
            let start = start.ok_or("a byte range has no offset, and follows no range of its file")?;
            segment.range = Some(start..start.saturating_add(length));
        }
        self.next = segment.next();
        self.playlist.segments.push(segment);
        Ok(())
    }
}

fn integer(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| "it is not a whole number".into())
}
