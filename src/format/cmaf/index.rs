//! The Segment Index, `sidx`: where a single-file track's subsegments lie, in time and in bytes.

use std::ops::Range;

use super::CmafError;
use super::boxes::{Boxes, FourCc};
use crate::format::time::{Ticks, Timescale};

const SIDX: FourCc = FourCc(*b"sidx");
/// With no reference, and with the 65,535 that one box can hold.
const MIN_SIDX_BYTES: u64 = 32;
const MAX_SIDX_BYTES: u64 = 1 << 20;
/// Room for 338 references. A larger box is read again, whole.
const FIRST_READ_BYTES: u64 = 4096;
/// For one index.
const MAX_READS: usize = 4096;
const MAX_ENTRIES: usize = 1 << 17;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentIndex {
    pub timescale: Timescale,
    pub earliest_presentation_time: Ticks,
    /// Each starts when the one before ends.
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
    /// It must be flat, as the on-demand profiles ask: [`IndexReader`] reads the other kinds.
    pub fn parse(bytes: &[u8], offset: u64) -> Result<Self, CmafError> {
        IndexReader::new(bytes, offset, IndexPlace::WithMedia)?.finish()
    }
}

/// Which file an index is in. Its offsets count differently in each (ISO/IEC 14496-12 8.16.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IndexPlace {
    WithMedia,
    OwnFile,
}

/// Reads an index whose `sidx` may refer to others, as a tree or a chain. Its caller fetches what
/// is [`wanted`](Self::wanted) and [`supplies`](Self::supply) it, until nothing is.
pub struct IndexReader {
    place: IndexPlace,
    timescale: Timescale,
    earliest_presentation_time: Ticks,
    /// In the order of the media.
    entries: Vec<Entry>,
    reads: usize,
}

enum Entry {
    Media(Reference),
    /// The bytes to read for a further `sidx`.
    Index(Range<u64>),
}

struct Sidx {
    timescale: Timescale,
    earliest_presentation_time: Ticks,
    entries: Vec<Entry>,
}

impl IndexReader {
    /// `bytes` start on a box, `offset` bytes into their file, and hold the first `sidx`.
    pub fn new(bytes: &[u8], offset: u64, place: IndexPlace) -> Result<Self, CmafError> {
        let Sidx { timescale, earliest_presentation_time, entries } = Sidx::parse(bytes, offset, place)?;
        Ok(Self { place, timescale, earliest_presentation_time, entries, reads: 0 })
    }

    /// The ranges of the index's file that can be read next, in any order.
    pub fn wanted(&self) -> Vec<Range<u64>> {
        let range = |entry: &Entry| match entry {
            Entry::Index(range) => Some(range.clone()),
            Entry::Media(_) => None,
        };
        self.entries.iter().filter_map(range).collect()
    }

    /// Takes the bytes of a wanted range. They are fewer if the file ends first.
    pub fn supply(&mut self, range: &Range<u64>, bytes: &[u8]) -> Result<(), CmafError> {
        let is_asked = |entry: &Entry| matches!(entry, Entry::Index(asked) if asked == range);
        let Some(at) = self.entries.iter().position(is_asked) else { return Ok(()) };
        self.reads += 1;
        let asked = range.end - range.start;
        let size = bytes.first_chunk().map_or(0, |size| u64::from(u32::from_be_bytes(*size)));
        let entries = match Sidx::parse(bytes, range.start, self.place) {
            Ok(sidx) if sidx.timescale == self.timescale => sidx.entries,
            Ok(_) => return Err(CmafError::Invalid(SIDX, "has another timescale than the one above it")),
            Err(CmafError::CutOff(_)) if asked < size && size <= MAX_SIDX_BYTES => {
                vec![Entry::Index(range.start..range.start.saturating_add(size))]
            }
            Err(error) => return Err(error),
        };
        self.entries.splice(at..=at, entries);
        if self.reads > MAX_READS || self.entries.len() > MAX_ENTRIES {
            return Err(CmafError::Invalid(SIDX, "leads to more boxes or subsegments than are read"));
        }
        Ok(())
    }

    pub fn finish(self) -> Result<SegmentIndex, CmafError> {
        let reference = |entry| match entry {
            Entry::Media(reference) => Ok(reference),
            Entry::Index(_) => Err(CmafError::HierarchicalIndex),
        };
        Ok(SegmentIndex {
            timescale: self.timescale,
            earliest_presentation_time: self.earliest_presentation_time,
            references: self.entries.into_iter().map(reference).collect::<Result<_, _>>()?,
        })
    }
}

impl Sidx {
    fn parse(bytes: &[u8], offset: u64, place: IndexPlace) -> Result<Self, CmafError> {
        const TOP_BIT: u32 = 1 << 31;
        let mut boxes = Boxes::new(bytes);
        let mut sidx = boxes.seek(b"sidx")?;
        let too_far = sidx.invalid("points past the largest possible file");
        let advance = |from: u64, by: u64| from.checked_add(by).ok_or_else(|| too_far.clone());

        let (version, _) = sidx.version_and_flags()?;
        let timescale = sidx.skip(4)?.timescale()?;
        let earliest_presentation_time = sidx.versioned(version)?.into();
        let after_box = advance(offset, (bytes.len() - boxes.remaining()) as u64)?;
        let anchor = if place == IndexPlace::WithMedia { after_box } else { 0 };
        let mut in_media_file = advance(anchor, sidx.versioned(version)?)?;
        let mut in_own_file = after_box;
        let mut entries = Vec::new();
        for _ in 0..sidx.skip(2)?.u16()? {
            let (type_and_size, duration, sap) = (sidx.u32()?, sidx.u32()?, sidx.u32()?);
            let is_index = type_and_size & TOP_BIT != 0;
            let size = u64::from(type_and_size & !TOP_BIT);
            let next =
                if is_index && place == IndexPlace::OwnFile { &mut in_own_file } else { &mut in_media_file };
            let start = *next;
            *next = advance(start, size)?;
            entries.push(if is_index {
                // The size counts the media below the box too, so the box's own is not known yet.
                Entry::Index(start..advance(start, size.clamp(MIN_SIDX_BYTES, FIRST_READ_BYTES))?)
            } else {
                let starts_with_sap = sap & TOP_BIT != 0;
                Entry::Media(Reference {
                    bytes: start..*next,
                    duration: Ticks(duration.into()),
                    starts_with_sap,
                })
            });
        }
        Ok(Self { timescale, earliest_presentation_time, entries })
    }
}
