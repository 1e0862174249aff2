//! What happens to a viewing as a whole: it is joined, or restored from what other replicas did.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Attempt, Decided, Event, Joined, Progress, Viewing};
use crate::format::conditions::Facts;
use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId, lay_over};
use crate::splice::hls::Tally;
use crate::splice::plan::Resume;
use crate::splice::snapshot::Snapshot;

/// Whether the replicas agree on how the viewing began. Nothing is served until they do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Proposed,
    /// Proposed, with a VMAP's breaks and answers, which only this replica has.
    Scheduled,
    Agreed,
}

/// What a driver has learnt of a viewing. `A` is an ad server's answer.
pub enum TitleEvent<A> {
    /// A VMAP adds breaks to the title's, and has an answer for each of them all.
    Scheduled {
        added: Vec<Break>,
        answers: Vec<(BreakId, A)>,
        /// About its breaks that are left out.
        warnings: Vec<String>,
    },
    /// No other replica had joined, or none could be asked.
    JoinWon,
    JoinLost(Joined),
    /// Where the content last resumed, by another replica's account.
    Resumed(Resumed),
}

/// All that a viewing keeps of the breaks that have left the window.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resumed {
    at: Time,
    after: BreakId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tally: Option<Box<Tally>>,
}

impl Resumed {
    fn resume(&self) -> Resume {
        Resume { at: self.at, after: self.after }
    }
}

impl<D: Decided> Viewing<D> {
    /// One that this replica is about to offer to the others.
    pub fn proposed(joined: Joined) -> Self {
        Self { standing: Standing::Proposed, ..Self::new(joined) }
    }

    /// One that another replica began.
    pub fn restored(joined: Joined, resumed: Option<Resumed>) -> Self {
        let resume = resumed.as_ref().map(Resumed::resume);
        Self { resume, tally: resumed.and_then(|resumed| resumed.tally), ..Self::new(joined) }
    }

    pub fn resumed(&self) -> Option<Resumed> {
        self.resume.map(|Resume { at, after }| Resumed { at, after, tally: self.tally.clone() })
    }

