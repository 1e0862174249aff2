//! The boxes of WebVTT in MP4 (ISO/IEC 14496-30, clause 6).

use super::CmafError;
use super::boxes::{Boxes, Fields};

/// A cue without its times, which are those of its sample.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebVttCue {
    pub id: String,
    pub settings: String,
    pub payload: String,
}

impl WebVttCue {
    pub fn all_in(sample: &[u8]) -> Result<Vec<Self>, CmafError> {
        let mut cues = Vec::new();
        for found in Boxes::new(sample) {
            let found = found?;
            if found.kind == b"vttc" {
                let [id, settings, payload] = [b"iden", b"sttg", b"payl"].map(|kind| text(found, kind));
                cues.push(Self { id: id?, settings: settings?, payload: payload? });
            }
        }
        Ok(cues)
    }
}

/// What the file had before its first cue: the `WEBVTT` line, styles and regions.
pub fn webvtt_preamble(header: &[u8]) -> Result<String, CmafError> {
    let mut inner = Boxes::new(header).seek(b"moov")?;
    for kind in [b"trak", b"mdia", b"minf", b"stbl", b"stsd"] {
        inner = inner.child(kind)?;
    }
    text(*inner.skip(8)?.child(b"wvtt")?.skip(8)?, b"vttC")
}

/// Empty if there is no such child.
fn text(parent: Fields, kind: &[u8; 4]) -> Result<String, CmafError> {
    let bytes = parent.optional(kind)?.map_or(&[][..], |child| child.rest);
    Ok(String::from_utf8_lossy(bytes).trim_matches(['\0', '\u{feff}']).to_owned())
}
