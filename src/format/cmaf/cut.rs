//! A copy of a media segment with only some of its samples. Nothing is decoded or decrypted.
//!
//! HLS plays a listed segment whole, so one that lies across a seam has to be cut.

mod encryption;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::encryption::SampleEncryption;
use super::boxes::Fields;
use super::chunk::{Chunk, Sample, chunks};
use super::write::{boxed, table, tfdt, words};
use super::{CmafError, FourCc, Header};
use crate::format::time::{ROUNDING, Ticks, Time, Timescale};

const BOX_HEADER: usize = 8;
const DEFAULT_BASE_IS_MOOF: u32 = 0x2_0000;

/// The part of `segment` in `keep`, which is in microseconds of presentation time.
///
/// A sample of sound or text is kept if its midpoint is, so two cuts at one instant share no sample
/// and lose none. Video keeps what its frames in `keep` need to be decoded, so it may begin earlier
/// and end later. At least one sample is always kept.
///
/// `styp` and `sidx` describe the whole segment, and are left out.
pub fn cut(header: &[u8], segment: &[u8], keep: Range<i64>) -> Result<Vec<u8>, CmafError> {
    let header = Header::parse(header)?;
    let chunks = chunks(segment, &header)?;
    let samples: Vec<Sample> = chunks.iter().flat_map(|chunk| &chunk.samples).copied().collect();
    if samples.is_empty() {
        return Err(CmafError::Invalid(FourCc(*b"moof"), "has no samples"));
    }
    let keep = Time::from_micros(keep.start)..Time::from_micros(keep.end);
    let kept = if header.handler == b"vide" {
        decodable(&samples, &header, keep)
    } else {
        by_midpoint(&samples, &header, keep)
    };
    let (mut out, mut first) = (Vec::new(), 0);
    for chunk in &chunks {
        let within = |index: usize| index.saturating_sub(first).min(chunk.samples.len());
        let own = within(kept.start)..within(kept.end);
        if !own.is_empty() {
            write_preamble(chunk, &own, &header, &mut out);
            write_chunk(chunk, &own, &mut out)?;
        }
        first += chunk.samples.len();
    }
    Ok(out)
}

fn by_midpoint(samples: &[Sample], header: &Header, keep: Range<Time>) -> Range<usize> {
    let count_before = |instant: Time| {
        let is_before = |sample: &&Sample| {
            let start = header.timescale.time(sample.presentation_time(header));
            start + header.timescale.time(Ticks(sample.duration.into())).scaled(1, 2) < instant
        };
        samples.iter().take_while(is_before).count()
    };
    let (start, end) = (count_before(keep.start), count_before(keep.end));
    if start < end {
        return start..end;
    }
    let has_begun = |sample: &Sample| header.timescale.time(sample.presentation_time(header)) <= keep.start;
    let nearest = samples.iter().rposition(has_begun).unwrap_or(0);
    nearest..nearest + 1
}

/// A frame needs only frames that come before it in decode order, back to a sync sample.
fn decodable(samples: &[Sample], header: &Header, keep: Range<Time>) -> Range<usize> {
    let shown = |sample: &Sample| header.timescale.time(sample.presentation_time(header));
    let first = samples.iter().rposition(|sample| sample.is_sync() && shown(sample) <= keep.start + ROUNDING);
    let last = samples.iter().rposition(|sample| shown(sample) <= keep.end - ROUNDING);
    let first = first.unwrap_or(0);
    first..last.unwrap_or(0).max(first) + 1
}

fn write_preamble(chunk: &Chunk, kept: &Range<usize>, header: &Header, out: &mut Vec<u8>) {
    let start = |samples: &[Sample]| {
        samples.iter().map(|sample| sample.presentation_time(header)).min().unwrap_or_default()
    };
    let removed = start(&chunk.samples[kept.clone()]) - start(&chunk.samples);
    for found in &chunk.preamble {
        let moved = if found.kind == b"emsg" { moved_event(*found, removed, header.timescale) } else { None };
        out.extend(moved.unwrap_or_else(|| copy(*found)));
    }
}

