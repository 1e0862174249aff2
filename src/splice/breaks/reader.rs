//! Events to cues: each `splice_insert` and each segmentation descriptor is one.

use super::condition::{CueRules, NO_TIER};
use super::cue::{Cue, CueKind, Segmentation};
use crate::format::mpd::{Event, Mpd};
use crate::format::scte35::{SegmentationDescriptor, SpliceInfoSection, SpliceInsert};
use crate::format::time::{Ticks, Time, Timescale};

const SCTE_35: &str = "urn:scte:scte35:";
const ADOBE_SIMPLE: &str = "urn:com:adobe:dpi:simple:";
const MAX_WARNINGS: usize = 100;
/// No encoder gives more notice than this. Such a cue counts its time on another clock.
const LONGEST_NOTICE: Time = Time::from_secs(24 * 3600);
const OTHER_CLOCK: &str = "its time is more than a day after the stream's last segment. An Event's time \
    counts from its Period's start, so times from 1970 need a presentationTimeOffset on the EventStream";
/// The types below this one only identify the content.
const FIRST_EVENT_TYPE: u8 = 0x10;
/// The types that start some party's ads, overlays or promos (SCTE 35, table 23).
pub(super) const KINDS_OF_BREAK: [u8; 11] =
    [0x22, 0x30, 0x32, 0x34, 0x36, 0x38, 0x3a, 0x3c, 0x3e, 0x44, 0x46];

pub struct CueReader<'a> {
    /// The segmentation types that start a break.
    pub types: &'a [u8],
    pub rules: &'a CueRules,
    /// A live break cannot be zero seconds long, so there zero means unknown.
    pub live: bool,
}

/// A section, with the time and duration of the Event or `emsg` box that brought it.
#[derive(Clone, Copy)]
struct Message<'a> {
    section: &'a SpliceInfoSection,
    time: Time,
    duration: Option<Time>,
}

