//! The bodies of the fuzz targets in `.fuzz/`. Each takes any bytes, and panics only on a fault.
#![expect(clippy::expect_used, reason = "a panic is how a fuzz target reports")]

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use url::Url;

use crate::conformance::{Media, Profiles, Report, hls, tracks};
use crate::format::cmaf::{Header, Segment, SegmentIndex, cut, samples};
use crate::format::mpd::Mpd;
use crate::format::scte35::{SpliceInfoSection, encode};
use crate::format::subtitles::{HlsSource, hls_segment};
use crate::format::time::Time;
use crate::format::vast::{self, Document};
use crate::format::xml;
use crate::{Ad, Content, Mode, Stitcher};

static ORIGIN: LazyLock<Url> =
    LazyLock::new(|| Url::parse("https://origin.example/show/index.mpd?token=1").expect("a valid URL"));

/// What is written parses, and loses nothing on a further trip.
pub fn xml(bytes: &[u8]) {
    let rewritten = |text: &str| xml::parse(text.as_bytes()).expect("written XML parses").to_string();
    let Ok(root) = xml::parse(bytes) else { return };
    // The first trip may still drop white space that was written as character references.
    let settled = rewritten(&root.to_string());
    assert_eq!(rewritten(&settled), settled);
}

/// A cue in each of its forms.
pub fn scte35(bytes: &[u8]) {
    let from_xml = xml::parse(bytes).ok().and_then(|root| SpliceInfoSection::from_xml(&root).ok());
    let from_text = SpliceInfoSection::decode_text(&String::from_utf8_lossy(bytes)).ok();
    // No mutation survives the CRC, so a copy gets a true one.
    let mut mended = bytes[..bytes.len().saturating_sub(4)].to_vec();
    encode::seal(&mut mended);
    let from_binary = [bytes, &mended].map(|bytes| SpliceInfoSection::decode(bytes).ok());
    for cue in [from_xml, from_text].into_iter().chain(from_binary).flatten() {
        black_box((cue.to_string(), cue.variables(None), cue.variables(Some(1))));
    }
}

/// A self-initializing file: header, index and segments.
pub fn boxes(bytes: &[u8]) {
    let _ = black_box(SegmentIndex::parse(bytes, u64::MAX - u64::from(u32::MAX)));
    if let Ok(header) = Header::parse(bytes) {
        let _ = black_box((header.codecs(), header.family(), Segment::parse(bytes, &header)));
        if let Ok(copy) = cut(bytes, bytes, 50_000..150_000) {
            assert!(Segment::is_whole(&copy));
            assert!(!samples(&copy, &header).expect("a cut copy is readable").is_empty());
        }
        let _ = black_box(hls_segment(HlsSource::Wvtt { header: bytes, segment: bytes }, 0..i64::MAX, 0));
    }
}

/// VAST or VMAP, with what is worked out from it.
pub fn vast(bytes: &[u8]) {
    let Ok(document) = Document::parse(bytes) else { return };
    black_box((document.to_json(), document.to_string()));
    match document {
        Document::Vast(document) => {
            for url in document.ads.iter().filter_map(|ad| ad.wrapper.as_ref()?.ad_tag_uri.as_ref()) {
                let _ = black_box(vast::expand(url, |name| Some(name.to_owned())));
            }
        }
        Document::Vmap(document) => {
            for ad_break in &document.breaks {
                let times = ad_break.times(Time::from_secs(3600), &[Time::from_secs(600)]);
                black_box(times.into_iter().flatten().nth(100));
            }
        }
    }
}

/// A playlist or an MPD through the checker. Whatever else is wrong with an MPD, it is a legal update of itself.
pub fn check(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    black_box((hls::check_multivariant(&text), hls::check_media(&text)));
    black_box((hls::check_renditions(&[&text, &text]), hls::check_refresh(&text, &text)));
    let Ok(mpd) = Mpd::parse(bytes, &ORIGIN) else { return };
    let media = Media { now: Time::from_secs(3600), ..Media::default() };
    for track in tracks(&mpd) {
        black_box((track.representation.initialization(), media.samples(track)));
    }
    Report::default().check(&mpd, &media, Profiles { cmaf: true, continuous: true });
    let mut update = Report::default();
    update.check_update(&mpd, &mpd);
    assert_eq!(update.to_string(), Report::default().to_string());
}

/// Content through each mode of the splice. A live MPD is refreshed once. What comes out is an MPD.
pub fn stitch(bytes: &[u8]) {
    const AD: &str = r#"<MPD mediaPresentationDuration="PT3S"><Period>
        <SegmentTemplate duration="1" media="$RepresentationID$/$Number$"/>
        <AdaptationSet mimeType="video/mp4" codecs="avc1.64001f"><Representation id="v"/></AdaptationSet>
        <AdaptationSet mimeType="audio/mp4" codecs="mp4a.40.2"><Representation id="a"/></AdaptationSet>
        </Period></MPD>"#;
    let Ok(content) = Content::parse(bytes, ORIGIN.as_str()) else { return };
    let ad = Ad::parse(AD.as_bytes(), "https://ads.example/index.mpd").expect("a valid ad");
    let start = content.0.periods.first().map_or(Time::ZERO, |period| period.start);
    let now = content.0.publish_time.and_then(|time| time.try_into().ok()).unwrap_or(SystemTime::UNIX_EPOCH);
    for mode in [Mode::Replace, Mode::Insert, Mode::Remove, Mode::Split] {
        let mut stitcher = Stitcher::new(mode);
        // The input doubles as an ad, when it can be one.
        stitcher.set_ads(Ad::parse(bytes, ORIGIN.as_str()).into_iter().chain([ad.clone()]));
        stitcher.set_slate(Some(ad.clone()));
        stitcher.add_break((start + Time::from_secs(9)).to_std(), Some(Duration::from_secs(5)));
        for later in 0..=u64::from(content.0.dynamic) {
            if stitcher.refresh(content.clone(), now + Duration::from_secs(4 * later)).is_ok() {
                let stitched = stitcher.mpd().expect("an MPD after a refresh");
                Mpd::parse(stitched.as_bytes(), &ORIGIN).expect("the stitched MPD parses");
            }
        }
    }
}

#[cfg(test)]
mod tests;
