//! How many requests one tracker is given at once: more while it keeps up, and fewer when it does not.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{AcquireError, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};

const FIRST_LIMIT: usize = 64;
const LOWEST_LIMIT: usize = 8;
/// A round is as many answers as the limit, or a few that took this long to come.
const LONGEST_ROUND: Duration = Duration::from_secs(1);
/// Answers are slow once they take twice the tracker's best, and this much more.
const SLOW_MARGIN: Duration = Duration::from_millis(250);
/// Between the requests of one connection to a tracker that turns all away, so that retries do not spin.
const REST: Duration = Duration::from_millis(100);

/// How one request went.
#[derive(Clone, Copy)]
struct Sample {
    began: Instant,
    ended: Instant,
    is_overloaded: bool,
    /// The limit was all that kept another request from starting, and the replica has connections to spare.
    wants_more: bool,
}

/// The rule for the limit. It is judged by rounds, so that a stray failure costs nothing.
struct Limit {
    now: usize,
    highest: usize,
    /// It doubles each round until the tracker first falls behind, and rises gently after that.
    is_doubling: bool,
    is_resting: bool,
    /// The mean time for an answer in the quickest round.
    best: Option<Duration>,
    /// Requests from before this were made under a higher limit, and say nothing of this one.
    lowered_at: Instant,
    round: Round,
}

struct Round {
    began: Instant,
    answers: usize,
    overloaded: usize,
    took: Duration,
    wants_more: bool,
}

impl Round {
    fn new(began: Instant) -> Self {
        Self { began, answers: 0, overloaded: 0, took: Duration::ZERO, wants_more: false }
    }
}

impl Limit {
    fn record(&mut self, sample: Sample) {
        self.is_resting &= sample.is_overloaded;
        if sample.began < self.lowered_at {
            return;
        }
        let round = &mut self.round;
        round.answers += 1;
        round.overloaded += usize::from(sample.is_overloaded);
        round.took += sample.ended - sample.began;
        round.wants_more |= sample.wants_more;
        let is_long = round.answers >= LOWEST_LIMIT && sample.ended - round.began >= LONGEST_ROUND;
        if round.answers >= self.now || is_long {
            let round = std::mem::replace(round, Round::new(sample.ended));
            self.judge(&round, sample.ended);
        }
    }

    fn judge(&mut self, round: &Round, now: Instant) {
        let (lowest, mean) = (LOWEST_LIMIT.min(self.highest), round.took / round.answers as u32);
        let is_failing = round.overloaded * 10 > round.answers;
        let is_slow = self.best.is_some_and(|best| mean > 2 * best + SLOW_MARGIN);
        if is_failing || is_slow {
            let is_dead = round.overloaded == round.answers;
            self.now = lowest.max(if is_dead { self.now / 4 } else { self.now * 7 / 10 });
            self.lowered_at = now;
            self.is_resting = is_dead && self.now == lowest;
            // So few requests are not the cause, and what was learnt of the tracker is out of date.
            self.is_doubling = self.now == lowest;
            if self.is_doubling {
                self.best = None;
            }
            return;
        }
        self.best = Some(self.best.map_or(mean, |best| best.min(mean)));
        if round.wants_more {
            let step = if self.is_doubling { self.now } else { self.now / 8 + 1 };
            self.now = self.highest.min(self.now + step);
        }
    }
}

/// One tracker's turns.
pub struct Gate {
    turns: Semaphore,
    /// Those of the whole replica.
    connections: Arc<Semaphore>,
    state: Mutex<State>,
}

struct State {
    limit: Limit,
    /// How many turns exist. It follows the limit down as those in use come back.
    turns: usize,
}

/// The right to have one request in flight.
pub struct Turn<'a> {
    gate: &'a Gate,
    own: SemaphorePermit<'a>,
    connection: SemaphorePermit<'a>,
}

impl Gate {
    pub fn new(highest: usize, connections: Arc<Semaphore>) -> Self {
        // A tracker never gets more than is left free, so that dead ones cannot take every connection.
        let first = FIRST_LIMIT.min(connections.available_permits() / 2).min(highest).max(1);
        let now = Instant::now();
        let limit = Limit {
            now: first,
            highest,
            is_doubling: true,
            is_resting: false,
            best: None,
            lowered_at: now,
            round: Round::new(now),
        };
        Self { turns: Semaphore::new(first), connections, state: Mutex::new(State { limit, turns: first }) }
    }

    pub async fn turn(&self) -> Result<Turn<'_>, AcquireError> {
        let own = self.turns.acquire().await?;
        let is_resting = self.state.lock().limit.is_resting;
        if is_resting {
            sleep(REST).await;
        }
        Ok(Turn { gate: self, own, connection: self.connections.acquire().await? })
    }
}

impl Turn<'_> {
    /// Gives the turn back, after a request that `began` then.
    pub fn finish(self, began: Instant, is_overloaded: bool) {
        let Self { gate, own, connection } = self;
        drop(connection);
        let mut state = gate.state.lock();
        let wants_more =
            gate.turns.available_permits() == 0 && gate.connections.available_permits() > 2 * state.limit.now;
        state.limit.record(Sample { began, ended: Instant::now(), is_overloaded, wants_more });
        let limit = state.limit.now;
        if state.turns > limit {
            own.forget();
            state.turns -= 1;
            state.turns -= gate.turns.forget_permits(state.turns - limit);
        } else {
            gate.turns.add_permits(limit - state.turns);
            state.turns = limit;
        }
    }
}
