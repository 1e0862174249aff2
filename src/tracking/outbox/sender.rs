//! Sends the beacons that this replica holds: each when it is due, in order, and again if it is turned away.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Origin;

use super::book::EntryHandle;
use super::room::{Room, Rooms};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::{Cause, Client, FetchError, Guard, Request};
use crate::platform::metrics::Metrics;
use crate::tracking::beacon::{Beacon, BeaconOutcome, Numbered, Report};
use crate::tracking::undelivered::Undelivered;

/// Longer than the client's wait for a connection, so that a failure to connect is known as one.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BODY: u64 = 16 << 10;
/// How long after it is due a beacon is given up.
pub const TRIED_FOR: Duration = Duration::from_secs(3600);
/// The wait before a retry starts at a second, and doubles up to this.
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);
/// After this many retries, a beacon no longer keeps the rest of its lane waiting.
const RETRIES_IN_LINE: u32 = 5;
/// A lane that has run this late is kept for a while, so that its next beacon is late by as much.
const LATE: Duration = Duration::from_millis(500);
const LATE_LANE_KEPT_FOR: Duration = Duration::from_secs(15);

/// A beacon that is this replica's to send.
pub struct Queued {
    pub beacon: Arc<Beacon>,
    pub room: Room,
    pub guard: Guard,
    /// `None` with no Redis.
    pub entry: Option<EntryHandle>,
    /// Among the entry's beacons.
    pub number: usize,
}

impl Queued {
    /// Whether another replica can be left to send it.
    fn is_safe(&self) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.is_safe(self.number))
    }
}

/// When a beacon may next be tried.
struct Tries {
    not_before: Instant,
    expires: Instant,
    retries: u32,
    /// The tracker's last answer.
    status: Option<StatusCode>,
}

#[derive(Clone, Copy)]
enum Step {
    Ended(BeaconOutcome),
    Retry,
    /// Another replica has it, or will take it over.
    Left,
}

/// The beacons of one sequence for one tracker.
type LaneKey = (u64, Origin);

struct Lane {
    waiting: VecDeque<Queued>,
    /// Wakes a lane that waits for a beacon, or for the time of its first.
    woken: Option<Arc<Notify>>,
}

pub struct Sender {
    client: Client,
    pub rooms: Arc<Rooms>,
    metrics: Arc<Metrics>,
    report: Report,
    pub undelivered: Undelivered,
    lanes: Mutex<HashMap<LaneKey, Lane>>,
    tasks: TaskTracker,
    draining: CancellationToken,
    /// While draining, the last time at which a request can start and still be answered.
    last_start: OnceLock<Instant>,
    stopped: CancellationToken,
}

impl Sender {
    pub fn new(
        client: Client,
        rooms: Arc<Rooms>,
        metrics: Arc<Metrics>,
        report: Report,
        undelivered: Undelivered,
        tasks: TaskTracker,
        stopped: CancellationToken,
    ) -> Arc<Self> {
        let (lanes, last_start) = Default::default();
        Arc::new(Self {
            client,
            rooms,
            metrics,
            report,
            undelivered,
            lanes,
            tasks,
            draining: stopped.child_token(),
            last_start,
            stopped,
        })
    }

    pub fn begin_drain(&self, deadline: Instant) {
        let _ = self.last_start.set(deadline.checked_sub(TIMEOUT).unwrap_or_else(Instant::now));
        self.draining.cancel();
    }

    pub fn is_draining(&self) -> bool {
        self.last_start.get().is_some()
    }

    pub fn report(&self, beacon: &Beacon, outcome: BeaconOutcome) {
        self.report_answer(beacon, outcome, None);
    }

    fn report_answer(&self, beacon: &Beacon, outcome: BeaconOutcome, status: Option<StatusCode>) {
        self.undelivered.note(beacon, outcome, status);
        (self.report)(beacon, outcome);
    }

    /// Queues beacons that were just fired. `is_claimed`: the session has the entry's mark on their moment.
    pub fn accept(
        self: &Arc<Self>,
        beacons: Vec<Numbered>,
        guard: &Guard,
        entry: Option<&EntryHandle>,
        is_claimed: bool,
    ) {
        for (number, beacon) in beacons {
            let room = match self.rooms.admit(&beacon) {
                Ok(room) => room,
                Err(outcome) => {
                    self.report(&beacon, outcome);
                    entry.inspect(|entry| entry.strike_off(number));
                    continue;
                }
            };
            if entry.is_some_and(|entry| !entry.add((number, beacon.clone()), is_claimed)) {
                self.metrics.beacons_unstored.inc();
            }
            self.send(Queued { beacon, room, guard: guard.clone(), entry: entry.cloned(), number });
        }
    }

