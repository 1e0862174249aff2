//! What a DRM system needs to ask for a licence (ISO/IEC 23001-7, 8.1).

use super::CmafError;
use super::boxes::Boxes;
use super::write::{boxed, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pssh {
    /// Only version 1 lists key ids.
    pub first_kid: Option<u128>,
    pub data: Vec<u8>,
}

impl Pssh {
    pub fn parse(bytes: &[u8]) -> Result<Self, CmafError> {
        let mut pssh = Boxes::new(bytes).seek(b"pssh")?;
        let (version, _) = pssh.version_and_flags()?;
        pssh.skip(16)?; // SystemID
        let kid_count = if version == 0 { 0 } else { pssh.u32()? as usize };
        let first_kid =
            pssh.take(kid_count.saturating_mul(16))?.first_chunk().copied().map(u128::from_be_bytes);
        let size = pssh.u32()? as usize;
        Ok(Self { first_kid, data: pssh.take(size)?.to_vec() })
    }

    /// A box of version 0.
    pub fn write(system_id: u128, data: &[u8]) -> Vec<u8> {
        boxed(b"pssh", &[&[0; 4], &system_id.to_be_bytes(), &words(&[data.len() as u32]), data])
    }
}
