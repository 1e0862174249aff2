//! Commands and descriptors are written by the `scte35-splice` crate and read by this module.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use scte35_splice::commands::{self as oracle, AnyCommand};
use scte35_splice::{SpliceDescriptorDef, descriptors, time as oracle_time};

use super::*;
use crate::format::time::Time;

const PTS: u64 = (1 << 32) + 7;

fn section(command: &AnyCommand, descriptors: &[u8]) -> Vec<u8> {
    let mut body = vec![0; command.body_len()];
    command.serialize_body_into(&mut body).unwrap();
    encode::section(command.command_type(), &body, descriptors)
}

fn time_signal(descriptors: &[u8]) -> Vec<u8> {
    let splice_time = oracle_time::SpliceTime::with_pts(PTS);
    section(&AnyCommand::TimeSignal(oracle::TimeSignal { splice_time }), descriptors)
}

/// Changes a section and mends its CRC.
fn edited(mut bytes: Vec<u8>, edit: impl Fn(&mut [u8])) -> Vec<u8> {
    bytes.truncate(bytes.len() - 4);
    edit(&mut bytes);
    encode::seal(&mut bytes);
    bytes
}

fn from_xml(body: &str) -> Result<SpliceInfoSection, Scte35Error> {
    let text = format!("<s:SpliceInfoSection>{body}</s:SpliceInfoSection>");
    SpliceInfoSection::from_xml(&crate::format::xml::parse(text.as_bytes()).unwrap())
}

fn variable(cue: &SpliceInfoSection, name: &str) -> Option<String> {
    cue.variables(None).into_iter().find(|(key, _)| key == name).map(|(_, value)| value)
}

/// A Provider Placement Opportunity Start, laid out by hand from the syntax table.
fn opportunity(upid_type: u8, upid: &[u8]) -> Vec<u8> {
    let head = b"CUEI\0\0\0\x09\x7f\xd6\0\0\x29\x32\xe0";
    let body = [head, &[upid_type, upid.len() as u8][..], upid, &[0x34, 1, 2, 3, 4]].concat();
    [&[0x02, body.len() as u8], &body[..]].concat()
}

#[test]
fn the_crc_has_its_catalogued_check_value() {
    assert_eq!(binary::crc(b"123456789"), 0x0376_e6e7);
}

#[test]
fn a_component_splice_insert_reads_the_same_in_both_forms() {
    let insert = oracle::SpliceInsert {
        splice_event_id: 77,
        out_of_network_indicator: true,
        program_splice_flag: false,
        components: vec![oracle::SpliceInsertComponent {
            component_tag: 3,
            splice_time: Some(oracle_time::SpliceTime::with_pts(PTS)),
        }],
        break_duration: Some(oracle_time::BreakDuration { auto_return: true, duration: 900_000 }),
        unique_program_id: 513,
        avail_num: 1,
        avails_expected: 2,
        ..Default::default()
    };
    let cue = SpliceInfoSection::decode(&section(&AnyCommand::SpliceInsert(insert), &[])).unwrap();
    let xml = from_xml(
        r#"<spliceinsert s:SpliceEventId="77" outOfNetworkIndicator="1" uniqueProgramId="513" availNum="1"
             availsExpected="2"><Component componentTag="3"><SpliceTime ptsTime="4294967303"/></Component>
             <BreakDuration autoReturn="True" duration=" 900000"/></spliceinsert>"#,
    );
    assert_eq!(xml.as_ref(), Ok(&cue));
    assert_eq!(cue.pts_time(), Some(PTS.into()));
    assert_eq!(variable(&cue, "event_id").unwrap(), "77");
    assert!(cue.to_string().contains("10 s (900000 ticks)"), "{cue}");
}

