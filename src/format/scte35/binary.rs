//! Reads the binary form of a cue.

use bytes::{Buf, TryGetError};
use jiff::Timestamp;

use super::{
    BreakDuration, DeliveryRestrictions, Position, Scte35Error, SegmentationDescriptor, SpliceCommand,
    SpliceDescriptor, SpliceEvent, SpliceInfoSection, Upid, from_base64, from_hex,
};
use crate::format::time::Ticks;

pub(super) const TABLE_ID: u8 = 0xfc;
pub(super) const MAX_PTS: u64 = (1 << 33) - 1;
/// The `splice_command_length` of older encoders, which leave the reader to find the end.
const UNSTATED_LENGTH: usize = 0xfff;
const SEGMENTATION_TAG: u8 = 0x02;
/// 1980-01-06, from which `utc_splice_time` counts.
const GPS_EPOCH: i64 = 315_964_800;

/// A read past the end, which the caller gives a place.
type Read<T> = Result<T, TryGetError>;

fn cut_off(place: &'static str) -> impl Fn(TryGetError) -> Scte35Error {
    move |_| Scte35Error::CutOff(place)
}

impl SpliceInfoSection {
    /// Reads base64 or hex.
    pub fn decode_text(text: &str) -> Result<Self, Scte35Error> {
        let text = crate::format::xml::token(text);
        // The two cannot be confused: in base64, a section starts with `/`.
        Self::decode(&from_hex(&text).or_else(|| from_base64(&text)).ok_or(Scte35Error::Encoding)?)
    }

    /// Reads a section. Bytes after its end are ignored.
    pub fn decode(bytes: &[u8]) -> Result<Self, Scte35Error> {
        let mut body = checked_body(bytes)?;
        let mut field = |width| body.try_get_uint(width).map_err(cut_off("header"));
        let (version, adjustment, _cw_index) = (field(1)? as u8, field(5)?, field(1)?);
        let (tier_and_length, command_type) = (field(3)?, field(1)? as u8);
        if version != 0 {
            return Err(Scte35Error::ProtocolVersion(version));
        }
        if adjustment >> 39 == 1 {
            return Err(Scte35Error::Encrypted);
        }
        let command = match (tier_and_length & 0xfff) as usize {
            UNSTATED_LENGTH => command(command_type, &mut body, false),
            length => take(&mut body, length).and_then(|mut own| command(command_type, &mut own, true)),
        };
        let mut section = Self {
            pts_adjustment: pts(adjustment),
            tier: (tier_and_length >> 12) as u16,
            command: command
                .map_err(cut_off("splice command"))?
                .ok_or(Scte35Error::ReservedCommand(command_type))?,
            segmentation_descriptors: Vec::new(),
            other_descriptors: Vec::new(),
        };
        section.read_descriptors(body).map_err(cut_off("splice descriptors"))?;
        Ok(section)
    }

    fn read_descriptors(&mut self, mut body: &[u8]) -> Read<()> {
        let length = body.try_get_u16()?;
        let mut rest = take(&mut body, length.into())?;
        while !rest.is_empty() {
            let (tag, bytes) = tagged(&mut rest)?;
            // A tag means what SCTE-35 says only under its own identifier.
            match bytes.strip_prefix(b"CUEI") {
                Some(own) if tag == SEGMENTATION_TAG => {
                    self.segmentation_descriptors.push(segmentation(own)?)
                }
                _ => self.other_descriptors.push(SpliceDescriptor { tag, bytes: bytes.to_vec() }),
            }
        }
        Ok(())
    }
}

/// What lies between `section_length` and a correct `CRC_32`.
fn checked_body(bytes: &[u8]) -> Result<&[u8], Scte35Error> {
    let cut = || Scte35Error::CutOff("section");
    let length = match *bytes {
        [TABLE_ID, high, low, ..] => usize::from(u16::from_be_bytes([high, low]) & 0xfff),
        [] | [TABLE_ID, ..] => return Err(cut()),
        [other, ..] => return Err(Scte35Error::TableId(other)),
    };
    let (covered, stated) = bytes.get(..3 + length).and_then(<[u8]>::split_last_chunk).ok_or_else(cut)?;
    let (stated, computed) = (u32::from_be_bytes(*stated), crc(covered));
    if stated != computed {
        return Err(Scte35Error::Crc { stated, computed });
    }
    covered.get(3..).ok_or_else(cut)
}

/// CRC-32/MPEG-2. It is not reflected, so it is not the CRC of gzip.
pub(super) fn crc(bytes: &[u8]) -> u32 {
    bytes.iter().fold(u32::MAX, |crc, &byte| {
        (0..8).fold(crc ^ (u32::from(byte) << 24), |crc, _| (crc << 1) ^ ((crc >> 31) * 0x04c1_1db7))
    })
}

