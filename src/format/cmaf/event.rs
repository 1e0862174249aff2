//! In-band events: the `emsg` box of ISO/IEC 23009-1, clause 5.10.3.3.

use super::CmafError;
use super::boxes::Fields;
use crate::format::time::{Ticks, Time, Timescale};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventMessage {
    pub scheme_id_uri: String,
    pub value: String,
    pub id: u32,
    pub timescale: Timescale,
    /// On the track's media timeline, so `@presentationTimeOffset` is still to be taken off.
    pub presentation_time: Time,
    /// In the event's own timescale. `None` if it is not yet known.
    pub duration: Option<Ticks>,
    pub message_data: Vec<u8>,
}

impl EventMessage {
    /// `chunk_start` is the earliest presentation time of the chunk that follows the box.
    pub(super) fn parse(mut emsg: Fields, chunk_start: Time) -> Result<Self, CmafError> {
        let (version, _) = emsg.version_and_flags()?;
        if version > 1 {
            return Err(emsg.invalid("has an unknown version"));
        }
        // Version 0 has its strings first and a relative time; version 1, last and an absolute one.
        let strings = |emsg: &mut Fields| Ok((emsg.string()?, emsg.string()?));
        let leading = (version == 0).then(|| strings(&mut emsg)).transpose()?;
        let origin = if version == 0 { chunk_start } else { Time::ZERO };
        let (timescale, time) = (emsg.timescale()?, emsg.versioned(version)?);
        let (duration, id) = (emsg.u32()?, emsg.u32()?);
        let (scheme_id_uri, value) = leading.map_or_else(|| strings(&mut emsg), Ok)?;
        Ok(Self {
            scheme_id_uri,
            value,
            id,
            timescale,
            presentation_time: origin + timescale.time(time.into()),
            duration: Ticks(duration.into()).unless_all_ones(),
            message_data: emsg.rest.to_vec(),
        })
    }
}