#[test]
fn a_schedule_counts_from_1980() {
    let event = oracle::SpliceScheduleEvent {
        splice_event_id: 5,
        program_splice_flag: true,
        utc_splice_time: Some(86_400),
        ..Default::default()
    };
    let cancel = oracle::SpliceScheduleEvent { splice_event_cancel_indicator: true, ..event.clone() };
    let command = AnyCommand::SpliceSchedule(oracle::SpliceSchedule { events: vec![cancel, event] });
    let xml = from_xml(
        r#"<SpliceSchedule><Event spliceEventId="5" spliceEventCancelIndicator="true"/>
           <Event spliceEventId="5"><Program utcSpliceTime="1980-01-07T00:00:00Z"/></Event></SpliceSchedule>"#,
    );
    assert_eq!(SpliceInfoSection::decode(&section(&command, &[])).unwrap(), xml.unwrap());
}

#[test]
fn commands_without_events() {
    for (command_type, body, xml) in [
        (0x00, &b""[..], "<SpliceNull/>"),
        (0x06, b"\x7f", "<TimeSignal/>"),
        (0x07, b"", "<BandwidthReservation/>"),
        (
            0xff,
            b"\0\0\0\x01\xab",
            r#"<PrivateCommand identifier="1"><PrivateBytes>AB</PrivateBytes></PrivateCommand>"#,
        ),
    ] {
        let cue = SpliceInfoSection::decode(&encode::section(command_type, body, &[])).unwrap();
        assert_eq!(cue.to_json()["command_type"], command_type);
        assert_eq!(from_xml(xml), Ok(cue));
    }
}

#[test]
fn a_segmentation_descriptor_agrees_with_the_oracle() {
    fn parse<'a, T: SpliceDescriptorDef<'a>>(bytes: &'a [u8]) -> T {
        T::parse(bytes).ok().unwrap()
    }
    let bytes = opportunity(0x0d, b"\x03\x0cABCD01234567\x08\x08\0\0\0\0\0\0\0\x2a");
    let theirs: descriptors::SegmentationDescriptor = parse(&bytes);
    let cue = SpliceInfoSection::decode(&time_signal(&bytes)).unwrap();
    let ours = &cue.segmentation_descriptors[0];
    assert_eq!(ours.event_id, theirs.segmentation_event_id);
    assert_eq!(ours.duration, theirs.segmentation_duration.map(Ticks::from));
    assert_eq!(ours.sub_segment.map(|position| (position.num, position.expected)), theirs.sub_segments);
    assert_eq!(ours.upid.parts()[1].bytes, theirs.mid().unwrap().unwrap()[1].upid);

    let xml = from_xml(
        r#"<TimeSignal><SpliceTime ptsTime="4294967303"/></TimeSignal>
           <SegmentationDescriptor segmentationEventId="9" segmentationDuration="2700000" subSegmentNum="3"
               subSegmentsExpected="4">
             <DeliveryRestrictions webDeliveryAllowedFlag="true" archiveAllowedFlag="true" deviceRestrictions="2"/>
             <SegmentationUpid segmentationUpidType="3" segmentationTypeId="52" segmentNum="1"
               segmentsExpected="2">ABCD01234567</SegmentationUpid>
             <SegmentationUpid segmentationUpidType="8">000000000000002A</SegmentationUpid>
           </SegmentationDescriptor>"#,
    );
    assert_eq!(xml, Ok(cue));
}

