//! Judges HLS playlists by the rules that bind a stitcher. No media is read.

mod date_range;
mod media;
mod multivariant;
mod refresh;
mod renditions;
#[cfg(test)]
mod tests;

use super::Report;
use crate::format::hls::read::{MediaPlaylist, Multivariant};
use crate::format::time::Time;

/// How far tracks may disagree on a time: a few frames of sound.
const SLACK: Time = Time::from_millis(100);
const WHOLE: &str = "the playlist";

impl Report {
    pub fn check_multivariant(&mut self, playlist: &Multivariant) {
        multivariant::check(playlist, self);
    }

    pub fn check_media_playlist(&mut self, playlist: &MediaPlaylist) {
        media::check(playlist, self);
    }

    /// Judges `other` against `first`, a playlist of the same presentation fetched at about that time.
    pub fn check_rendition(&mut self, first: &MediaPlaylist, other: &MediaPlaylist) {
        renditions::check(first, other, self);
    }

    /// Judges what a player that holds `before` finds in `after`.
    pub fn check_playlist_refresh(&mut self, before: &MediaPlaylist, after: &MediaPlaylist) {
        refresh::check(before, after, self);
    }
}

#[cfg(any(test, fuzzing))]
pub use on_text::{check_media, check_multivariant, check_refresh, check_renditions};

/// The same judgements on text, with errors first and then warnings.
#[cfg(any(test, fuzzing))]
mod on_text {
    use super::{MediaPlaylist, Multivariant, Report, WHOLE};
    use crate::conformance::report::Finding;
    use crate::conformance::{Rule, Severity};
    use crate::format::hls::read::PlaylistError;

    pub fn check_multivariant(text: &str) -> Vec<Finding> {
        findings(|report| Multivariant::parse(text).map(|playlist| report.check_multivariant(&playlist)))
    }

    pub fn check_media(text: &str) -> Vec<Finding> {
        findings(|report| MediaPlaylist::parse(text).map(|playlist| report.check_media_playlist(&playlist)))
    }

    /// Each media playlist against the first.
    pub fn check_renditions(texts: &[&str]) -> Vec<Finding> {
        findings(|report| {
            let playlists =
                texts.iter().map(|text| MediaPlaylist::parse(text)).collect::<Result<Vec<_>, _>>()?;
            for (index, other) in playlists.iter().enumerate().skip(1) {
                let mut own = Report::default();
                own.check_rendition(&playlists[0], other);
                report.include(own, &format!("playlist {index}"));
            }
            Ok(())
        })
    }

    /// Either may be a delta update, but most can be judged when `before` is whole.
    pub fn check_refresh(before: &str, after: &str) -> Vec<Finding> {
        findings(|report| {
            let before = MediaPlaylist::parse(before)?;
            report.check_playlist_refresh(&before, &MediaPlaylist::parse_after(after, &before)?);
            Ok(())
        })
    }

    fn findings(judge: impl FnOnce(&mut Report) -> Result<(), PlaylistError>) -> Vec<Finding> {
        let mut report = Report::default();
        if let Err(error) = judge(&mut report) {
            report.unreadable(Rule::HlsSyntax, WHOLE, error);
        }
        report.findings(Severity::Error).chain(report.findings(Severity::Warning)).cloned().collect()
    }
}

/// A time in a message.
fn seconds(time: Time) -> String {
    format!("{:.3} s", time.as_secs_f64())
}