    /// Puts the beacon in its lane, behind all that are no later in the break.
    pub fn send(self: &Arc<Self>, queued: Queued) {
        let key = (queued.beacon.source.sequence, queued.room.tracker.origin.clone());
        match self.lanes.lock().entry(key) {
            Entry::Occupied(mut lane) => {
                let Lane { waiting, woken } = lane.get_mut();
                let place = waiting.partition_point(|other| other.beacon.position <= queued.beacon.position);
                waiting.insert(place, queued);
                if let Some(woken) = woken.take() {
                    woken.notify_one();
                }
            }
            Entry::Vacant(place) => {
                let key = place.key().clone();
                place.insert(Lane { waiting: VecDeque::from([queued]), woken: None });
                self.tasks.spawn(self.clone().run_lane(key));
            }
        }
    }

    async fn run_lane(self: Arc<Self>, key: LaneKey) {
        // The furthest position that has gone, and when it went.
        let mut last: Option<(Time, Instant)> = None;
        let mut is_late = false;
        while let Some(queued) = self.next_in(&key, is_late).await {
            let Beacon { position, due, .. } = *queued.beacon;
            let (now, until_due) = (Instant::now(), Time::between(clock::now(), due));
            let expires = now + (until_due + Time::from(TRIED_FOR)).to_std();
            let spaced = last.map_or(now, |(earlier, went)| went + (position - earlier).to_std());
            let mut tries =
                Tries { not_before: spaced.max(now + until_due.to_std()), expires, retries: 0, status: None };
            if tries.not_before > now && self.is_overtaken(&key, position, tries.not_before).await {
                self.put_back(&key, queued);
                continue;
            }

            let step = self.deliver(&queued, &mut tries, RETRIES_IN_LINE).await;
            let went = match step {
                Step::Ended(BeaconOutcome::Sent) => Some(Instant::now()),
                Step::Left => Some(tries.not_before),
                Step::Ended(_) | Step::Retry => None,
            };
            if let Some(went) = went
                && last.is_none_or(|(earlier, _)| earlier <= position)
            {
                last = Some((position, went));
                is_late = Time::between(due, clock::now()) > Time::from(LATE);
            }
            match step {
                Step::Retry => drop(self.tasks.spawn(self.clone().go_on_alone(queued, tries))),
                _ => self.conclude(&queued, step, &tries),
            }
        }
    }

    /// Waits until `time`, unless the lane gets a beacon from before `position`, as it can by a takeover.
    async fn is_overtaken(&self, key: &LaneKey, position: Time, time: Instant) -> bool {
        loop {
            let woken = {
                let mut lanes = self.lanes.lock();
                let Some(lane) = lanes.get_mut(key) else { return false };
                if lane.waiting.front().is_some_and(|next| next.beacon.position < position) {
                    return true;
                }
                lane.woken.insert(Arc::default()).clone()
            };
            if !matches!(
                self.draining.run_until_cancelled(timeout_at(time, woken.notified())).await,
                Some(Ok(()))
            ) {
                return false;
            }
        }
    }

    /// Ahead of the others of its moment, where it was.
    fn put_back(&self, key: &LaneKey, queued: Queued) {
        if let Some(Lane { waiting, .. }) = self.lanes.lock().get_mut(key) {
            let place = waiting.partition_point(|other| other.beacon.position < queued.beacon.position);
            waiting.insert(place, queued);
        }
    }

    /// The lane's next beacon. With none, the lane is gone.
    async fn next_in(&self, key: &LaneKey, mut is_kept: bool) -> Option<Queued> {
        loop {
            let woken = {
                let mut lanes = self.lanes.lock();
                let lane = lanes.get_mut(key)?;
                if let Some(queued) = lane.waiting.pop_front() {
                    return Some(queued);
                }
                if !is_kept {
                    lanes.remove(key);
                    return None;
                }
                lane.waiting.shrink_to_fit();
                lane.woken.insert(Arc::default()).clone()
            };
            self.draining.run_until_cancelled(timeout(LATE_LANE_KEPT_FOR, woken.notified())).await;
            is_kept = false;
        }
    }

    async fn go_on_alone(self: Arc<Self>, queued: Queued, mut tries: Tries) {
        let step = self.deliver(&queued, &mut tries, u32::MAX).await;
        self.conclude(&queued, step, &tries);
    }

    fn conclude(&self, queued: &Queued, step: Step, tries: &Tries) {
        if let Step::Ended(outcome) = step {
            self.report_answer(&queued.beacon, outcome, tries.status);
            if let Some(entry) = &queued.entry {
                entry.strike_off(queued.number);
            }
        }
    }