#[test]
fn segmentation_type_names_agree_with_the_oracle() {
    for type_id in (0..=u8::MAX).filter(|id| !(0x38..=0x3b).contains(id)) {
        let cue =
            from_xml(&format!(r#"<TimeSignal/><SegmentationDescriptor segmentationTypeId="{type_id}"/>"#));
        let json = cue.unwrap().to_json();
        let ours = json["segmentation_descriptors"][0]["type_name"].as_str().unwrap();
        assert!(
            ours.eq_ignore_ascii_case(descriptors::SegmentationTypeId::from_u8(type_id).name()),
            "{ours}"
        );
    }
}

#[test]
fn a_foreign_descriptor_is_kept_whatever_its_tag() {
    let cue = SpliceInfoSection::decode(&time_signal(b"\x02\x05ACME!")).unwrap();
    assert_eq!(cue.other_descriptors, [SpliceDescriptor { tag: 2, bytes: b"ACME!".into() }]);
}

#[test]
fn an_unstated_command_length_and_trailing_bytes_change_nothing() {
    let bytes = time_signal(&opportunity(0, b""));
    let mut legacy = edited(bytes.clone(), |bytes| bytes[11..13].fill(0xff));
    legacy.push(0xff);
    assert_eq!(SpliceInfoSection::decode(&legacy).unwrap(), SpliceInfoSection::decode(&bytes).unwrap());
}

#[test]
fn text_in_every_spelling() {
    let bytes = time_signal(&[]);
    let (hex, base64) = (to_hex(&bytes), BASE64_STANDARD.encode(&bytes));
    let wrapped = format!(" {}\r\n\t{} ", &base64[..9], &base64[9..]);
    for text in [format!("0X{}", hex.to_uppercase()), hex, wrapped, BASE64_URL_SAFE_NO_PAD.encode(&bytes)] {
        assert_eq!(SpliceInfoSection::decode_text(&text).unwrap().pts_time(), Some(PTS.into()), "{text}");
    }
}

#[test]
fn bad_cues_name_their_fault() {
    let good = time_signal(&opportunity(0, b""));
    let fault = |bytes: &[u8]| SpliceInfoSection::decode(bytes).unwrap_err();
    for end in 0..good.len() {
        assert_eq!(fault(&good[..end]), Scte35Error::CutOff("section"));
    }
    let mut damaged = good.clone();
    damaged[15] ^= 1;
    assert!(matches!(fault(&damaged), Scte35Error::Crc { .. }));
    assert_eq!(fault(&edited(good.clone(), |bytes| bytes[4] = 0x82)), Scte35Error::Encrypted);
    assert_eq!(fault(&edited(good, |bytes| bytes[13] = 1)), Scte35Error::ReservedCommand(1));
    assert_eq!(fault(&time_signal(b"\x02\x05CUEI!")), Scte35Error::CutOff("splice descriptors"));
    assert_eq!(fault(b"hello"), Scte35Error::TableId(b'h'));
    assert_eq!(SpliceInfoSection::decode_text("<cue>"), Err(Scte35Error::Encoding));
    assert_eq!(from_xml(""), Err(Scte35Error::NoCommand));
    let error = from_xml(r#"<SpliceInsert spliceEventId="-1"/>"#).unwrap_err();
    assert_eq!(error.to_string(), r#"SpliceInsert@spliceEventId has the invalid value "-1""#);
}

#[test]
fn upid_variables() {
    let json = br#"ACME{"assetId":"a&b","cueData":{"key":"k","value":12}}"#;
    for (upid_type, upid, suffix, value) in [
        (0x0e, &b"zone=4"[..], "", "zone=4"),
        (0x08, b"ABCDEFGH", "", "4142434445464748"),
        (0x0c, b"ACMEshow", "", "show"),
        (0x0c, b"ACME:one:two/2", ".private_data.0", "one"),
        (0x0c, b"ACME:one:two/2", ".private_data.1", "two/2"),
        (0x0c, json, ".assetId", "a&b"),
        (0x0c, &json[4..], ".cueData.key", "k"),
        (0x0c, json, ".cueData.value", "12"),
    ] {
        let cue = SpliceInfoSection::decode(&time_signal(&opportunity(upid_type, upid))).unwrap();
        assert_eq!(variable(&cue, &format!("segmentation_upid{suffix}")).unwrap(), value);
        assert_eq!(variable(&cue, "event_id").unwrap(), "9");
    }
}

#[test]
fn the_encoder_writes_what_the_oracle_writes() {
    for (out, seconds) in [(true, Some(30)), (true, None), (false, None)] {
        let insert = oracle::SpliceInsert {
            splice_event_id: 42,
            out_of_network_indicator: out,
            program_splice_flag: true,
            splice_immediate_flag: true,
            event_id_compliance_flag: true,
            break_duration: seconds
                .map(|seconds| oracle_time::BreakDuration { auto_return: true, duration: seconds * 90_000 }),
            ..Default::default()
        };
        let ours = encode::splice_insert(42, out, seconds.map(|seconds| Time::from_secs(seconds as i64)));
        assert_eq!(ours, section(&AnyCommand::SpliceInsert(insert), &[]));
    }
}
