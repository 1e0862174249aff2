//! An ad's segments in a media playlist.

use std::fmt::Write;

use super::copy::{self, Original, Seam, SegmentCopy, micros};
use super::file::HlsFile;
use super::listing::Listing;
use super::text;
use crate::format::mpd::{ContentType, Resource};
use crate::format::time::{ROUNDING, Time};
use crate::render::route::SegmentPath;
use crate::splice::hls::{AdSlot, AdTrack, Kind, Sequence};
use crate::splice::{HOSTED, PodAd};

/// One discontinuity sequence of an ad, or of a loop of slate.
pub(super) struct AdLines<'a> {
    pub listing: &'a Listing<'a>,
    pub sequence: &'a Sequence<'a>,
    pub slot: &'a AdSlot<'a>,
    pub track: &'a AdTrack,
}

impl AdLines<'_> {
    /// `keys` are those in force, before the sequence and after.
    pub fn write(&self, keys: &mut Vec<String>, out: &mut String) -> Result<(), String> {
        let Self { listing, sequence, slot, track } = *self;
        if listing.rendition.kind.is_text() {
            self.write_empty_text(out);
            return Ok(());
        }
        let (set, own) = track.in_ad(slot.fitted);
        listing.write_keys(keys, &text::keys_of(listing.snapshot, set, own)?.attributes, out);
        if let Some(header) = &track.header {
            let mut uri = String::new();
            self.push_uri(header, None, &mut uri);
            text::push_map(out, Some(header), &uri);
        }
        listing.write_date(sequence, out);
        let mut from = sequence.boundary(sequence.listed.start);
        for index in sequence.listed.clone() {
            let to = sequence.boundary(index + 1);
            text::push_duration(out, from, to);
            self.write_segment(index, out);
            from = to;
        }
        Ok(())
    }

    fn write_segment(&self, index: u64, out: &mut String) {
        let Self { listing, sequence, slot, track } = *self;
        let (segment, kind) = (&track.segments[index as usize], listing.rendition.kind);
        let Some(media) = &segment.media else { return text::push_gap(out) };
        let length = sequence.span.end - slot.span.start;
        // With `@duration`, a last segment is only nominally as long as the others.
        let may_be_cut = || track.in_ad(slot.fitted).1.segments.duration.is_none() || self.is_cut_short();
        let listed = (
            (index == 0).then_some(Time::ZERO),
            (index + 1 == sequence.all.end && may_be_cut()).then_some(length),
        );
        let seam = Seam {
            kind,
            listed,
            own: segment.span.clone(),
            media_zero: self.media_zero(),
            is_live: listing.is_live,
        };
        let keep = if kind == Kind::IFrames { Some(seam.keyframe()) } else { seam.keep() };
        let copy = keep.map(|keep| {
            let creative = slot.fitted.creative.key.clone();
            let original = Original::Ad { creative, track: track.place, number: segment.number };
            listing.sealed(SegmentCopy { original, keep, is_webvtt: false })
        });
        let has_beacon = self.fires_beacons() && slot.ad.is_some_and(|ad| ad.has_moment_in(&segment.span));
        match copy {
            Some(file) if has_beacon || self.is_signed_by_proxy() => {
                self.push_tracked_uri(Some(segment.number), out);
                let _ = write!(out, "?copy={file}");
            }
            Some(file) => self.push_own_uri(&file, index, out),
            None => {
                text::push_range(out, media);
                if has_beacon {
                    self.push_tracked_uri(Some(segment.number), out);
                } else {
                    self.push_uri(media, Some(segment.number), out);
                }
            }
        }
        out.push('\n');
    }

    fn is_cut_short(&self) -> bool {
        self.slot.span.end - self.slot.span.start + ROUNDING < self.slot.fitted.duration
    }

    /// The track's media time at the ad's start.
    fn media_zero(&self) -> Time {
        copy::offset(self.track.in_ad(self.slot.fitted).1) + self.slot.fitted.lead
    }

    /// Every viewer fetches the video, if there is any.
    fn fires_beacons(&self) -> bool {
        let has_video = || self.slot.fitted.own_sets().any(|set| set.content_type == ContentType::Video);
        self.listing.rendition.kind == Kind::Video
            || (self.listing.rendition.kind == Kind::Audio && !has_video())
    }

    /// Without these, the cues that follow the break come early.
    fn write_empty_text(&self, out: &mut String) {
        let Self { listing, sequence, slot, .. } = *self;
        let (viewer, is_imsc) = (listing.viewer, listing.rendition.kind == Kind::Imsc);
        if is_imsc {
            let mut map = String::new();
            text::push_map(&mut map, None, &text::own_uri(&HlsFile::EmptyImscHeader));
            viewer.push_text(out, &map, viewer.tokens_of_header(sequence.discontinuity_number));
        }
        listing.write_date(sequence, out);
        let media_time = |time: Time| micros((time - slot.span.start + self.media_zero()).max(Time::ZERO));
        for index in sequence.listed.clone() {
            let (from, to) = (sequence.boundary(index), sequence.boundary(index + 1));
            text::push_duration(out, from, to);
            let file = if is_imsc {
                HlsFile::EmptyImsc(media_time(from)..media_time(to))
            } else {
                HlsFile::EmptyWebVtt
            };
            self.push_own_uri(&file, index, out);
            out.push('\n');
        }
    }

    fn push_own_uri(&self, file: &HlsFile, index: u64, out: &mut String) {
        let (viewer, sequence) = (self.listing.viewer, self.sequence);
        let tokens = viewer.tokens_of_segment(sequence.media_number + (index - sequence.listed.start));
        viewer.push_text(out, &text::own_uri(file), tokens);
    }

    /// Only the session's record has the viewer's signature, so the proxy adds it to each redirect.
    fn is_signed_by_proxy(&self) -> bool {
        let (fitted, is_all_proxied) = (self.slot.fitted, |ad: &PodAd| ad.tracked && !ad.direct_audio);
        fitted.creative.source.asked.is_some()
            && fitted.offered_as.is_none()
            && self.slot.ad.is_some_and(is_all_proxied)
    }

    /// Of a file that has no beacon. `number` is `None` for the header.
    fn push_uri(&self, file: &Resource, number: Option<u64>, out: &mut String) {
        let (fitted, creative) = (self.slot.fitted, &self.slot.fitted.creative);
        if self.is_signed_by_proxy() {
            return self.push_tracked_uri(number, out);
        }
        match (file.url.as_str().strip_prefix(HOSTED), creative.resigning(fitted.offered_as.as_ref())) {
            (Some(path), _) if creative.hosted_path().is_some() => {
                out.extend([self.listing.viewer.proxy, path])
            }
            (_, Some(resigning)) => out.push_str(resigning.of_url(&file.url).as_str()),
            _ => out.push_str(file.url.as_str()),
        }
    }

    fn push_tracked_uri(&self, number: Option<u64>, out: &mut String) {
        let (viewer, slot) = (self.listing.viewer, self.slot);
        out.extend([viewer.proxy, viewer.segments]);
        SegmentPath::push_place_part(out, slot.break_id, slot.place);
        out.push_str(&SegmentPath::creative_part(&slot.fitted.creative.key));
        let id = SegmentPath::track_id(self.track.place, 0);
        out.push_str(
            &number.map_or_else(|| SegmentPath::header_part(&id), |own| SegmentPath::media_part(&id, own)),
        );
    }
}
