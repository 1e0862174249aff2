//! The `codecs` parameter of RFC 6381, from a track's decoder configuration.

use super::boxes::Fields;
use super::{CmafError, Header};

impl Header {
    /// `None` for a format that is not known here, or whose configuration is damaged.
    pub fn codecs(&self) -> Option<String> {
        let entry = &self.sample_entry;
        let parameters = match &entry.format.0 {
            b"avc1" | b"avc3" => avc(entry.find(b"avcC")?),
            b"hvc1" | b"hev1" => hevc(entry.find(b"hvcC")?),
            b"av01" => av1(entry.find(b"av1C")?),
            b"vp09" => vp9(entry.find(b"vpcC")?),
            b"mp4a" => mpeg_audio(entry.find(b"esds")?),
            b"ac-3" | b"ec-3" | b"wvtt" | b"stpp" => Ok(String::new()),
            // Browsers know these two in lower case.
            b"Opus" | b"fLaC" => return Some(entry.format.to_string().to_ascii_lowercase()),
            _ => return None,
        };
        let original = format!("{}{}", entry.format, parameters.ok()?);
        let schemes: Vec<_> = entry.restrictions.iter().map(ToString::to_string).collect();
        Some(if schemes.is_empty() { original } else { format!("resv.{}.{original}", schemes.join("+")) })
    }
}

fn avc(mut config: Fields) -> Result<String, CmafError> {
    let [_, profile, constraints, level] = config.array()?;
    Ok(format!(".{profile:02x}{constraints:02x}{level:02x}"))
}

/// ISO/IEC 14496-15, annex E.3.
fn hevc(mut config: Fields) -> Result<String, CmafError> {
    let (general, compatibility) = (config.skip(1)?.u8()?, config.u32()?.reverse_bits());
    let (constraints, level) = (config.take(6)?, config.u8()?);
    let space = ["", "A", "B", "C"][usize::from(general >> 6)];
    let tier = if general & 0x20 == 0 { 'L' } else { 'H' };
    let used = constraints.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let constraints: String = constraints.iter().take(used).map(|byte| format!(".{byte:02X}")).collect();
    Ok(format!(".{space}{}.{compatibility:X}.{tier}{level}{constraints}", general & 0x1f))
}

fn av1(mut config: Fields) -> Result<String, CmafError> {
    let [_, profile_and_level, flags] = config.array()?;
    let tier = if flags & 0x80 == 0 { 'M' } else { 'H' };
    let depth = [8, 8, 10, 12][usize::from(flags >> 5 & 0b11)];
    Ok(format!(".{}.{:02}{tier}.{depth:02}", profile_and_level >> 5, profile_and_level & 0x1f))
}

fn vp9(mut config: Fields) -> Result<String, CmafError> {
    let [profile, level, format] = config.skip(4)?.array()?;
    Ok(format!(".{profile:02}.{level:02}.{:02}", format >> 4))
}

fn mpeg_audio(esds: Fields) -> Result<String, CmafError> {
    const MPEG4_AUDIO: u8 = 0x40;
    const ESCAPE: u16 = 31;
    let (object_type, mut specific) = decoder_config(esds)?;
    if object_type != MPEG4_AUDIO {
        return Ok(format!(".{object_type:02X}"));
    }
    let bits = specific.u16()?;
    let audio_object_type = if bits >> 11 == ESCAPE { 32 + (bits >> 5 & 0x3f) } else { bits >> 11 };
    Ok(format!(".40.{audio_object_type}"))
}

/// The `objectTypeIndication` and `DecoderSpecificInfo` of ISO/IEC 14496-1, clause 7.2.6.
pub(super) fn decoder_config(mut esds: Fields) -> Result<(u8, Fields), CmafError> {
    let mut stream = descriptor(esds.skip(4)?, 0x03)?;
    let flags = stream.skip(2)?.u8()?;
    if flags & 0x80 != 0 {
        stream.skip(2)?; // dependsOn_ES_ID
    }
    if flags & 0x40 != 0 {
        let url_length = stream.u8()?;
        stream.skip(url_length.into())?;
    }
    if flags & 0x20 != 0 {
        stream.skip(2)?; // OCR_ES_Id
    }
    let mut config = descriptor(&mut stream, 0x04)?;
    let object_type = config.u8()?;
    config.skip(12)?; // stream type, buffer size and bit rates
    Ok((object_type, if config.rest.is_empty() { config } else { descriptor(&mut config, 0x05)? }))
}

fn descriptor<'a>(parent: &mut Fields<'a>, tag: u8) -> Result<Fields<'a>, CmafError> {
    if parent.u8()? != tag {
        return Err(parent.invalid("has its descriptors out of order"));
    }
    let mut length = 0;
    for _ in 0..4 {
        let byte = parent.u8()?;
        length = length << 7 | usize::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            break;
        }
    }
    Ok(Fields::new(parent.kind, parent.take(length)?))
}
