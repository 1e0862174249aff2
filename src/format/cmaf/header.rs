//! The CMAF header, which DASH calls an Initialization Segment.

use super::boxes::{Boxes, Fields};
use super::sample_entry::SampleEntry;
use super::{CmafError, FourCc};
use crate::format::time::{Ticks, Timescale};

/// What a header says of its first track.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub track_id: u32,
    /// `vide`, `soun`, `subt`, `text` or another.
    pub handler: FourCc,
    pub timescale: Timescale,
    pub sample_entry: SampleEntry,
    /// What the edit list adds to a composition time to give a presentation time.
    pub edit_offset: Ticks,
    pub defaults: SampleDefaults,
}

/// For samples that do not state their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SampleDefaults {
    pub duration: u32,
    pub size: u32,
    pub flags: u32,
}

impl Header {
    /// Reads the `moov` box. Whatever follows it is ignored, whole or not.
    pub fn parse(bytes: &[u8]) -> Result<Self, CmafError> {
        let moov = Boxes::new(bytes).seek(b"moov")?;
        let trak = moov.child(b"trak")?;
        let mdia = trak.child(b"mdia")?;
        let track_id = after_dates(trak.child(b"tkhd")?)?.u32()?;
        let timescale = after_dates(mdia.child(b"mdhd")?)?.timescale()?;
        let handler = mdia.child(b"hdlr")?.skip(8)?.four_cc()?;
        let stsd = mdia.child(b"minf")?.child(b"stbl")?.child(b"stsd")?;
        Ok(Self {
            track_id,
            handler,
            timescale,
            sample_entry: SampleEntry::parse(stsd, handler)?,
            edit_offset: edit_offset(moov, trak, timescale)?,
            defaults: defaults(moov, track_id)?,
        })
    }
}

/// Skips the creation and modification times that open `mvhd`, `tkhd` and `mdhd`.
fn after_dates(mut fields: Fields) -> Result<Fields, CmafError> {
    let (version, _) = fields.version_and_flags()?;
    fields.skip(if version == 0 { 8 } else { 16 }).copied()
}

/// Empty edits delay the track, and the first other edit skips into it. Players read no further.
fn edit_offset(moov: Fields, trak: Fields, timescale: Timescale) -> Result<Ticks, CmafError> {
    let Some(edts) = trak.optional(b"edts")? else { return Ok(Ticks::ZERO) };
    let Some(mut elst) = edts.optional(b"elst")? else { return Ok(Ticks::ZERO) };
    let (version, _) = elst.version_and_flags()?;
    let (mut delay, mut skipped) = (Ticks::ZERO, Ticks::ZERO);
    for _ in 0..elst.u32()? {
        let (duration, media_time) = (elst.versioned(version)?, elst.versioned(version)?);
        elst.skip(4)?; // media_rate
        let empty = if version == 0 { u32::MAX.into() } else { u64::MAX };
        if media_time != empty {
            skipped = media_time.into();
            break;
        }
        delay = delay + duration.into();
    }
    if delay > Ticks::ZERO {
        // An edit's duration counts in the movie's timescale.
        delay = after_dates(moov.child(b"mvhd")?)?.timescale()?.convert(delay, timescale);
    }
    Ok(delay - skipped)
}

fn defaults(moov: Fields, track_id: u32) -> Result<SampleDefaults, CmafError> {
    let Some(mvex) = moov.optional(b"mvex")? else { return Ok(SampleDefaults::default()) };
    for trex in mvex.all(b"trex") {
        let mut trex = trex?;
        if trex.skip(4)?.u32()? == track_id {
            return Ok(SampleDefaults {
                duration: trex.skip(4)?.u32()?,
                size: trex.u32()?,
                flags: trex.u32()?,
            });
        }
    }
    Ok(SampleDefaults::default())
}
