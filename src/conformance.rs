//! Judges an MPD, its updates and its media, and HLS playlists. `docs/reference/check.md` lists the rules.

mod cmaf_profile;
mod continuous;
mod coverage;
mod guided;
pub mod hls;
mod links;
mod media;
mod periods;
mod references;
mod report;
mod rule;
mod svta;
mod track;
mod update;

pub use media::Media;
pub use report::{Report, Severity};
pub use rule::Rule;
pub use track::{Track, tracks};

use crate::format::mpd::Mpd;
use crate::format::xml;

/// Rules to apply even though the MPD does not claim the DASH profile for CMAF.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profiles {
    pub cmaf: bool,
    /// Continuous multi-Period content, which includes the CMAF profile.
    pub continuous: bool,
}

impl Report {
    /// Judges one MPD, and whatever `media` holds of its headers, indexes and segments.
    pub fn check(&mut self, mpd: &Mpd, media: &Media, profiles: Profiles) {
        let seams = links::Seams::new(mpd);
        periods::check(mpd, self);
        guided::check(mpd, self);
        svta::check(mpd, self);
        links::check(&seams, media, self);
        for track in tracks(mpd) {
            coverage::check(track, &seams, media, self);
            media.check(track, self);
        }
        let claimed = cmaf_profile::is_claimed(&mpd.element);
        cmaf_profile::check(mpd, media, claimed || profiles.cmaf || profiles.continuous, self);
        if (claimed || profiles.continuous) && mpd.periods.len() > 1 {
            continuous::check(&seams, media, self);
        }
    }

    /// Judges the ids and references in an MPD's text, but for those of its Periods, sets and links.
    pub fn check_references(&mut self, text: &[u8]) {
        if let Ok(root) = xml::parse(text) {
            references::check(&root, self);
        }
    }

    /// Judges the MPD that the Period at `index` of a List MPD imports, as an import.
    pub fn check_import(&mut self, list: &Mpd, index: usize, imported: &Mpd) {
        if let Some(at) = track::periods(list).nth(index) {
            guided::check_import(at, imported, self);
        }
    }

    /// Judges what a player that holds `old` finds in `new`.
    pub fn check_update(&mut self, old: &Mpd, new: &Mpd) {
        update::check(old, new, self);
    }
}

/// A sentence for each id in the MPD that repeats, and each reference that does not resolve.
#[cfg(test)]
pub fn broken_references(text: &str) -> Vec<String> {
    use Rule::{LinkTarget, PeriodId, ProtectionId, Reference, RepresentationId, SetId};
    let mpd = Mpd::parse(text.as_bytes(), &crate::testing::URL.parse().unwrap()).unwrap();
    let mut report = Report::default();
    periods::check(&mpd, &mut report);
    links::check(&links::Seams::new(&mpd), &Media::default(), &mut report);
    report.check_references(text.as_bytes());
    let rules = [PeriodId, SetId, RepresentationId, ProtectionId, Reference, LinkTarget];
    let all = report.findings(Severity::Error).chain(report.findings(Severity::Warning));
    all.filter(|found| rules.contains(&found.rule))
        .map(|found| format!("{}: {}: {}", found.rule.id(), found.place, found.message))
        .collect()
}

#[cfg(test)]
mod tests;
