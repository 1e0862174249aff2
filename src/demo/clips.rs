//! The embedded clips, which `media/make` writes, as tracks that loop for ever.

use std::ops::Range;

pub const SEGMENT_SECONDS: u64 = 2;
pub const WIDTH: u32 = 640;
pub const HEIGHT: u32 = 360;
pub const FRAME_RATE: u32 = 30;
const AAC_FRAME: u64 = 1024;

#[derive(Clone, Copy)]
pub struct Clip {
    pub name: &'static str,
    pub title: &'static str,
    pub seconds: u64,
    video: &'static [u8],
    audio: &'static [u8],
}

macro_rules! clip {
    ($name:literal, $title:literal, $seconds:literal) => {
        Clip {
            name: $name,
            title: $title,
            seconds: $seconds,
            video: include_bytes!(concat!("media/", $name, "-video.mp4")),
            audio: include_bytes!(concat!("media/", $name, "-audio.mp4")),
        }
    };
}

pub static PROGRAMME: Clip = clip!("programme", "The Slow Train", 24);
pub static SLATE: Clip = clip!("slate", "Slate", 2);
pub static ADS: [Clip; 4] = [
    clip!("coffee", "coffee.example", 8),
    clip!("bikes", "bikes.example", 10),
    clip!("travel", "travel.example", 8),
    clip!("radio", "radio.example", 10),
];

impl Clip {
    pub fn named(name: &str) -> Option<&'static Self> {
        [&PROGRAMME, &SLATE].into_iter().chain(&ADS).find(|clip| clip.name == name)
    }

    /// Splitting reads a few dozen box headers, so it is not worth caching.
    pub fn track(&self, kind: Kind) -> Option<Track> {
        let ticks = self.seconds * kind.timescale();
        match kind {
            Kind::Video => Track::split(self.video, ticks),
            Kind::Audio => Track::split(self.audio, ticks.next_multiple_of(AAC_FRAME)),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Kind {
    Video,
    Audio,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Video, Self::Audio];

    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
        }
    }

    pub fn timescale(self) -> u64 {
        match self {
            Self::Video => 15_360,
            Self::Audio => 48_000,
        }
    }
}

/// Segments are numbered from 0, and go on past the clip's end by repeating it.
pub struct Track {
    pub header: &'static [u8],
    fragments: Vec<Fragment>,
    duration: u64,
}

struct Fragment {
    /// A `moof` and its `mdat`.
    bytes: &'static [u8],
    decode_time: u64,
    /// Where `decode_time` is in `bytes`.
    field: Range<usize>,
}

impl Track {
    fn split(file: &'static [u8], duration: u64) -> Option<Self> {
        let header = file.get(..find_box(file, 0, b"moov")?.end)?;
        let mut fragments = Vec::new();
        let mut rest = file;
        while let Some(moof) = find_box(rest, 0, b"moof") {
            let mdat = find_box(rest, moof.end, b"mdat")?;
            fragments.push(Fragment::read(rest.get(moof.start..mdat.end)?)?);
            rest = rest.get(mdat.end..)?;
        }
        (!fragments.is_empty()).then_some(Self { header, fragments, duration })
    }

    /// When a segment starts, in the track's timescale.
    pub fn start(&self, number: u64) -> u64 {
        let (laps, fragment) = self.locate(number);
        laps.saturating_mul(self.duration).saturating_add(fragment.decode_time)
    }

    pub fn segment(&self, number: u64) -> Vec<u8> {
        let (_, fragment) = self.locate(number);
        let mut bytes = fragment.bytes.to_vec();
        bytes.splice(fragment.field.clone(), self.start(number).to_be_bytes());
        bytes
    }

    /// Bits a second, in the largest segment.
    pub fn bandwidth(&self) -> u64 {
        let largest = self.fragments.iter().map(|fragment| fragment.bytes.len()).max().unwrap_or(0);
        largest as u64 * 8 / SEGMENT_SECONDS
    }

    fn locate(&self, number: u64) -> (u64, &Fragment) {
        let count = self.fragments.len() as u64;
        (number / count, &self.fragments[(number % count) as usize])
    }
}

impl Fragment {
    fn read(bytes: &'static [u8]) -> Option<Self> {
        let traf = find_box(bytes, 8, b"traf")?;
        let tfdt = find_box(bytes, traf.start + 8, b"tfdt")?;
        // Only a version 1 box gives eight bytes here, and a channel that never ends needs them all.
        let field = tfdt.start + 12..tfdt.end;
        let decode_time = u64::from_be_bytes(bytes.get(field.clone())?.try_into().ok()?);
        Some(Self { bytes, decode_time, field })
    }
}

/// The first box of a type among the siblings that begin at `start`.
fn find_box(bytes: &[u8], mut start: usize, kind: &[u8; 4]) -> Option<Range<usize>> {
    loop {
        let (size, rest) = bytes.get(start..)?.split_first_chunk()?;
        let end = start + u32::from_be_bytes(*size).max(8) as usize;
        if rest.starts_with(kind) {
            return Some(start..end);
        }
        start = end;
    }
}
