//! Each sample's initialization vector and subsamples (ISO/IEC 23001-7, 7).

use std::ops::Range;

use crate::format::cmaf::CmafError;
use crate::format::cmaf::boxes::Fields;
use crate::format::cmaf::chunk::Chunk;
use crate::format::cmaf::write::{boxed, table, words};

const HAS_SUBSAMPLES: u32 = 0x02;
/// `cbcs` has one vector for the track, and so none for a sample.
const VECTOR_SIZES: [usize; 3] = [8, 16, 0];
/// The bytes of a `senc` before its first entry.
const SENC_HEAD: usize = 16;
const SAIO_SIZE: usize = 20;

pub(super) struct SampleEncryption<'a> {
    /// Those of the `senc`.
    flags: u32,
    /// One for each sample of the chunk.
    entries: Vec<&'a [u8]>,
}

impl<'a> SampleEncryption<'a> {
    /// `None` for a clear chunk.
    pub fn of(chunk: &Chunk<'a>) -> Result<Option<Self>, CmafError> {
        let count = chunk.samples.len();
        let sizes = chunk.traf.optional(b"saiz")?.map(|saiz| sizes(saiz, count)).transpose()?.flatten();
        let Some(mut senc) = chunk.traf.optional(b"senc")? else {
            return sizes.map(|sizes| Self::by_offset(chunk, &sizes)).transpose();
        };
        let (_, flags) = senc.version_and_flags()?;
        if flags & !HAS_SUBSAMPLES != 0 {
            return Err(senc.invalid("has flags that Common Encryption does not define"));
        }
        let stated_count = senc.u32()? as usize;
        if stated_count == 0 {
            return Ok(None);
        }
        let entries = match sizes {
            Some(sizes) => split(senc, &sizes).ok(),
            None => VECTOR_SIZES.into_iter().find_map(|size| walk(senc, count, size, flags)),
        };
        match entries {
            Some(entries) if stated_count == count => Ok(Some(Self { flags, entries })),
            _ => Err(senc.invalid("does not have one entry for each sample")),
        }
    }

    /// Before CMAF, the entries could lie anywhere that `saio` pointed to.
    fn by_offset(chunk: &Chunk<'a>, sizes: &[u8]) -> Result<Self, CmafError> {
        let mut saio = chunk.traf.child(b"saio")?;
        let (version, flags) = saio.version_and_flags()?;
        if saio.skip(if flags & 1 == 0 { 0 } else { 8 })?.u32()? != 1 {
            return Err(saio.invalid("does not have exactly one offset, as CMAF requires"));
        }
        let offset = saio.versioned(version)?.try_into().unwrap_or(usize::MAX);
        let entries = split(*Fields::new(saio.kind, chunk.base).skip(offset)?, sizes)?;
        let is_only_vectors =
            sizes.iter().all(|&size| size == sizes[0] && VECTOR_SIZES.contains(&size.into()));
        // A vector of 8 bytes and one subsample also take 16 bytes, but then add up to the sample.
        let is_one_subsample = |(entry, sample): (&&[u8], &super::Sample)| match **entry {
            [_, _, _, _, _, _, _, _, 0, 1, a, b, c, d, e, f] => {
                u64::from(u16::from_be_bytes([a, b])) + u64::from(u32::from_be_bytes([c, d, e, f]))
                    == sample.data.len() as u64
            }
            _ => false,
        };
        let has_subsamples = !is_only_vectors || entries.iter().zip(&chunk.samples).all(is_one_subsample);
        Ok(Self { flags: if has_subsamples { HAS_SUBSAMPLES } else { 0 }, entries })
    }

    /// The `saiz`, `saio` and `senc` of the kept samples, to be written `position` bytes into a `moof`.
    pub fn boxes(&self, kept: &Range<usize>, position: usize) -> Vec<u8> {
        let entries = &self.entries[kept.clone()];
        let count = words(&[entries.len() as u32]);
        let senc = boxed(b"senc", &[&words(&[self.flags]), &count, &entries.concat()]);
        let sizes: Option<Vec<u8>> = entries.iter().map(|entry| entry.len().try_into().ok()).collect();
        // Empty entries need no `saiz` (7.1), and it cannot state one of over 255 bytes.
        let Some(sizes) = sizes.filter(|sizes| sizes.iter().any(|&size| size > 0)) else { return senc };
        let saiz = boxed(b"saiz", &[&[0; 5], &count, &sizes]);
        let saio = table(b"saio", &[0, 1, (position + saiz.len() + SAIO_SIZE + SENC_HEAD) as u32]);
        [saiz, saio, senc].concat()
    }
}

/// The size of each sample's entry. `None` if the box states none, or is not about encryption.
fn sizes(mut saiz: Fields, count: usize) -> Result<Option<Vec<u8>>, CmafError> {
    let (_, flags) = saiz.version_and_flags()?;
    if flags & 1 != 0 {
        let (scheme, _parameter) = (saiz.four_cc()?, saiz.u32()?);
        if !matches!(&scheme.0, b"cenc" | b"cbcs" | b"cens" | b"cbc1") {
            return Ok(None);
        }
    }
    let (default_size, stated_count) = (saiz.u8()?, saiz.u32()? as usize);
    if stated_count == 0 || (default_size == 0 && saiz.rest.is_empty()) {
        return Ok(None);
    }
    if stated_count != count {
        return Err(saiz.invalid("does not have one entry for each sample"));
    }
    Ok(Some(if default_size == 0 { saiz.take(count)?.to_vec() } else { vec![default_size; count] }))
}

fn split<'a>(mut entries: Fields<'a>, sizes: &[u8]) -> Result<Vec<&'a [u8]>, CmafError> {
    sizes.iter().map(|&size| entries.take(size.into())).collect()
}

/// The entries, if vectors of this size make them fill the box exactly.
fn walk<'a>(mut senc: Fields<'a>, count: usize, vector_size: usize, flags: u32) -> Option<Vec<&'a [u8]>> {
    let mut entries = Vec::new();
    for _ in 0..count {
        let mut size = vector_size;
        if flags & HAS_SUBSAMPLES != 0 {
            let mut ahead = senc;
            size += 2 + 6 * usize::from(ahead.skip(vector_size).ok()?.u16().ok()?);
        }
        entries.push(senc.take(size).ok()?);
    }
    senc.rest.is_empty().then_some(entries)
}