    /// Tries until the beacon ends, or has had more than `most_retries`.
    async fn deliver(&self, queued: &Queued, tries: &mut Tries, most_retries: u32) -> Step {
        let trying = async {
            loop {
                if !self.wait_until(tries.not_before, queued).await {
                    return Step::Left;
                }
                // Boxed, so that the many beacons that wait stay small.
                match Box::pin(self.attempt(queued, tries)).await {
                    Step::Retry if tries.retries <= most_retries => {}
                    step => return step,
                }
            }
        };
        match self.stopped.run_until_cancelled(trying).await {
            Some(step) => step,
            None if queued.is_safe() => Step::Left,
            None => Step::Ended(BeaconOutcome::Dropped),
        }
    }

    /// Whether a request at `time` could be cut off by the shutdown.
    fn is_too_late(&self, time: Instant) -> bool {
        self.last_start.get().is_some_and(|&last_start| time > last_start)
    }

    /// `false` if the replica is stopping, and leaves the beacon to another.
    async fn wait_until(&self, time: Instant, queued: &Queued) -> bool {
        if time <= Instant::now() || self.draining.run_until_cancelled(sleep_until(time)).await.is_some() {
            return true;
        }
        // No other replica has it, and early is better than never.
        if !queued.is_safe() {
            return true;
        }
        if self.is_too_late(time) {
            return false;
        }
        sleep_until(time).await;
        true
    }

    async fn attempt(&self, queued: &Queued, tries: &mut Tries) -> Step {
        let Some(url) = queued.beacon.url.clone() else { return Step::Ended(BeaconOutcome::Refused) };
        let turn = match timeout_at(tries.expires, queued.room.tracker.gate.turn()).await {
            Ok(Ok(turn)) if Instant::now() < tries.expires => turn,
            _ => return Step::Ended(BeaconOutcome::Failed),
        };
        if let Some(entry) = &queued.entry
            && (!entry.may_send(queued.number).await
                || (self.is_too_late(Instant::now()) && queued.is_safe()))
        {
            return Step::Left;
        }
        let began = Instant::now();
        let request = Request::new(url, &queued.guard, MAX_BODY, began + TIMEOUT);
        let outcome =
            self.client.ping(Request { headers: queued.beacon.source.device.headers(), ..request }).await;
        turn.finish(began, outcome.as_ref().is_err_and(is_overload));
        match outcome {
            Ok(()) => Step::Ended(BeaconOutcome::Sent),
            Err(error) => self.after_failure(queued, tries, &error),
        }
    }

    fn after_failure(&self, queued: &Queued, tries: &mut Tries, error: &FetchError) -> Step {
        tracing::debug!(channel = queued.beacon.source.channel, %error, "a beacon was not delivered");
        tries.status = if let Cause::Status { status, .. } = error.cause { Some(status) } else { None };
        if matches!(error.cause, Cause::Refused(_)) {
            return Step::Ended(BeaconOutcome::Refused);
        }
        let Some(asked) = retry_after(error) else { return Step::Ended(BeaconOutcome::Failed) };
        let back_off = LONGEST_BACK_OFF.min(Duration::from_secs(1 << tries.retries.min(8)));
        // Spread out, because a whole audience's beacons fail together.
        tries.not_before = Instant::now() + asked.max(back_off) + back_off.mul_f64(fastrand::f64() / 2.0);
        if tries.not_before >= tries.expires || (self.is_draining() && !queued.is_safe()) {
            return Step::Ended(BeaconOutcome::Failed);
        }
        tries.retries += 1;
        self.report(&queued.beacon, BeaconOutcome::Retried);
        Step::Retry
    }
}

/// The least wait before trying again, or `None` if the beacon may have been counted or never will be.
pub fn retry_after(error: &FetchError) -> Option<Duration> {
    match error.cause {
        // A tracker that redirects has counted the beacon.
        _ if error.redirected => None,
        Cause::Unreachable(_) => Some(Duration::ZERO),
        Cause::Status { status, retry_after }
            if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS =>
        {
            let wait = retry_after.unwrap_or_default();
            (wait < TRIED_FOR).then_some(wait)
        }
        _ => None,
    }
}

/// Whether fewer requests might fare better. A 500 is more often one URL's fault than the tracker's.
fn is_overload(error: &FetchError) -> bool {
    match error.cause {
        _ if error.redirected => false,
        Cause::Timeout | Cause::Unreachable(_) | Cause::CutOff(_) => true,
        Cause::Status { status, .. } => matches!(status.as_u16(), 429 | 502..=504 | 507),
        _ => false,
    }
}
