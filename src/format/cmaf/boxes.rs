//! Walks boxes and reads their fields. All bounds are checked here.

use std::fmt;

use super::CmafError;
use crate::format::time::Timescale;

/// A box type, handler, sample entry or scheme.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FourCc(pub [u8; 4]);

impl fmt::Display for FourCc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for FourCc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{self}'")
    }
}

impl PartialEq<&[u8; 4]> for FourCc {
    fn eq(&self, other: &&[u8; 4]) -> bool {
        self.0 == **other
    }
}

/// The boxes that lie one after another in some bytes.
pub(super) struct Boxes<'a> {
    rest: &'a [u8],
}

impl<'a> Boxes<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// How many bytes follow the last box returned.
    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    /// Walks on to the next box of this type.
    pub fn seek(&mut self, kind: &[u8; 4]) -> Result<Fields<'a>, CmafError> {
        let found = self.find(|found| match found {
            Ok(fields) => fields.kind == kind,
            // Any other fault just ends the walk. An error page read as boxes looks like that.
            Err(error) => *error == CmafError::CutOff(FourCc(*kind)),
        });
        found.unwrap_or(Err(CmafError::Missing(FourCc(*kind))))
    }
}

/// Ends after an error, and at bytes too few for a box header.
impl<'a> Iterator for Boxes<'a> {
    type Item = Result<Fields<'a>, CmafError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (size, after_size) = self.rest.split_first_chunk()?;
        let (kind, rest) = after_size.split_first_chunk()?;
        self.rest = &[];
        let mut outer = Fields::new(FourCc(*kind), rest);
        Some(outer.body(u32::from_be_bytes(*size)).inspect(|_| self.rest = outer.rest))
    }
}

/// What is still unread of one box.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a> {
    pub kind: FourCc,
    pub rest: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn new(kind: FourCc, rest: &'a [u8]) -> Self {
        Self { kind, rest }
    }

    fn body(&mut self, size: u32) -> Result<Self, CmafError> {
        let length = match size {
            0 => Some(self.rest.len() as u64),
            1 => self.u64()?.checked_sub(16),
            _ => u64::from(size).checked_sub(8),
        };
        let length = length.ok_or(self.invalid("is smaller than its own header"))?;
        Ok(Self::new(self.kind, self.take(length.try_into().unwrap_or(usize::MAX))?))
    }

    pub fn invalid(&self, problem: &'static str) -> CmafError {
        CmafError::Invalid(self.kind, problem)
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8], CmafError> {
        self.rest.split_off(..length).ok_or(CmafError::CutOff(self.kind))
    }

    pub fn skip(&mut self, length: usize) -> Result<&mut Self, CmafError> {
        self.take(length)?;
        Ok(self)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], CmafError> {
        self.take(N)?.try_into().map_err(|_| CmafError::CutOff(self.kind))
    }

    pub fn u8(&mut self) -> Result<u8, CmafError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, CmafError> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, CmafError> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, CmafError> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn four_cc(&mut self) -> Result<FourCc, CmafError> {
        self.array().map(FourCc)
    }

    pub fn version_and_flags(&mut self) -> Result<(u8, u32), CmafError> {
        self.u32().map(|word| ((word >> 24) as u8, word & 0xff_ffff))
    }

    /// A field of 32 bits in version 0 and 64 after.
    pub fn versioned(&mut self, version: u8) -> Result<u64, CmafError> {
        if version == 0 { self.u32().map(u64::from) } else { self.u64() }
    }

    /// A 32-bit field that is there only if `flags` has `flag`.
    pub fn flagged(&mut self, flags: u32, flag: u32) -> Result<Option<u32>, CmafError> {
        (flags & flag != 0).then(|| self.u32()).transpose()
    }

    pub fn timescale(&mut self) -> Result<Timescale, CmafError> {
        Timescale::new(self.u32()?).ok_or(self.invalid("has a timescale of 0"))
    }

    /// Text that ends in a zero byte.
    pub fn string(&mut self) -> Result<String, CmafError> {
        let length = self.rest.iter().take_while(|&&byte| byte != 0).count();
        let text = String::from_utf8_lossy(self.take(length)?).into_owned();
        self.skip(1)?;
        Ok(text)
    }

    pub fn children(&self) -> Boxes<'a> {
        Boxes::new(self.rest)
    }

    /// Every child of this type. A damaged child of any type is an error.
    pub fn all(&self, kind: &[u8; 4]) -> impl Iterator<Item = Result<Self, CmafError>> {
        self.children().filter(move |child| child.as_ref().map_or(true, |child| child.kind == kind))
    }

    pub fn optional(&self, kind: &[u8; 4]) -> Result<Option<Self>, CmafError> {
        self.all(kind).next().transpose()
    }

    pub fn child(&self, kind: &[u8; 4]) -> Result<Self, CmafError> {
        self.optional(kind)?.ok_or(CmafError::MissingChild { parent: self.kind, child: FourCc(*kind) })
    }
}
