//! The sample entry: a track's format, seen through any encryption or restriction.

use super::boxes::Fields;
use super::{CmafError, FourCc};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SampleEntry {
    /// The original format, such as `avc1`, even under `encv`, `enca` or `resv`.
    pub format: FourCc,
    pub media: Media,
    pub encryption: Option<Encryption>,
    /// For `resv`: the scheme, such as `podv` for 360° video, then those it is compatible with.
    pub restrictions: Vec<FourCc>,
    /// The type and body of each box inside the entry, but for `sinf` and `rinf`.
    pub(super) boxes: Vec<(FourCc, Vec<u8>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    Video { width: u16, height: u16 },
    Audio { channels: u16, sample_rate: u32 },
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encryption {
    /// `cenc` or `cbcs`, in CMAF.
    pub scheme: FourCc,
    /// `None` under a scheme that is not Common Encryption.
    pub default_kid: Option<[u8; 16]>,
}

impl SampleEntry {
    pub(super) fn parse(mut stsd: Fields, handler: FourCc) -> Result<Self, CmafError> {
        // A track with a clear lead has two entries, and the encrypted one says more.
        let entries = stsd.skip(8)?.children().collect::<Result<Vec<_>, _>>()?;
        let chosen = entries.iter().find(|entry| entry.kind.0.starts_with(b"enc")).or(entries.first());
        let mut fields = *chosen.ok_or(stsd.invalid("has no sample entry"))?;
        let media = media(fields.skip(8)?, handler)?;
        let mut entry = Self {
            format: fields.kind,
            media,
            encryption: None,
            restrictions: Vec::new(),
            boxes: Vec::new(),
        };
        // Other entries have fields of their own before any box.
        if media == Media::Other {
            return Ok(entry);
        }
        // Encryption is applied last, so it is undone first.
        if let Some(sinf) = fields.optional(b"sinf")? {
            entry.format = sinf.child(b"frma")?.four_cc()?;
            entry.encryption = Some(encryption(sinf)?);
        }
        if let Some(rinf) = fields.optional(b"rinf")? {
            entry.format = rinf.child(b"frma")?.four_cc()?;
            let schemes = rinf.all(b"schm").chain(rinf.all(b"csch")).map(|found| found?.skip(4)?.four_cc());
            entry.restrictions = schemes.collect::<Result<_, _>>()?;
        }
        let others = fields.children().flatten().filter(|child| !matches!(&child.kind.0, b"sinf" | b"rinf"));
        entry.boxes = others.map(|child| (child.kind, child.rest.to_vec())).collect();
        Ok(entry)
    }

    pub(super) fn find(&self, kind: &[u8; 4]) -> Option<Fields<'_>> {
        self.boxes.iter().find(|(found, _)| *found == kind).map(|(kind, body)| Fields::new(*kind, body))
    }
}

fn media(entry: &mut Fields, handler: FourCc) -> Result<Media, CmafError> {
    match &handler.0 {
        b"vide" => {
            let (width, height) = (entry.skip(16)?.u16()?, entry.u16()?);
            entry.skip(50)?;
            Ok(Media::Video { width, height })
        }
        b"soun" => {
            let (channels, sample_rate) = (entry.skip(8)?.u16()?, entry.skip(6)?.u32()? >> 16);
            Ok(Media::Audio { channels, sample_rate })
        }
        _ => Ok(Media::Other),
    }
}

fn encryption(sinf: Fields) -> Result<Encryption, CmafError> {
    let tenc = sinf.optional(b"schi")?.map(|schi| schi.optional(b"tenc")).transpose()?.flatten();
    Ok(Encryption {
        scheme: sinf.child(b"schm")?.skip(4)?.four_cc()?,
        default_kid: tenc.map(|mut tenc| tenc.skip(8)?.array()).transpose()?,
    })
}
