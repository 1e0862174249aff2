//! The multivariant playlist: each video rung with each group of audio.

use std::fmt::Write;

use super::file::HlsFile;
use super::groups::{Group, write_captions};
use super::offered::{Links, Offered, offered};
use crate::format::mpd::DynamicRange;
use crate::splice::Snapshot;
use crate::splice::hls::Kind;

/// The error says why the stream cannot be given as HLS.
pub fn multivariant(snapshot: &Snapshot, links: &Links<'_>) -> Result<String, String> {
    let offered = offered(snapshot, &mut Vec::new())?;
    let mut out = String::from("#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-INDEPENDENT-SEGMENTS\n");
    let mut keys: Vec<&String> = Vec::new();
    for key in offered.iter().filter(|_| links.asset.is_none()).flat_map(|own| &own.keys.attributes) {
        if !keys.contains(&key) {
            out.extend(["#EXT-X-SESSION-KEY:", key, "\n"]);
            keys.push(key);
        }
    }
    let of_kind = |kind: Kind| offered.iter().filter(move |own| own.rendition.kind == kind);
    let (audio, subtitles) = (Group::of_audio(&offered), Group::of_subtitles(&offered));
    let has_video = of_kind(Kind::Video).next().is_some();
    let is_listed = |group: &Group<'_>| has_video || group.members.len() > 1;
    audio
        .iter()
        .filter(|group| is_listed(group))
        .chain(&subtitles)
        .for_each(|group| group.write(links, &mut out));

    let mut shared = subtitles.as_ref().map_or(String::new(), |group| format!(",SUBTITLES=\"{}\"", group.id));
    if let Some(video) = of_kind(Kind::Video).next() {
        // Unless told, Shaka Player fetches later segments to look for captions, and so would send their beacons.
        let group = if write_captions(video, &mut out) { "\"captions\"" } else { "NONE" };
        shared.extend([",CLOSED-CAPTIONS=", group]);
    }
    let imsc = subtitles.iter().flat_map(|group| &group.members).find(|own| own.rendition.kind == Kind::Imsc);
    for group in audio.iter().map(Some).chain(audio.is_empty().then_some(None)) {
        let members = group.map_or(&[][..], |group| &group.members);
        let alone = group.and_then(Group::default_member).filter(|_| !has_video);
        for lead in of_kind(Kind::Video).chain(alone) {
            let audio_rate = members.iter().map(|own| own.rung.bandwidth).max().unwrap_or_default();
            let rate = u64::from(audio_rate) + if has_video { lead.rung.bandwidth.into() } else { 0 };
            out.push_str("#EXT-X-STREAM-INF:");
            write_variant(lead, rate, members.iter().chain(imsc).copied(), &mut out);
            if let Some((frames, seconds)) = lead.rung.frame_rate.filter(|_| has_video) {
                let _ = write!(out, ",FRAME-RATE={:.3}", f64::from(frames) / f64::from(seconds));
            }
            if let Some(group) = group.filter(|group| is_listed(group)) {
                let _ = write!(out, ",AUDIO=\"{}\"", group.id);
            }
            let _ = writeln!(out, "{shared}\n{}", links.uri(&HlsFile::Media(lead.rendition.id, links.asset)));
        }
    }
    for trick in of_kind(Kind::IFrames) {
        out.push_str("#EXT-X-I-FRAME-STREAM-INF:");
        write_variant(trick, trick.rung.bandwidth.into(), std::iter::empty(), &mut out);
        let _ = writeln!(out, ",URI=\"{}\"", links.uri(&HlsFile::Media(trick.rendition.id, links.asset)));
    }
    Ok(out)
}

fn write_variant<'a>(
    lead: &'a Offered<'a>,
    rate: u64,
    others: impl Iterator<Item = &'a Offered<'a>>,
    out: &mut String,
) {
    // `@bandwidth` lets a buffer smooth the peaks, which HLS counts segment by segment.
    let _ = write!(out, "BANDWIDTH={},AVERAGE-BANDWIDTH={}", (rate + rate / 10).max(1), rate.max(1));
    let mut codecs: Vec<&str> = Vec::new();
    for codec in std::iter::once(lead).chain(others).flat_map(|own| &own.codecs) {
        if !codecs.contains(&codec.as_str()) {
            codecs.push(codec);
        }
    }
    let _ = write!(out, ",CODECS=\"{}\"", codecs.join(","));
    if let Some((width, height)) = lead.rung.width.zip(lead.rung.height) {
        let _ = write!(out, ",RESOLUTION={width}x{height}");
    }
    out.push_str(match lead.rendition.layout.dynamic_range {
        None => "",
        Some(DynamicRange::Sdr) => ",VIDEO-RANGE=SDR",
        Some(DynamicRange::Pq) => ",VIDEO-RANGE=PQ",
        Some(DynamicRange::Hlg | DynamicRange::CompatibleHlg) => ",VIDEO-RANGE=HLG",
    });
}
