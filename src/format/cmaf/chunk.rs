//! Every sample of a media segment, chunk by chunk (ISO/IEC 14496-12, 8.8).

use super::boxes::{Boxes, Fields};
use super::header::SampleDefaults;
use super::segment::{SAMPLE_IS_NON_SYNC, TrackFragmentHeader};
use super::{CmafError, FourCc, Header};
use crate::format::time::Ticks;

/// Over an hour of sound. Samples can take no bytes, so the size of a segment is no bound.
const MAX_SAMPLES: usize = 1 << 18;
/// Keeps every size and offset of a copy within 31 bits.
const MAX_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample<'a> {
    pub decode_time: u64,
    pub duration: u32,
    pub composition_offset: i64,
    pub flags: u32,
    pub data: &'a [u8],
}

impl Sample<'_> {
    pub fn presentation_time(&self, header: &Header) -> Ticks {
        Ticks::from(self.decode_time) + Ticks(self.composition_offset.into()) + header.edit_offset
    }

    pub fn is_sync(&self) -> bool {
        self.flags & SAMPLE_IS_NON_SYNC == 0
    }
}

/// One `moof` and its media.
pub(super) struct Chunk<'a> {
    /// The `emsg` and `prft` boxes before it.
    pub preamble: Vec<Fields<'a>>,
    pub moof: Fields<'a>,
    pub traf: Fields<'a>,
    pub tfhd: TrackFragmentHeader,
    /// The segment from the first byte of the `moof`, which is where offsets count from.
    pub base: &'a [u8],
    pub samples: Vec<Sample<'a>>,
}

/// The samples of a whole segment, in decode order.
pub fn samples<'a>(segment: &'a [u8], header: &Header) -> Result<Vec<Sample<'a>>, CmafError> {
    Ok(chunks(segment, header)?.into_iter().flat_map(|chunk| chunk.samples).collect())
}

pub(super) fn chunks<'a>(segment: &'a [u8], header: &Header) -> Result<Vec<Chunk<'a>>, CmafError> {
    if segment.len() > MAX_BYTES {
        return Err(CmafError::Invalid(FourCc(*b"mdat"), "is over 1 GiB"));
    }
    // This names the fault best when the bytes are no segment at all.
    Boxes::new(segment).seek(b"moof")?;
    let mut reader = Reader { decode_time: None, samples_left: MAX_SAMPLES, bytes_left: segment.len() };
    let (mut boxes, mut chunks, mut preamble) = (Boxes::new(segment), Vec::new(), Vec::new());
    loop {
        let base = &segment[segment.len() - boxes.remaining()..];
        let Some(found) = boxes.next().transpose()? else { return Ok(chunks) };
        match &found.kind.0 {
            b"emsg" | b"prft" => preamble.push(found),
            b"moof" => {
                let traf = only_traf(found)?;
                let tfhd = TrackFragmentHeader::parse(traf.child(b"tfhd")?, header.defaults)?;
                if tfhd.has_base_data_offset {
                    return Err(
                        traf.invalid("counts its offsets from the start of a file, which CMAF forbids")
                    );
                }
                let samples = reader.track_fragment(traf, tfhd.defaults, base)?;
                let preamble = std::mem::take(&mut preamble);
                chunks.push(Chunk { preamble, moof: found, traf, tfhd, base, samples });
            }
            _ => {}
        }
    }
}

fn only_traf(moof: Fields) -> Result<Fields, CmafError> {
    if moof.all(b"traf").nth(1).transpose()?.is_some() {
        return Err(moof.invalid("has several traf boxes, which CMAF forbids"));
    }
    moof.child(b"traf")
}

/// What carries over from one run of samples to the next.
struct Reader {
    decode_time: Option<u64>,
    samples_left: usize,
    /// Runs could name the same bytes again and again.
    bytes_left: usize,
}

impl Reader {
    fn track_fragment<'a>(
        &mut self,
        traf: Fields,
        defaults: SampleDefaults,
        base: &'a [u8],
    ) -> Result<Vec<Sample<'a>>, CmafError> {
        let mut decode_time = match self.decode_time {
            Some(carried) if traf.optional(b"tfdt")?.is_none() => carried,
            _ => {
                let mut tfdt = traf.child(b"tfdt")?;
                let (version, _) = tfdt.version_and_flags()?;
                tfdt.versioned(version)?
            }
        };
        let whole = Fields::new(FourCc(*b"mdat"), base);
        let (mut media, mut samples) = (whole, Vec::new());
        for trun in traf.all(b"trun") {
            let mut trun = trun?;
            let (version, flags) = trun.version_and_flags()?;
            let count = trun.u32()? as usize;
            self.samples_left =
                self.samples_left.checked_sub(count).ok_or(trun.invalid("has too many samples"))?;
            // With no offset, a run's media follows that of the run before.
            if let Some(offset) = trun.flagged(flags, 0x001)? {
                media = whole;
                media.skip(offset as usize)?;
            }
            let mut first_flags = trun.flagged(flags, 0x004)?;
            for _ in 0..count {
                let duration = trun.flagged(flags, 0x100)?.unwrap_or(defaults.duration);
                let data = media.take(trun.flagged(flags, 0x200)?.unwrap_or(defaults.size) as usize)?;
                let own_flags = trun.flagged(flags, 0x400)?;
                let offset = trun.flagged(flags, 0x800)?.unwrap_or(0);
                samples.push(Sample {
                    decode_time,
                    duration,
                    composition_offset: if version == 0 {
                        offset.into()
                    } else {
                        offset.cast_signed().into()
                    },
                    flags: first_flags.take().or(own_flags).unwrap_or(defaults.flags),
                    data,
                });
                decode_time = decode_time.saturating_add(duration.into());
                self.bytes_left = self
                    .bytes_left
                    .checked_sub(data.len())
                    .ok_or(trun.invalid("has samples that overlap"))?;
            }
        }
        self.decode_time = Some(decode_time);
        Ok(samples)
    }
}