/// A version 0 `emsg` counts from the start of its media, which is now `removed` later.
fn moved_event(emsg: Fields, removed: Ticks, track: Timescale) -> Option<Vec<u8>> {
    let mut fields = emsg;
    if fields.version_and_flags().ok()?.0 != 0 {
        return None;
    }
    let (_scheme, _value) = (fields.string().ok()?, fields.string().ok()?);
    let removed = track.convert(removed, fields.timescale().ok()?);
    let before = &emsg.rest[..emsg.rest.len() - fields.rest.len()];
    let delta = u32::try_from(i128::from(fields.u32().ok()?) - removed.0).unwrap_or(0);
    Some(boxed(b"emsg", &[before, &delta.to_be_bytes(), fields.rest]))
}

/// Boxes that are not known here may describe samples by their places, so they are left out.
fn write_chunk(chunk: &Chunk, kept: &Range<usize>, out: &mut Vec<u8>) -> Result<(), CmafError> {
    let samples = &chunk.samples[kept.clone()];
    let mfhd = copy(chunk.moof.child(b"mfhd")?);
    let licences =
        chunk.moof.all(b"pssh").map(|pssh| pssh.map(copy)).collect::<Result<Vec<_>, _>>()?.concat();
    let groups = sample_groups(chunk.traf, kept)?;
    let encryption = SampleEncryption::of(chunk)?;
    let tfhd = match chunk.tfhd.sample_description_index {
        Some(index) => table(b"tfhd", &[DEFAULT_BASE_IS_MOOF | 0x02, chunk.tfhd.track_id, index]),
        None => table(b"tfhd", &[DEFAULT_BASE_IS_MOOF, chunk.tfhd.track_id]),
    };
    let tfdt = tfdt(samples.first().map_or(0, |first| first.decode_time));
    let moof = |data_offset: usize| {
        let mut traf = [&tfhd[..], &tfdt, &trun(samples, data_offset), &groups].concat();
        if let Some(encryption) = &encryption {
            traf.extend(encryption.boxes(kept, 2 * BOX_HEADER + mfhd.len() + traf.len()));
        }
        boxed(b"moof", &[&mfhd, &boxed(b"traf", &[&traf]), &licences])
    };
    out.extend(moof(moof(0).len() + BOX_HEADER));
    out.extend(boxed(b"mdat", &samples.iter().map(|sample| sample.data).collect::<Vec<_>>()));
    Ok(())
}

/// Each sample states all its fields, so that no default matters.
fn trun(samples: &[Sample], data_offset: usize) -> Vec<u8> {
    let has_offsets = samples.iter().any(|sample| sample.composition_offset != 0);
    let version = u32::from(samples.iter().any(|sample| sample.composition_offset < 0));
    let flags = if has_offsets { 0xf01 } else { 0x701 };
    let mut fields = vec![version << 24 | flags, samples.len() as u32, data_offset as u32];
    for sample in samples {
        fields.extend([sample.duration, sample.data.len() as u32, sample.flags]);
        fields.extend(has_offsets.then_some(sample.composition_offset as u32));
    }
    table(b"trun", &fields)
}

/// The groups say which key a sample has, when keys rotate, and how far sound must be pre-rolled.
fn sample_groups(traf: Fields, kept: &Range<usize>) -> Result<Vec<u8>, CmafError> {
    let mut out = Vec::new();
    for child in traf.children() {
        let child = child?;
        match &child.kind.0 {
            b"sgpd" => out.extend(copy(child)),
            b"sbgp" => out.extend(sample_to_group(child, kept)?),
            _ => {}
        }
    }
    Ok(out)
}

fn sample_to_group(mut sbgp: Fields, kept: &Range<usize>) -> Result<Vec<u8>, CmafError> {
    // Version 1 has a parameter after the grouping type.
    let head = sbgp.take(if sbgp.rest.first() == Some(&1) { 12 } else { 8 })?;
    let (mut rows, mut first) = (Vec::new(), 0_usize);
    for _ in 0..sbgp.u32()? {
        let (end, group) = (first.saturating_add(sbgp.u32()? as usize), sbgp.u32()?);
        let count = end.min(kept.end).saturating_sub(first.max(kept.start));
        if count > 0 {
            rows.extend([count as u32, group]);
        }
        first = end;
    }
    Ok(boxed(b"sbgp", &[head, &words(&[rows.len() as u32 / 2]), &words(&rows)]))
}

fn copy(fields: Fields) -> Vec<u8> {
    boxed(&fields.kind.0, &[fields.rest])
}
