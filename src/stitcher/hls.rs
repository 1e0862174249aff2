//! One viewer's splice as HLS playlists, to be written to a folder.

use super::Stitcher;
use crate::format::hls::read::{MediaPlaylist as Listed, Multivariant};
use crate::render::hls::{self, HlsFile, HlsViewer, Links, MediaPlaylist};
use crate::splice::Snapshot;
use crate::splice::hls::Tally;

const MULTIVARIANT: &str = "index.m3u8";

/// Playlists that name each other, and the files beside them, by file name alone.
pub(crate) struct HlsFolder<'a> {
    pub snapshot: &'a Snapshot,
    /// Each name and its text, with the multivariant playlist first.
    pub playlists: Vec<(String, String)>,
    /// The cut copies and subtitles that they name.
    pub files: Vec<HlsFile>,
}

impl Stitcher {
    /// The error says why HLS cannot carry the content.
    pub(crate) fn hls(&self) -> Result<HlsFolder<'_>, String> {
        let (renderer, _) = self.latest.as_ref().ok_or("no MPD has been read")?;
        let snapshot = &*renderer.snapshot;
        let multivariant = hls::multivariant(snapshot, &Links::default())?;
        let shortest = snapshot.target_duration().shortest_window();
        let ladder = Multivariant::parse(&multivariant).map_err(|error| error.to_string())?;
        let mut folder =
            HlsFolder { snapshot, playlists: vec![(MULTIVARIANT.into(), multivariant)], files: Vec::new() };

        let course = self.viewing.course(snapshot);
        let start = (self.viewing.course_start(), &Tally::default());
        let playlist = MediaPlaylist::Stream { course: &course, start, skips: false, interstitials: None };
        let (offered, mut named) = (ladder.uris(), foldhash::HashSet::default());
        for rendition in snapshot.ladder().offered() {
            let name = HlsFile::Media(rendition.id, None).to_string();
            if !offered.contains(&name.as_str()) {
                continue;
            }
            let written = renderer.playlists().write(rendition, &playlist, &HlsViewer::default())?;
            let text = written.ok_or("a rendition has no whole segment yet")?.text;
            let listed = Listed::parse_after(&text, &Listed::default()).map_err(|error| error.to_string())?;
            // The proxy's playlist would grow, and a file cannot.
            if !listed.has_ended && listed.duration() < shortest {
                return Err(format!(
                    "it lists {} s, and a live playlist needs {shortest} s",
                    listed.duration()
                ));
            }
            for segment in listed.segments {
                let header = segment.map.as_ref().and_then(|map| map.get("URI"));
                for uri in header.into_iter().chain([segment.uri.as_str()]) {
                    folder.files.extend(HlsFile::parse(uri).filter(|_| named.insert(uri.to_owned())));
                }
            }
            folder.playlists.push((name, text));
        }
        Ok(folder)
    }
}
