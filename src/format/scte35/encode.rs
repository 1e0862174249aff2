//! Writes the one cue that the demo origin needs.

use bytes::BufMut;

use super::binary::{MAX_PTS, TABLE_ID, crc};
use crate::format::time::{Time, Timescale};

/// An immediate, whole-programme `splice_insert`: in DASH the Event gives the time.
///
/// A `duration` returns by itself, and is capped at the 26 hours that 33 bits hold.
pub fn splice_insert(event_id: u32, out_of_network: bool, duration: Option<Time>) -> Vec<u8> {
    let mut command = Vec::new();
    command.put_u32(event_id);
    command.put_u8(0x7f); // not a cancel
    command.put_u8(u8::from(out_of_network) << 7 | u8::from(duration.is_some()) << 5 | 0b0101_1111);
    if let Some(duration) = duration {
        let ticks = Timescale::MPEG.ticks(duration).0.clamp(0, MAX_PTS.into()) as u64;
        command.put_uint(0xfe << 32 | ticks, 5);
    }
    command.put_u32(0); // unique_program_id, avail_num, avails_expected
    section(0x05, &command, &[])
}

/// A clear section for every tier, with no `pts_adjustment`. It must fit in 4096 bytes.
pub fn section(command_type: u8, command: &[u8], descriptors: &[u8]) -> Vec<u8> {
    const FIXED_FIELDS: usize = 17;
    const SAP_UNSPECIFIED: u16 = 0x3000;
    let mut out = vec![TABLE_ID];
    out.put_u16(SAP_UNSPECIFIED | (FIXED_FIELDS + command.len() + descriptors.len()) as u16);
    out.put_bytes(0, 7); // protocol_version to cw_index
    out.put_uint(0xfff << 12 | command.len() as u64, 3);
    out.put_u8(command_type);
    out.put_slice(command);
    out.put_u16(descriptors.len() as u16);
    out.put_slice(descriptors);
    seal(&mut out);
    out
}

/// Appends the `CRC_32`.
pub fn seal(section: &mut Vec<u8>) {
    section.put_u32(crc(section));
}