    /// Keeps the HLS numbers from now on.
    pub fn keep_tally(&mut self) {
        self.tally.get_or_insert_default();
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn hear(&mut self, event: TitleEvent<D::Answer>, snapshot: &Snapshot) {
        match event {
            TitleEvent::Resumed(resumed) => self.resume_as_told(resumed, snapshot),
            _ if self.standing == Standing::Agreed => {}
            TitleEvent::Scheduled { added, answers, warnings } => {
                self.joined.add_vmap(added);
                self.joined.warnings = warnings;
                self.standing = Standing::Scheduled;
                for (id, answer) in answers {
                    self.record(id, Event::Answer(Attempt::First, answer));
                }
            }
            TitleEvent::JoinWon => self.standing = Standing::Agreed,
            TitleEvent::JoinLost(joined) => {
                if self.standing == Standing::Scheduled {
                    self.progress.retain(|(_, progress)| matches!(progress, Progress::Decided(_)));
                }
                (self.joined, self.standing) = (joined, Standing::Agreed);
            }
        }
    }

    /// After an outage this replica may have published that break its own way, and must keep to it.
    fn resume_as_told(&mut self, resumed: Resumed, snapshot: &Snapshot) {
        let resume = resumed.resume();
        let oldest = snapshot.window.map_or(Time::MIN, |window| window.start - snapshot.options.memory);
        let is_own_way = match snapshot.find_any_break(resume.after) {
            Some(ad_break) => self.joined_after(ad_break),
            None => resume.at >= oldest,
        };
        if !is_own_way && self.decision(resume.after).is_none() && Some(resume) > self.resume {
            self.resume = Some(resume);
            self.tally = resumed.tally.or(self.tally.take());
        }
    }

    /// Works out the breaks that a viewer with those facts has in `snapshot`. Call it before they are read.
    pub fn follow_title(&mut self, snapshot: &Snapshot, viewer: &Facts) {
        let earlier = self.earlier_breaks(snapshot);
        let own = snapshot.blackouts.iter().filter(|blackout| blackout.terms.hold_for(viewer));
        let mut own = own.map(|blackout| &blackout.span).peekable();
        let laid = match own.peek() {
            Some(_) => Some(lay_over(earlier.as_deref().unwrap_or(&snapshot.breaks), own)),
            None => earlier,
        };
        self.laid_breaks = laid.map(Into::into);
    }

    /// On demand, the breaks that the viewer was first given, if the title's have changed since.
    fn earlier_breaks(&mut self, snapshot: &Snapshot) -> Option<Vec<Break>> {
        let (kept, current) = (self.joined.kept.as_mut()?, snapshot.kept_breaks.as_ref()?);
        if !Arc::ptr_eq(kept, current) && kept != current {
            return kept.in_title(snapshot);
        }
        // Most sessions share the title's own copy.
        *kept = current.clone();
        None
    }

    /// Whether the viewer's breaks are just those of the stream.
    pub fn has_usual_breaks(&self) -> bool {
        self.laid_breaks.is_none() && self.joined.resumed_at.is_none()
    }

    /// Whether the viewer is in a blackout whose alternate fails, and has no slate to stand in for it.
    pub fn has_nothing_to_show(&self, snapshot: &Snapshot) -> bool {
        let mut own = self.laid_breaks.iter().flatten().filter(|laid| laid.is_blackout());
        own.any(|laid| {
            self.decision(laid.id).is_some_and(|decision| decision.borrow().slate.is_none())
                && snapshot.find_blackout(laid.id).is_some_and(|blackout| snapshot.needs_slate(blackout))
        })
    }

    /// Whether a blackout hides any of that stretch from the viewer.
    pub fn is_hidden(&self, snapshot: &Snapshot, span: std::ops::Range<Time>) -> bool {
        let mut blackouts = self.stream_breaks(snapshot).iter().filter(|known| known.is_blackout());
        blackouts.any(|blackout| blackout.start() < span.end && span.start < blackout.expected_end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::mpd::Mpd;
    use crate::splice::breaks::{Booking, Schedule, Source};
    use crate::splice::{Options, Pod};
    use crate::testing::{Addressing, Origin, SECOND, URL};

    /// A title of 100 s with bookings of (start, length, source).
    fn title(bookings: &[(i64, Option<i64>, Source)]) -> Snapshot {
        let text = Origin::plain(100, Addressing::Time).on_demand(100 * SECOND);
        let booking = |(start, length, source): &(i64, Option<i64>, Source)| Booking {
            start: Time::from_secs(*start),
            length: length.map(Time::from_secs),
            source: source.clone(),
        };
        let schedule = Schedule { added: bookings.iter().map(booking).collect(), ..Schedule::default() };
        let mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
        Snapshot::on_demand(mpd, &Options::default(), &schedule)
    }

    fn joined(snapshot: &Snapshot) -> Joined {
        Joined::on_demand(snapshot, false, None, jiff::Timestamp::UNIX_EPOCH)
    }

    /// Each break's id in milliseconds, and its start and end in seconds.
    fn breaks(viewing: &mut Viewing<Pod>, snapshot: &Snapshot) -> Vec<(i64, i64, i64)> {
        viewing.follow_title(snapshot, &Facts::default());
        let seconds = |time: Time| time.as_millis() / 1000;
        let span = |at: &Break| (at.id.0, seconds(at.start()), seconds(at.expected_end()));
        viewing.breaks(snapshot).map(|scoped| span(scoped.ad_break)).collect()
    }

    #[test]
    fn on_demand_only_a_blackout_changes_the_first_breaks() {
        let first = title(&[(10, Some(20), Source::Scheduled), (40, None, Source::Scheduled)]);
        let stored = serde_json::to_string(&joined(&first)).unwrap();
        let mut viewing = Viewing::restored(serde_json::from_str(&stored).unwrap(), None);
        let rebooked = title(&[(70, None, Source::Scheduled)]);
        assert_eq!(breaks(&mut viewing, &rebooked), [(10_000, 10, 30), (40_000, 40, 40)]);
        let hidden = title(&[(20, Some(4), Source::Blackout), (40, Some(10), Source::Blackout)]);
        assert_eq!(breaks(&mut viewing, &hidden), [(10_000, 10, 20), (20_000, 20, 24), (39_999, 40, 50)]);
    }

    #[test]
    fn a_replica_that_loses_the_join_drops_its_own_vmap() {
        let snapshot = title(&[]);
        let own = crate::splice::viewing::insertion_point(&snapshot, Time::from_secs(20)).unwrap();
        let mut viewing = Viewing::<Pod>::proposed(joined(&snapshot));
        viewing.hear(
            TitleEvent::Scheduled { answers: vec![(own.id, ())], added: vec![own], warnings: Vec::new() },
            &snapshot,
        );
        assert_eq!(breaks(&mut viewing, &snapshot), [(20_000, 20, 20)]);
        viewing.hear(TitleEvent::JoinLost(joined(&snapshot)), &snapshot);
        assert_eq!((breaks(&mut viewing, &snapshot), viewing.all_progress().len()), (vec![], 0));
        viewing.hear(TitleEvent::JoinLost(joined(&title(&[(10, None, Source::Rules)]))), &snapshot);
        assert_eq!(breaks(&mut viewing, &snapshot), [], "what is agreed stays");
    }
}
