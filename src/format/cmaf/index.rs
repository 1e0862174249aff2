//! The Segment Index, `sidx`: where a single-file track's subsegments lie, in time and in bytes.

use std::ops::Range;

use super::CmafError;
use super::boxes::Boxes;
use crate::format::time::{Ticks, Timescale};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentIndex {
    pub timescale: Timescale,
    pub earliest_presentation_time: Ticks,
    /// Each starts where the one before ends.
    pub references: Vec<Reference>,
}

/// One subsegment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference {
    /// Counted from the start of the file. Unlike an HTTP range, it leaves out its end.
    pub bytes: Range<u64>,
    pub duration: Ticks,
    pub starts_with_sap: bool,
}

impl SegmentIndex {
    /// Reads the first `sidx` in `bytes`, which start on a box, `offset` bytes into their file.
    pub fn parse(bytes: &[u8], offset: u64) -> Result<Self, CmafError> {
        const TOP_BIT: u32 = 1 << 31;
        let mut boxes = Boxes::new(bytes);
        let mut sidx = boxes.seek(b"sidx")?;
        let too_far = sidx.invalid("points past the largest possible file");
        let advance = |from: u64, by: u64| from.checked_add(by).ok_or_else(|| too_far.clone());

        let (version, _) = sidx.version_and_flags()?;
        let timescale = sidx.skip(4)?.timescale()?;
        let earliest_presentation_time = sidx.versioned(version)?.into();
        let anchor = advance(offset, (bytes.len() - boxes.remaining()) as u64)?;
        let mut start = advance(anchor, sidx.versioned(version)?)?;
        let mut references = Vec::new();
        for _ in 0..sidx.skip(2)?.u16()? {
            let (type_and_size, duration, sap) = (sidx.u32()?, sidx.u32()?, sidx.u32()?);
            if type_and_size & TOP_BIT != 0 {
                return Err(CmafError::HierarchicalIndex);
            }
            let end = advance(start, type_and_size.into())?;
            let duration = Ticks(duration.into());
            references.push(Reference { bytes: start..end, duration, starts_with_sap: sap & TOP_BIT != 0 });
            start = end;
        }
        Ok(Self { timescale, earliest_presentation_time, references })
    }
}
