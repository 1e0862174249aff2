//! SCTE-35 cues: the `splice_info_section` in its binary and XML forms.
//!
//! Every time and duration here counts the 90 kHz clock, [`Timescale::MPEG`].
//!
//! [`Timescale::MPEG`]: crate::format::time::Timescale::MPEG

mod binary;
mod describe;
pub mod encode;
mod variables;
mod xml;

use jiff::Timestamp;

use crate::format::time::Ticks;

/// Why a cue could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Scte35Error {
    #[error("the cue is neither base64 nor hex")]
    Encoding,
    #[error("the cue is not SCTE-35: its table_id is {0:#04x}, not 0xfc")]
    TableId(u8),
    #[error("the cue ends inside its {0}")]
    CutOff(&'static str),
    #[error("the cue is damaged: its CRC_32 is {stated:#010x} but its bytes give {computed:#010x}")]
    Crc { stated: u32, computed: u32 },
    #[error("the cue has protocol_version {0}; only 0 is defined")]
    ProtocolVersion(u8),
    #[error("the cue is encrypted, and only clear cues can be read")]
    Encrypted,
    #[error("the cue has the reserved splice_command_type {0:#04x}")]
    ReservedCommand(u8),
    #[error("the SpliceInfoSection holds no splice command")]
    NoCommand,
    #[error("{place} has the invalid value {value:?}")]
    Value { place: String, value: String },
}

/// One cue (clause 9.6).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpliceInfoSection {
    pub pts_adjustment: Ticks,
    pub tier: u16,
    pub command: SpliceCommand,
    pub segmentation_descriptors: Vec<SegmentationDescriptor>,
    /// Empty for a cue read from XML, where these have no bytes.
    pub other_descriptors: Vec<SpliceDescriptor>,
}

/// What a cue asks for (clause 9.7).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SpliceCommand {
    Null,
    Schedule(Vec<SpliceEvent<Timestamp>>),
    Insert(SpliceInsert),
    TimeSignal { pts_time: Option<Ticks> },
    BandwidthReservation,
    Private { identifier: u32, bytes: Vec<u8> },
}

pub type SpliceInsert = SpliceEvent<Ticks>;

/// A `splice_insert`, timed by PTS, or an entry of a `splice_schedule`, timed by UTC.
///
/// A cancel carries only its `event_id`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpliceEvent<T> {
    pub event_id: u32,
    pub cancel: bool,
    pub out_of_network: bool,
    pub immediate: bool,
    /// When the whole programme is spliced.
    pub time: Option<T>,
    /// Each `component_tag` and its time, when the splice is by component.
    pub components: Vec<(u8, Option<T>)>,
    pub break_duration: Option<BreakDuration>,
    pub unique_program_id: u16,
    pub avail_num: u8,
    pub avails_expected: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BreakDuration {
    pub auto_return: bool,
    pub duration: Ticks,
}

/// Clause 10.3.3. A cancel carries only its `event_id`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SegmentationDescriptor {
    pub event_id: u32,
    pub cancel: bool,
    pub type_id: u8,
    pub duration: Option<Ticks>,
    /// `None` when delivery is not restricted.
    pub restrictions: Option<DeliveryRestrictions>,
    /// Each `component_tag` and its `pts_offset`, when segmentation is by component.
    pub components: Vec<(u8, Ticks)>,
    pub upid: Upid,
    pub segment: Position,
    pub sub_segment: Option<Position>,
}

/// Number `num` of `expected`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub num: u8,
    pub expected: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct DeliveryRestrictions {
    pub web_delivery_allowed: bool,
    pub no_regional_blackout: bool,
    pub archive_allowed: bool,
    pub device_restrictions: u8,
}

/// A `segmentation_upid` and its type.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upid {
    pub upid_type: u8,
    pub bytes: Vec<u8>,
}

/// A descriptor that plays no part in finding breaks. Its bytes start at the `identifier`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpliceDescriptor {
    pub tag: u8,
    pub bytes: Vec<u8>,
}

impl SpliceInfoSection {
    /// Reads an `emsg` box's message, which is the section itself, or its base64, or XML.
    pub fn decode_message(message: &[u8]) -> Result<Self, Scte35Error> {
        match (message.first(), crate::format::xml::parse(message)) {
            (Some(0xfc), _) => Self::decode(message),
            (_, Ok(root)) if root.is("SpliceInfoSection") => Self::from_xml(&root),
            (_, Ok(root)) => Self::decode_within(&root),
            _ => Self::decode_text(&String::from_utf8_lossy(message)),
        }
    }

    /// Reads the cue inside an Event or Signal. The payload decides how, whatever the scheme says.
    pub fn decode_within(parent: &crate::format::xml::Element) -> Result<Self, Scte35Error> {
        if let Some(binary) = parent.descendant("Binary") {
            Self::decode_text(&binary.text())
        } else if let Some(section) = parent.descendant("SpliceInfoSection") {
            Self::from_xml(section)
        } else {
            Self::decode_text(&parent.get_loosely("messageData").map_or_else(|| parent.text(), str::to_owned))
        }
    }

    /// The command's own time, before `pts_adjustment`. Components default to the first one's.
    pub fn pts_time(&self) -> Option<Ticks> {
        match &self.command {
            SpliceCommand::Insert(insert) => insert.time.or_else(|| insert.components.first()?.1),
            SpliceCommand::TimeSignal { pts_time } => *pts_time,
            _ => None,
        }
    }

    pub fn splice_insert(&self) -> Option<&SpliceInsert> {
        if let SpliceCommand::Insert(insert) = &self.command { Some(insert) } else { None }
    }
}

impl Upid {
    const MPU: u8 = 0x0c;
    const MID: u8 = 0x0d;

    /// The UPIDs inside a MID (clause 10.3.3.4), as far as they are whole; otherwise this one.
    fn parts(&self) -> Vec<Self> {
        if self.upid_type != Self::MID {
            return vec![self.clone()];
        }
        let mut rest = self.bytes.as_slice();
        std::iter::from_fn(|| binary::upid(&mut rest).ok()).collect()
    }

    /// Each identifier that it holds, as text.
    pub fn texts(&self) -> Vec<String> {
        self.parts().iter().filter(|part| !part.bytes.is_empty()).map(Self::text).collect()
    }

    /// The identifier as text where it is text, and otherwise as hex. An MPU's
    /// `format_identifier` is left out.
    fn text(&self) -> String {
        let private_data = self.bytes.get(4..).filter(|_| self.upid_type == Self::MPU);
        let bytes = private_data.unwrap_or(&self.bytes);
        // UMID, ISAN, TI, EIDR, ATSC and UUID are numbers, even when their bytes happen to print.
        let numeric = matches!(self.upid_type, 0x04..=0x06 | 0x08 | 0x0a | 0x0b | 0x10);
        match str::from_utf8(bytes) {
            Ok(text) if !numeric && !text.contains(|c: char| c.is_control() && !c.is_whitespace()) => {
                text.into()
            }
            _ => to_hex(bytes),
        }
    }
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    let (pairs, []) = digits.as_bytes().as_chunks() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

/// Reads either alphabet, padded or not.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    use base64::engine::{Engine, GeneralPurpose, general_purpose::NO_PAD};
    const LENIENT: GeneralPurpose =
        GeneralPurpose::new(&base64::alphabet::STANDARD, NO_PAD.with_decode_allow_trailing_bits(true));
    LENIENT.decode(text.trim_end_matches('=').replace('-', "+").replace('_', "/")).ok()
}

#[cfg(test)]
mod tests;
