//! One run of an encoder: its segments, their names, and the Adaptation Sets that list them.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use crate::testing::player::{MS, SECOND};

pub const SEGMENT: i128 = 2 * SECOND;

/// How a run's MPD names its segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Time,
    Number,
    /// `$Number$` with `@duration` and no timeline.
    Template,
    /// SegmentURLs with `@duration`.
    List,
}

/// One run of the encoder. Its segment number `index`, from zero, is due at `start + index * SEGMENT`.
#[derive(Clone, Debug)]
pub(super) struct EncoderRun {
    pub layout: Layout,
    pub start: i128,
    /// When the encoder stopped.
    pub stop: i128,
    /// What its MPD says.
    pub anchor: i128,
    /// Segments in a Period, if it has several.
    pub period_length: Option<i128>,
    /// Each of these is in segment indexes.
    pub lost: Vec<Range<i128>>,
    pub lost_video: Vec<Range<i128>>,
    pub zero_length: Vec<i128>,
    /// From each index on, media times are that much later.
    pub leaps: Vec<(i128, i128)>,
    /// The packager has forgotten the segments before this.
    pub forgotten: i128,
    /// How far its media may rightly be published from its time of day.
    pub tolerance: i128,
}

impl EncoderRun {
    pub fn new(layout: Layout, start: i128, anchor: i128, random: &mut Rng) -> Self {
        let has_periods = matches!(layout, Layout::Time | Layout::Number) && random.bool();
        Self {
            layout,
            start,
            stop: i128::MAX,
            anchor,
            period_length: has_periods.then(|| random.i128(4..16)),
            lost: Vec::new(),
            lost_video: Vec::new(),
            zero_length: Vec::new(),
            leaps: Vec::new(),
            forgotten: 0,
            tolerance: MS,
        }
    }

    pub fn has_timeline(&self) -> bool {
        matches!(self.layout, Layout::Time | Layout::Number)
    }

    /// How many segments have ended by `time`.
    pub fn ended_by(&self, time: i128) -> i128 {
        (time.min(self.stop) - self.start).div_euclid(SEGMENT).max(0)
    }

    pub fn media_time(&self, index: i128) -> i128 {
        index * SEGMENT + self.leaps.iter().filter(|leap| leap.0 <= index).map(|leap| leap.1).sum::<i128>()
    }

    pub fn has(&self, index: i128, is_video: bool) -> bool {
        let video = self.lost_video.iter().filter(|_| is_video);
        !self.lost.iter().chain(video).any(|lost| lost.contains(&index))
    }

    /// A lost segment takes no number, and one of no length does.
    pub fn number(&self, index: i128, is_video: bool) -> i128 {
        let video = self.lost_video.iter().filter(|_| is_video);
        let lost = self.lost.iter().chain(video).map(|lost| (lost.end.min(index) - lost.start).max(0));
        let marks = self.zero_length.iter().filter(|&&at| !is_video && at <= index).count();
        index + 1 - lost.sum::<i128>() + marks as i128
    }

    /// What stands for the segment in its URL.
    pub fn name(&self, index: i128, is_video: bool) -> i128 {
        if self.layout == Layout::Time { self.media_time(index) / MS } else { self.number(index, is_video) }
    }
}

pub(super) fn write_set(
    text: &mut String,
    run: &EncoderRun,
    ids: &[String],
    offset: i128,
    listed: Range<i128>,
) {
    let is_video = ids[0] == "v";
    let (id, kind, codecs) = if is_video { (0, "video", "avc1.64001f") } else { (1, "audio", "mp4a.40.2") };
    let size = if is_video { r#" width="1280" height="720""# } else { "" };
    write!(
        text,
        r#"<AdaptationSet id="{id}" contentType="{kind}" mimeType="{kind}/mp4" codecs="{codecs}"{size}>"#
    )
    .unwrap();
    let timing = format!(r#"timescale="1000" presentationTimeOffset="{offset}""#);
    let indexes: Vec<i128> = listed.clone().filter(|&index| run.has(index, is_video)).collect();
    let number = run.number(indexes.first().copied().unwrap_or(listed.start), is_video);
    let template = |name| {
        format!(
            r#"<SegmentTemplate {timing} initialization="$RepresentationID$/i.mp4" media="$RepresentationID$/${name}$.m4s""#
        )
    };
    match run.layout {
        Layout::Time => {
            write!(text, "{}>{}</SegmentTemplate>", template("Time"), timeline(run, &indexes, is_video))
        }
        Layout::Number => {
            let timeline = timeline(run, &indexes, is_video);
            write!(text, r#"{} startNumber="{number}">{timeline}</SegmentTemplate>"#, template("Number"))
        }
        Layout::Template => write!(text, r#"{} duration="2000"/>"#, template("Number")),
        Layout::List => Ok(()),
    }
    .unwrap();
    for id in ids {
        write!(text, r#"<Representation id="{id}" bandwidth="1000">"#).unwrap();
        if run.layout == Layout::List {
            write!(text, r#"<SegmentList {timing} duration="2000" startNumber="{number}">"#).unwrap();
            text.push_str(r#"<Initialization sourceURL="i.mp4"/>"#);
            for index in &indexes {
                write!(text, r#"<SegmentURL media="{id}/{}.m4s"/>"#, index + 1).unwrap();
            }
            text.push_str("</SegmentList>");
        }
        text.push_str("</Representation>");
    }
    text.push_str("</AdaptationSet>");
}

fn timeline(run: &EncoderRun, indexes: &[i128], is_video: bool) -> String {
    let is_marked = |index: &i128| !is_video && run.zero_length.contains(index);
    let runs_on = |&a: &i128, b: &i128| run.media_time(a) + SEGMENT == run.media_time(*b) && !is_marked(b);
    let mut text = String::from("<SegmentTimeline>");
    for (place, chunk) in indexes.chunk_by(runs_on).enumerate() {
        let t = run.media_time(chunk[0]) / MS;
        if place > 0 && is_marked(&chunk[0]) {
            write!(text, r#"<S t="{t}" d="0"/>"#).unwrap();
        }
        write!(text, r#"<S t="{t}" d="2000" r="{}"/>"#, chunk.len() - 1).unwrap();
    }
    text + "</SegmentTimeline>"
}
