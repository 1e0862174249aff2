//! The timing and events of a media segment, over all its chunks.

use super::boxes::{Boxes, Fields};
use super::header::SampleDefaults;
use super::{CmafError, EventMessage, FourCc, Header};
use crate::format::time::Ticks;

pub(super) const SAMPLE_IS_NON_SYNC: u32 = 0x1_0000;

/// Times are in the header's timescale.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub base_decode_time: Ticks,
    /// With composition offsets and the edit list applied. Audio priming can make it negative.
    pub earliest_presentation_time: Ticks,
    /// The sum of the sample durations.
    pub duration: Ticks,
    pub starts_with_sync_sample: bool,
    /// An `emsg` that cannot be read is left out, and costs nothing else.
    pub events: Vec<EventMessage>,
}

/// Consecutive samples: a run, a chunk or a whole segment.
#[derive(Clone, Copy)]
struct Samples {
    decode_time: Ticks,
    earliest_composition: Ticks,
    duration: Ticks,
    first_flags: u32,
}

impl Samples {
    /// `later` on the end of `earlier`.
    fn join(earlier: Option<Self>, later: Self) -> Self {
        earlier.map_or(later, |earlier| Self {
            earliest_composition: earlier.earliest_composition.min(later.earliest_composition),
            duration: earlier.duration + later.duration,
            ..earlier
        })
    }

    fn decode_end(self) -> Ticks {
        self.decode_time + self.duration
    }
}

impl Segment {
    /// Whether `bytes` are whole boxes, and end with the media of their last chunk.
    pub fn is_whole(bytes: &[u8]) -> bool {
        let mut boxes = Boxes::new(bytes);
        let ends_with_media =
            boxes.by_ref().last().is_some_and(|last| last.is_ok_and(|last| last.kind == b"mdat"));
        ends_with_media && boxes.remaining() == 0
    }

    /// `bytes` may stop anywhere after the first `moof`; the result then covers the chunks seen.
    pub fn parse(bytes: &[u8], header: &Header) -> Result<Self, CmafError> {
        let mut all = None;
        let mut waiting = Vec::new();
        let mut events = Vec::new();
        let mut release = |waiting: &mut Vec<Fields>, composition: Ticks| {
            let start = header.timescale.time(composition + header.edit_offset);
            events.extend(waiting.drain(..).filter_map(|emsg| EventMessage::parse(emsg, start).ok()));
        };
        for found in Boxes::new(bytes) {
            match found {
                Ok(emsg) if emsg.kind == b"emsg" => waiting.push(emsg),
                Ok(moof) if moof.kind == b"moof" => {
                    if let Some(chunk) = chunk(moof, header, all.map(Samples::decode_end))? {
                        release(&mut waiting, chunk.earliest_composition);
                        all = Some(Samples::join(all, chunk));
                    }
                }
                Err(CmafError::CutOff(kind)) if all.is_some() || kind != b"moof" => break,
                other => drop(other?),
            }
        }
        let all = all.ok_or(CmafError::Missing(FourCc(*b"moof")))?;
        // A chunk that has not arrived will start where these end.
        release(&mut waiting, all.earliest_composition + all.duration);
        Ok(Self {
            base_decode_time: all.decode_time,
            earliest_presentation_time: all.earliest_composition + header.edit_offset,
            duration: all.duration,
            starts_with_sync_sample: all.first_flags & SAMPLE_IS_NON_SYNC == 0,
            events,
        })
    }
}

/// The header's track in one `moof`. `decode_time` stands in for a missing `tfdt`.
fn chunk(
    moof: Fields,
    header: &Header,
    mut decode_time: Option<Ticks>,
) -> Result<Option<Samples>, CmafError> {
    let trafs = moof.all(b"traf").collect::<Result<Vec<_>, _>>()?;
    let mut samples = None;
    for traf in &trafs {
        let TrackFragmentHeader { track_id, defaults, .. } =
            TrackFragmentHeader::parse(traf.child(b"tfhd")?, header.defaults)?;
        // One header may serve a switching set whose tracks are numbered differently.
        if track_id != header.track_id && trafs.len() > 1 {
            continue;
        }
        let mut next = match decode_time {
            Some(carried) if traf.optional(b"tfdt")?.is_none() => carried,
            _ => {
                let mut tfdt = traf.child(b"tfdt")?;
                let (version, _) = tfdt.version_and_flags()?;
                tfdt.versioned(version)?.into()
            }
        };
        for trun in traf.all(b"trun") {
            if let Some(run) = run(trun?, next, defaults)? {
                next = run.decode_end();
                samples = Some(Samples::join(samples, run));
            }
        }
        decode_time = Some(next);
    }
    Ok(samples)
}

/// A `tfhd`.
#[derive(Clone, Copy)]
pub(super) struct TrackFragmentHeader {
    pub track_id: u32,
    pub has_base_data_offset: bool,
    pub sample_description_index: Option<u32>,
    pub defaults: SampleDefaults,
}

impl TrackFragmentHeader {
    pub fn parse(mut tfhd: Fields, track: SampleDefaults) -> Result<Self, CmafError> {
        let (_, flags) = tfhd.version_and_flags()?;
        let track_id = tfhd.u32()?;
        let has_base_data_offset = flags & 0x01 != 0;
        tfhd.skip(if has_base_data_offset { 8 } else { 0 })?;
        let sample_description_index = tfhd.flagged(flags, 0x02)?;
        let defaults = SampleDefaults {
            duration: tfhd.flagged(flags, 0x08)?.unwrap_or(track.duration),
            size: tfhd.flagged(flags, 0x10)?.unwrap_or(track.size),
            flags: tfhd.flagged(flags, 0x20)?.unwrap_or(track.flags),
        };
        Ok(Self { track_id, has_base_data_offset, sample_description_index, defaults })
    }
}

fn run(mut trun: Fields, start: Ticks, defaults: SampleDefaults) -> Result<Option<Samples>, CmafError> {
    let (version, flags) = trun.version_and_flags()?;
    let count = trun.u32()?;
    trun.flagged(flags, 0x001)?; // data_offset
    let first_flags = trun.flagged(flags, 0x004)?;
    // Samples with no fields take no bytes, so any count fits: take them as one.
    let (rows, samples_a_row) = if flags & 0xf00 == 0 { (count.min(1), count) } else { (count, 1) };
    let mut samples = None;
    for _ in 0..rows {
        let duration = trun.flagged(flags, 0x100)?.unwrap_or(defaults.duration);
        trun.flagged(flags, 0x200)?; // sample_size
        let own_flags = trun.flagged(flags, 0x400)?;
        let offset = trun.flagged(flags, 0x800)?.unwrap_or(0);
        let offset = Ticks(if version == 0 { offset.into() } else { offset.cast_signed().into() });
        let decode_time = samples.map_or(start, Samples::decode_end);
        let row = Samples {
            decode_time,
            earliest_composition: decode_time + offset,
            duration: Ticks(duration.into()).times(samples_a_row.into()),
            first_flags: first_flags.or(own_flags).unwrap_or(defaults.flags),
        };
        samples = Some(Samples::join(samples, row));
    }
    Ok(samples)
}
