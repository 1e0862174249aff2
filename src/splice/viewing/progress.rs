//! One viewer's progress through one break, from its cue to its decision.
//!
//! A session may be on several replicas, so a call to the ad server is claimed in the store
//! first. The replica that wins makes the call, and the others wait for its answer.

use jiff::Timestamp;

use crate::format::time::Time;

/// A claim that the store did not answer is not repeated sooner than this.
const CLAIM_PAUSE: Time = Time::from_millis(500);

/// The ad server is asked once. It is asked again, shortly before the break, only if an early
/// call failed or its answer was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    First,
    Second,
}

/// `D` is a decision, and `A` an ad server's answer. A break of which nothing has been done has no progress.
#[derive(Debug, PartialEq)]
pub enum Progress<D, A> {
    /// The store is being asked whether this replica is the one to call.
    Claiming(Attempt),
    /// The store did not answer the claim.
    Unclaimed {
        attempt: Attempt,
        retry_at: Timestamp,
    },
    /// The call is this replica's, and has not begun.
    Claimed(Attempt),
    /// This replica's call is under way.
    Calling(Attempt),
    /// The call is another replica's, and nothing here waits for it yet.
    Yielded(Attempt),
    /// The store is being read for another replica's answer.
    Awaiting(Attempt),
    /// The other replica's answer did not come.
    Unanswered(Attempt),
    /// The first call failed, with time left for a second.
    Failed(A),
    Answered(Attempt, A),
    /// Nothing changes this.
    Decided(D),
}

/// What a driver is to do for a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Claim(Attempt),
    /// `is_early`: should it fail, there is time for a second.
    Call {
        attempt: Attempt,
        is_early: bool,
    },
    Await(Attempt),
    /// The break has begun, and nothing more is published until this is done.
    Decide,
}

/// What a driver has done or learnt.
#[derive(Debug)]
pub enum Event<D, A> {
    Began(Action),
    ClaimWon(Attempt),
    ClaimLost(Attempt),
    ClaimFailed(Attempt, Timestamp),
    NoAnswer(Attempt),
    EarlyFailure(A),
    Answer(Attempt, A),
    Decision(D),
}

/// Where a break stands in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// It is coming, with time for two calls.
    Early,
    /// It is coming, with time for one.
    Close,
    /// It has begun, and the viewer waits for the ad server.
    Waited,
    /// It has begun, and the viewer does not wait.
    Due,
}

impl<D, A> Progress<D, A> {
    pub(super) fn next(progress: Option<&Self>, stage: Stage, now: Timestamp) -> Option<Action> {
        use Attempt::{First, Second};
        let action = match (progress, stage) {
            (Some(Self::Decided(_)), _) => return None,
            (_, Stage::Due) => Action::Decide,
            (None, _) => Action::Claim(First),
            (Some(&Self::Claimed(attempt)), _) => {
                Action::Call { attempt, is_early: attempt == First && stage == Stage::Early }
            }
            (Some(&Self::Yielded(attempt)), _) => Action::Await(attempt),
            (_, Stage::Waited) => Action::Decide,
            (Some(&Self::Unclaimed { attempt, retry_at }), _) if now >= retry_at => Action::Claim(attempt),
            (Some(Self::Failed(_) | Self::Unanswered(First)), Stage::Close) => Action::Claim(Second),
            _ => return None,
        };
        Some(action)
    }

    /// The progress that `event` leads to, or `None` if it changes nothing. A decision is never
    /// replaced, an answer is never lost, and news of the first call does not undo the second.
    pub(super) fn after(progress: Option<&Self>, event: Event<D, A>) -> Option<Self> {
        let is_idle_or_first = progress.is_none_or(|progress| progress.attempt() == Attempt::First);
        let next = match (progress, event) {
            (Some(Self::Decided(_)), _) | (_, Event::Began(Action::Decide)) => return None,
            (_, Event::Decision(decision)) => Self::Decided(decision),
            (Some(Self::Answered(..)), _) => return None,
            (_, Event::Answer(attempt, answer)) => Self::Answered(attempt, answer),
            (_, Event::EarlyFailure(answer)) if is_idle_or_first => Self::Failed(answer),
            (_, Event::Began(Action::Claim(attempt))) => Self::Claiming(attempt),
            (_, Event::Began(Action::Call { attempt, .. })) => Self::Calling(attempt),
            (_, Event::Began(Action::Await(attempt))) => Self::Awaiting(attempt),
            (Some(&Self::Claiming(own)), Event::ClaimWon(attempt)) if own == attempt => {
                Self::Claimed(attempt)
            }
            (Some(&Self::Claiming(own)), Event::ClaimLost(attempt)) if own == attempt => {
                Self::Yielded(attempt)
            }
            (None, Event::ClaimLost(attempt)) => Self::Yielded(attempt),
            (Some(&Self::Claiming(own)), Event::ClaimFailed(attempt, now)) if own == attempt => {
                Self::Unclaimed { attempt, retry_at: CLAIM_PAUSE.after(now) }
            }
            (Some(&Self::Awaiting(own)), Event::NoAnswer(attempt)) if own == attempt => {
                Self::Unanswered(attempt)
            }
            _ => return None,
        };
        Some(next)
    }

