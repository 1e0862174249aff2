//! A live break keeps its id, and stays cancelled, whatever becomes of its cue.

use jiff::Timestamp;

use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::splice::breaks::{Booking, BreakId, Schedule, Source};
use crate::splice::live::Ledger;
use crate::splice::{Options, Snapshot};
use crate::testing::{Addressing, Origin, SECOND, URL, cue_out};

#[derive(Default)]
struct Stream {
    ledger: Ledger,
    schedule: Schedule,
}

impl Stream {
    /// Each break's id and start in milliseconds, once the origin has reached `now` with those cues.
    fn breaks(&mut self, now: i64, cues: &[String]) -> Vec<(i64, i64)> {
        let origin = Origin { cues: cues.concat(), ..Origin::plain(200, Addressing::Time) };
        let text = origin.live(&[i128::from(now) * SECOND], 100 * SECOND, &[]);
        let mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
        let (options, now) = (Options::default(), Timestamp::from_second(now).unwrap());
        self.ledger = Snapshot::live(mpd, &options, &self.schedule, (&self.ledger, None), now).unwrap().1;
        self.ledger.breaks.iter().map(|known| (known.id.0, known.start().as_millis())).collect()
    }

    fn book(&mut self, millis: i64) {
        let (start, length) = (Time::from_millis(millis), Time::from_secs(8));
        let signal = Booking { start, length: Some(length), source: Source::Scheduled };
        self.schedule.added.push(signal);
    }
}

fn cue(id: u32, millis: i128) -> String {
    cue_out(id, millis, Some(16_000))
}

/// What may follow a cue at 80 s, and where its break then starts.
fn changes() -> [(Vec<String>, i64); 7] {
    [
        (vec![cue(1, 79_960)], 79_960),
        (vec![cue(2, 79_960)], 79_960),
        (vec![cue(1, 80_040)], 80_040),
        (vec![cue(1, 110_000)], 110_000),
        (vec![cue(1, 80_000), cue(1, 84_000)], 84_000),
        (vec![cue(1, 80_000), cue(2, 74_000)], 74_000),
        (vec![cue(1, 80_000), cue_out(1, 82_000, Some(14_000))], 80_000),
    ]
}

#[test]
fn a_break_keeps_its_id_when_its_cue_is_restated_moved_or_merged() {
    for (cues, start) in changes() {
        let mut stream = Stream::default();
        stream.breaks(60, &[cue(1, 80_000)]);
        for now in [62, 64] {
            assert_eq!(stream.breaks(now, &cues), [(80_000, start)]);
        }
    }
}

#[test]
fn a_cancelled_break_never_plays_and_the_next_one_does() {
    for (mut cues, start) in changes() {
        for cancelled_at in [62, 64] {
            let mut stream = Stream::default();
            stream.breaks(60, &[cue(1, 80_000)]);
            for now in (62..130).step_by(2) {
                if now == cancelled_at {
                    stream.schedule.cancelled.push(BreakId(80_000));
                }
                let breaks = stream.breaks(now, &cues);
                assert!(now < cancelled_at || breaks.is_empty(), "moved to {start}, at {now}: {breaks:?}");
            }
            cues.push(cue(1, 140_000));
            assert_eq!(stream.breaks(150, &cues), [(140_000, 140_000)]);
            cues.pop();
        }
    }
}

#[test]
fn a_restated_break_that_is_cancelled_once_begun_returns_at_the_next_segment() {
    let mut stream = Stream::default();
    stream.breaks(60, &[cue(1, 80_000)]);
    stream.breaks(84, &[cue(2, 79_960)]);
    stream.schedule.cancelled.push(BreakId(80_000));
    for now in [86, 88, 100] {
        assert_eq!(stream.breaks(now, &[cue(2, 79_960)]), [(80_000, 80_000)]);
        assert_eq!(stream.ledger.breaks[0].end, Some(Time::from_secs(84)));
    }
}

#[test]
fn two_coming_breaks_may_share_an_event_id() {
    let mut stream = Stream::default();
    stream.breaks(60, &[cue(1, 80_000)]);
    assert_eq!(stream.breaks(62, &[cue(1, 80_000), cue(1, 96_000)]), [(80_000, 80_000), (96_000, 96_000)]);
}

#[test]
fn a_booking_does_not_take_the_id_of_a_cancelled_one_beside_it() {
    let mut stream = Stream::default();
    stream.book(80_000);
    stream.breaks(60, &[]);
    stream.schedule = Schedule { cancelled: vec![BreakId(80_000)], ..Schedule::default() };
    stream.book(80_200);
    for now in [62, 64] {
        assert_eq!(stream.breaks(now, &[]), [(80_200, 80_200)]);
    }
}