impl CueReader<'_> {
    /// Every cue in the MPD's events, and a warning for each that was unreadable. The events that
    /// start, end or cancel a break are marked.
    pub fn read(&self, mpd: &mut Mpd) -> (Vec<Cue>, Vec<String>) {
        let (mut cues, mut warnings) = (Vec::new(), Vec::new());
        let latest = self.latest_time(mpd);
        for period in &mut mpd.periods {
            for stream in &mut period.event_streams {
                let scheme = stream.id.scheme.to_ascii_lowercase();
                if !scheme.starts_with(SCTE_35) && !scheme.starts_with(ADOBE_SIMPLE) {
                    continue;
                }
                if stream.in_media_time {
                    let cause = "its times are media time with no presentationTimeOffset, and are read so";
                    warnings.push(format!("Period {}, EventStream {scheme}: {cause}", period.id));
                }
                for event in &mut stream.events {
                    match self.of_event(event, scheme.starts_with(ADOBE_SIMPLE), latest) {
                        Ok(found) => {
                            event.is_cue = found.iter().any(|cue| !cue.is_informative);
                            cues.extend(found);
                        }
                        Err(cause) if warnings.len() < MAX_WARNINGS => {
                            let id = event.element.get("id").unwrap_or("with no id");
                            warnings.push(format!("Period {}, Event {id} is ignored: {cause}", period.id));
                        }
                        Err(_) => {}
                    }
                }
            }
        }
        (cues, warnings)
    }

    fn latest_time(&self, mpd: &Mpd) -> Time {
        let Some(period) = mpd.periods.last().filter(|_| self.live) else { return Time::MAX };
        let Some(segments) = period.reference().map(|track| &track.segments) else { return Time::MAX };
        match segments.span() {
            Some((_, end)) => period.start + end + LONGEST_NOTICE,
            None => Time::MAX,
        }
    }

    fn of_event(&self, event: &Event, is_simple: bool, latest: Time) -> Result<Vec<Cue>, String> {
        let time = event.time.ok_or("its presentationTime or its stream's timescale is not a number")?;
        if time > latest {
            return Err(OTHER_CLOCK.into());
        }
        match SpliceInfoSection::decode_within(&event.element) {
            Ok(section) => Ok(self.of_section(&section, time, event.duration)),
            // In Adobe's simple scheme the Event is the whole cue.
            Err(_) if is_simple => {
                Ok(vec![Cue { duration: self.known(event.duration), ..Cue::new(time, CueKind::Out) }])
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// `time` and `duration` are those of the Event or `emsg` box: the payload's PTS is another clock.
    pub fn of_section(&self, section: &SpliceInfoSection, time: Time, duration: Option<Time>) -> Vec<Cue> {
        let message = Message { section, time, duration: self.known(duration) };
        let descriptors = 0..section.segmentation_descriptors.len();
        let mut cues: Vec<Cue> = descriptors.map(|index| self.of_descriptor(message, index)).collect();
        if let Some(insert) = section.splice_insert() {
            let own = self.of_insert(message, insert, &cues);
            // The command alone says whether the network is left.
            for cue in cues.iter_mut().filter(|cue| cue.kind == CueKind::Out) {
                cue.is_informative = true;
            }
            cues.insert(0, own);
        }
        for cue in &mut cues {
            cue.tier = Some(section.tier).filter(|&tier| tier != NO_TIER);
            if cue.kind == CueKind::Out && cue.duration.is_none() {
                cue.at_most = message.duration.filter(|&length| length > Time::ZERO);
            }
            if cue.is_informative {
                cue.variables = Vec::new();
            }
        }
        cues
    }

    fn of_descriptor(&self, message: Message<'_>, index: usize) -> Cue {
        let descriptor = &message.section.segmentation_descriptors[index];
        let (kind, start_type) = self.kind_of(descriptor);
        let mut cue = Cue::new(message.time, kind);
        cue.tier = Some(message.section.tier).filter(|&tier| tier != NO_TIER);
        cue.segmentation_type = Some(start_type);
        cue.event_id = Some(descriptor.event_id);
        cue.is_informative = kind != CueKind::Cancel && !self.types.contains(&start_type);
        if kind == CueKind::Out {
            cue.duration = self.length(message, index);
            cue.segmentation = Some(Segmentation::of(descriptor));
            cue.variables = message.section.variables(Some(index));
        }
        cue
    }

    /// What the descriptor does, and the type that starts its pair (SCTE 35, table 23).
    fn kind_of(&self, descriptor: &SegmentationDescriptor) -> (CueKind, u8) {
        let (own, before) = (descriptor.type_id, descriptor.type_id.wrapping_sub(1));
        match own {
            _ if descriptor.cancel => (CueKind::Cancel, 0),
            _ if self.types.contains(&own) => (CueKind::Out, own),
            _ if self.types.contains(&before) => (CueKind::In, before),
            0x11 | 0x12 => (CueKind::In, 0x10),
            0x21.. if own % 2 == 1 => (CueKind::In, before),
            _ => (CueKind::Out, own),
        }
    }

    /// An Event has one duration however many descriptors it holds, and that is the longest's.
    fn length(&self, message: Message<'_>, index: usize) -> Option<Time> {
        let descriptors = &message.section.segmentation_descriptors;
        let own = self.stated(descriptors[index].duration);
        let mut others = descriptors.iter().enumerate().filter(|&(other, _)| other != index);
        // An identification has no length, and one ad often ends as the next starts.
        let may_be_anothers = others.any(|(_, other)| {
            let ends_break = KINDS_OF_BREAK.contains(&other.type_id.wrapping_sub(1));
            other.duration.is_some() || !(other.type_id < FIRST_EVENT_TYPE || ends_break)
        });
        if may_be_anothers || descriptors[index].type_id < FIRST_EVENT_TYPE {
            own
        } else if descriptors.len() > 1 {
            own.or(message.duration)
        } else {
            message.duration.or(own)
        }
    }

    /// `described` are the cues of the section's descriptors, in order.
    fn of_insert(&self, message: Message<'_>, insert: &SpliceInsert, described: &[Cue]) -> Cue {
        let cue = |kind| Cue { event_id: Some(insert.event_id), ..Cue::new(message.time, kind) };
        if insert.cancel {
            return cue(CueKind::Cancel);
        } else if !insert.out_of_network {
            return cue(CueKind::In);
        }
        let starts = || described.iter().enumerate().filter(|(_, cue)| cue.kind == CueKind::Out);
        let is_kind_of_break =
            |cue: &Cue| cue.segmentation_type.is_some_and(|id| KINDS_OF_BREAK.contains(&id));
        let accepted = || starts().filter(|(_, cue)| !cue.is_informative);
        let is_left_alone = |cue: &Cue| self.rules.leave_alone(cue, cue.duration);
        let longest = accepted().min_by_key(|(_, cue)| (is_left_alone(cue), std::cmp::Reverse(cue.duration)));
        let has_left_out = starts().any(|(_, cue)| cue.is_informative && is_kind_of_break(cue))
            || (accepted().any(|(_, cue)| is_left_alone(cue))
                && longest.is_some_and(|(_, cue)| !is_left_alone(cue)));
        let commanded = self.stated(insert.break_duration.map(|stated| stated.duration));
        let described_length = longest.and_then(|(_, cue)| cue.duration);
        let is_event = |cue: &Cue| cue.duration.is_some() || cue.segmentation_type >= Some(FIRST_EVENT_TYPE);
        let is_one_event =
            starts().filter(|(_, cue)| is_event(cue)).count() == usize::from(longest.is_some());
        let duration = match longest {
            // It starts no break, and is kept so that its cue-in is not taken for another's.
            None if has_left_out => return Cue { cancelled: Some(message.time), ..cue(CueKind::Out) },
            // The command's length is that of the whole break, of which the rules accept a part.
            Some(_) if has_left_out => described_length.or(commanded),
            _ if is_one_event => message.duration.or(commanded).or(described_length),
            _ => commanded.or(described_length),
        };
        let leading = longest.or(starts().next());
        Cue {
            duration,
            segmentation: leading.and_then(|(_, cue)| cue.segmentation.clone()),
            variables: message.section.variables(leading.map(|(index, _)| index)),
            ..cue(CueKind::Out)
        }
    }

    fn stated(&self, ticks: Option<Ticks>) -> Option<Time> {
        self.known(ticks.and_then(Ticks::unless_all_ones).map(|ticks| Timescale::MPEG.time(ticks)))
    }

    fn known(&self, duration: Option<Time>) -> Option<Time> {
        duration.filter(|&duration| !self.live || duration > Time::ZERO)
    }
}