    fn attempt(&self) -> Attempt {
        match *self {
            Self::Claiming(attempt)
            | Self::Unclaimed { attempt, .. }
            | Self::Claimed(attempt)
            | Self::Calling(attempt)
            | Self::Yielded(attempt)
            | Self::Awaiting(attempt)
            | Self::Unanswered(attempt)
            | Self::Answered(attempt, _) => attempt,
            Self::Failed(_) | Self::Decided(_) => Attempt::First,
        }
    }

    /// What the ad server has said, and to which call.
    pub fn answer(&self) -> Option<(Attempt, &A)> {
        match self {
            Self::Failed(answer) => Some((Attempt::First, answer)),
            Self::Answered(attempt, answer) => Some((*attempt, answer)),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Attempt::{First, Second};
    use super::*;

    #[derive(Default)]
    struct Run(Option<Progress<&'static str, u8>>);

    fn at(millis: i64) -> Timestamp {
        Timestamp::from_millisecond(millis).unwrap()
    }

    impl Run {
        fn hear(&mut self, event: Event<&'static str, u8>) -> &mut Self {
            self.0 = Progress::after(self.0.as_ref(), event).or(self.0.take());
            self
        }

        /// Takes the next action, as a driver does.
        fn take(&mut self, stage: Stage, millis: i64) -> Option<Action> {
            let action = Progress::next(self.0.as_ref(), stage, at(millis))?;
            self.hear(Event::Began(action));
            Some(action)
        }
    }

    #[test]
    fn a_failed_claim_is_tried_again_after_a_pause() {
        let mut run = Run::default();
        assert_eq!(run.take(Stage::Early, 0), Some(Action::Claim(First)));
        assert_eq!(run.take(Stage::Early, 1), None, "one claim at a time");
        assert_eq!(run.hear(Event::ClaimFailed(First, at(500))).take(Stage::Early, 501), None);
        assert_eq!(run.take(Stage::Early, 2000), Some(Action::Claim(First)));
        let call = run.hear(Event::ClaimWon(First)).take(Stage::Early, 2001);
        assert_eq!(call, Some(Action::Call { attempt: First, is_early: true }));
    }

    #[test]
    fn a_lost_or_failed_early_call_gets_one_more_when_the_break_is_close() {
        for end in [Event::NoAnswer(First), Event::EarlyFailure(0)] {
            let mut run = Run::default();
            assert_eq!(run.hear(Event::ClaimLost(First)).take(Stage::Early, 0), Some(Action::Await(First)));
            assert_eq!(run.hear(end).take(Stage::Early, 0), None);
            assert_eq!(run.take(Stage::Close, 0), Some(Action::Claim(Second)));
            run.hear(Event::EarlyFailure(0)).hear(Event::ClaimLost(Second));
            assert_eq!(run.take(Stage::Close, 0), Some(Action::Await(Second)));
            assert_eq!(run.hear(Event::NoAnswer(Second)).take(Stage::Close, 0), None, "there is no third");
        }
    }

    #[test]
    fn a_break_that_has_begun_waits_only_for_a_call_of_the_waiting_request() {
        assert_eq!(Run::default().take(Stage::Due, 0), Some(Action::Decide));
        let mut run = Run::default();
        assert_eq!(run.take(Stage::Waited, 0), Some(Action::Claim(First)));
        let call = run.hear(Event::ClaimWon(First)).take(Stage::Waited, 0);
        assert_eq!(call, Some(Action::Call { attempt: First, is_early: false }));
        assert_eq!(run.take(Stage::Waited, 0), Some(Action::Decide));
    }

    #[test]
    fn an_answer_and_a_decision_are_never_replaced() {
        let mut run = Run::default();
        run.hear(Event::Answer(First, 1)).hear(Event::Answer(Second, 2));
        assert_eq!(run.hear(Event::ClaimLost(First)).0, Some(Progress::Answered(First, 1)));
        run.hear(Event::Decision("one")).hear(Event::Decision("two")).hear(Event::Answer(First, 3));
        assert_eq!(run.0, Some(Progress::Decided("one")));
        assert_eq!(run.take(Stage::Due, 0), None);
    }
}
