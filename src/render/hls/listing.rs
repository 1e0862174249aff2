//! One rendition as it is written for one viewer, and the tags that begin each of its sequences.

use std::fmt::Write;

use jiff::Timestamp;

use super::copy::SegmentCopy;
use super::file::HlsFile;
use super::text::HlsViewer;
use crate::format::time::Time;
use crate::render::content_urls::ContentUrls;
use crate::splice::Snapshot;
use crate::splice::hls::{Rendition, Sequence};

/// A title has no dates of its own, and players need some to place each sequence by. It is 2000-01-01.
const TITLE_EPOCH: Timestamp = Timestamp::constant(946_684_800, 0);

pub(super) struct Listing<'a> {
    pub snapshot: &'a Snapshot,
    /// `None` if players get the origin's URLs as they are.
    pub content_urls: Option<&'a ContentUrls>,
    pub rendition: &'a Rendition,
    pub viewer: &'a HlsViewer<'a>,
    /// It is refreshed. An interstitial's asset is not, even in a live stream.
    pub is_live: bool,
}

/// The date at that time on the output's timeline.
pub(super) fn date(snapshot: &Snapshot, time: Time) -> Timestamp {
    let anchor = snapshot.window.and(snapshot.mpd.availability_start_time);
    Time::from_millis(time.as_millis()).after(anchor.unwrap_or(TITLE_EPOCH))
}

impl Listing<'_> {
    /// A key lasts until the next of its format, so all are ended before others, or none, are stated.
    pub fn write_keys(&self, current: &mut Vec<String>, wanted: &[String], out: &mut String) {
        if current == wanted {
            return;
        }
        if !current.is_empty() {
            out.push_str("#EXT-X-KEY:METHOD=NONE\n");
        }
        for attributes in wanted {
            out.extend(["#EXT-X-KEY:", attributes, "\n"]);
        }
        *current = wanted.to_vec();
    }

    pub fn write_date(&self, sequence: &Sequence<'_>, out: &mut String) {
        let start = sequence.boundary(sequence.listed.start) + sequence.shift;
        let _ = writeln!(out, "#EXT-X-PROGRAM-DATE-TIME:{:.3}", date(self.snapshot, start));
    }

    pub fn sealed(&self, copy: SegmentCopy) -> HlsFile {
        let seal = copy.seal(&self.snapshot.options.hls.seal);
        HlsFile::Copy(copy, seal)
    }
}