/// `None` for a reserved type. `bounded` says that `body` ends where the command does.
fn command(command_type: u8, body: &mut &[u8], bounded: bool) -> Read<Option<SpliceCommand>> {
    Ok(Some(match command_type {
        0x00 => SpliceCommand::Null,
        0x04 => {
            let events = (0..body.try_get_u8()?).map(|_| event(body, false, utc_splice_time));
            SpliceCommand::Schedule(events.collect::<Read<_>>()?)
        }
        0x05 => SpliceCommand::Insert(event(body, true, splice_time)?),
        0x06 => SpliceCommand::TimeSignal { pts_time: splice_time(body)? },
        0x07 => SpliceCommand::BandwidthReservation,
        0xff => {
            let identifier = body.try_get_u32()?;
            // Private bytes have no end of their own, so leave just an empty descriptor loop.
            let length = if bounded { body.len() } else { body.len().saturating_sub(2) };
            SpliceCommand::Private { identifier, bytes: take(body, length)?.to_vec() }
        }
        _ => return Ok(None),
    }))
}

/// Clauses 9.7.2 and 9.7.3 differ only in how time is written, and in the immediate flag.
fn event<T: Default>(
    body: &mut &[u8],
    may_be_immediate: bool,
    read_time: fn(&mut &[u8]) -> Read<Option<T>>,
) -> Read<SpliceEvent<T>> {
    let (event_id, cancel) = id_and_cancel(body)?;
    let mut event = SpliceEvent { event_id, cancel, ..SpliceEvent::default() };
    if cancel {
        return Ok(event);
    }
    let [out_of_network, whole_program, has_duration, immediate, ..] = bits(body.try_get_u8()?);
    let immediate = immediate && may_be_immediate;
    let time = |body: &mut &[u8]| if immediate { Ok(None) } else { read_time(body) };
    if whole_program {
        event.time = time(body)?;
    } else {
        for _ in 0..body.try_get_u8()? {
            event.components.push((body.try_get_u8()?, time(body)?));
        }
    }
    if has_duration {
        let field = body.try_get_uint(5)?;
        event.break_duration = Some(BreakDuration { auto_return: field >> 39 == 1, duration: pts(field) });
    }
    Ok(SpliceEvent {
        out_of_network,
        immediate,
        unique_program_id: body.try_get_u16()?,
        avail_num: body.try_get_u8()?,
        avails_expected: body.try_get_u8()?,
        ..event
    })
}

fn segmentation(mut body: &[u8]) -> Read<SegmentationDescriptor> {
    let body = &mut body;
    let (event_id, cancel) = id_and_cancel(body)?;
    let mut descriptor = SegmentationDescriptor { event_id, cancel, ..SegmentationDescriptor::default() };
    if cancel {
        return Ok(descriptor);
    }
    let flags = body.try_get_u8()?;
    let [whole_program, has_duration, unrestricted, web, no_blackout, archive, ..] = bits(flags);
    if !whole_program {
        for _ in 0..body.try_get_u8()? {
            descriptor.components.push((body.try_get_u8()?, pts(body.try_get_uint(5)?)));
        }
    }
    let position = |body: &mut &[u8]| -> Read<_> {
        Ok(Position { num: body.try_get_u8()?, expected: body.try_get_u8()? })
    };
    Ok(SegmentationDescriptor {
        restrictions: (!unrestricted).then_some(DeliveryRestrictions {
            web_delivery_allowed: web,
            no_regional_blackout: no_blackout,
            archive_allowed: archive,
            device_restrictions: flags & 0b11,
        }),
        duration: has_duration.then(|| body.try_get_uint(5)).transpose()?.map(Ticks::from),
        upid: upid(body)?,
        type_id: body.try_get_u8()?,
        segment: position(body)?,
        // Added in a later edition, so only the descriptor's length tells if it is there.
        sub_segment: position(body).ok(),
        ..descriptor
    })
}

pub(super) fn upid(body: &mut &[u8]) -> Read<Upid> {
    tagged(body).map(|(upid_type, bytes)| Upid { upid_type, bytes: bytes.to_vec() })
}

fn id_and_cancel(body: &mut &[u8]) -> Read<(u32, bool)> {
    Ok((body.try_get_u32()?, body.try_get_u8()? >> 7 == 1))
}

fn splice_time(body: &mut &[u8]) -> Read<Option<Ticks>> {
    let first = body.try_get_u8()?;
    (first >> 7 == 1).then(|| Ok(pts(u64::from(first) << 32 | body.try_get_uint(4)?))).transpose()
}

fn utc_splice_time(body: &mut &[u8]) -> Read<Option<Timestamp>> {
    Ok(Timestamp::from_second(GPS_EPOCH + i64::from(body.try_get_u32()?)).ok())
}

fn pts(field: u64) -> Ticks {
    (field & MAX_PTS).into()
}

/// Most significant first.
fn bits(byte: u8) -> [bool; 8] {
    std::array::from_fn(|at| byte & (0x80 >> at) != 0)
}

/// A tag, a length and that many bytes.
fn tagged<'a>(body: &mut &'a [u8]) -> Read<(u8, &'a [u8])> {
    let (tag, length) = (body.try_get_u8()?, body.try_get_u8()?);
    Ok((tag, take(body, length.into())?))
}

fn take<'a>(body: &mut &'a [u8], length: usize) -> Read<&'a [u8]> {
    body.split_off(..length).ok_or(TryGetError { requested: length, available: body.len() })
}
