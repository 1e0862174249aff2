//! A fleet, and the faults that a seed puts into it.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::replica::Replica;
use super::sleep_until;
use super::world::{Condition, SharedWorld};
use crate::platform::store::simulated::Redis;
use crate::testing::{MS, SECOND};

/// How long a replica takes to notice that a fault is over, and to finish what it began during it.
const AFTERMATH: i128 = 4 * SECOND;

pub struct Fleet {
    pub world: SharedWorld,
    pub redis: Redis,
    pub rules: String,
    /// All that have run, the dead ones too.
    pub replicas: RefCell<Vec<Rc<Replica>>>,
}

impl Fleet {
    pub async fn start(world: SharedWorld, rules: &str, replicas: usize) -> Self {
        let fleet = Self { world, redis: Redis::new(), rules: rules.into(), replicas: RefCell::default() };
        for _ in 0..replicas {
            fleet.add_replica().await;
        }
        fleet
    }

    pub async fn add_replica(&self) -> Rc<Replica> {
        let replica = Rc::new(Replica::start(&self.world, &self.redis, &self.rules).await);
        self.replicas.borrow_mut().push(replica.clone());
        replica
    }

    pub fn replica(&self, index: usize) -> Rc<Replica> {
        self.replicas.borrow()[index].clone()
    }

    pub fn living(&self) -> Vec<usize> {
        (0..self.replicas.borrow().len()).filter(|&index| !self.replica(index).is_dead()).collect()
    }

    pub fn any_living(&self) -> Rc<Replica> {
        self.replica(fastrand::choice(self.living()).unwrap())
    }

    /// Frees what has expired, as each replica's upkeep does.
    pub async fn sweep(&self) {
        for index in self.living() {
            let proxy = self.replica(index).proxy.clone();
            proxy.sessions.sweep();
            crate::server::upkeep::sweep_channels(&proxy).await;
        }
    }

    /// The sum over all replicas.
    pub fn metric(&self, parts: &[&str]) -> f64 {
        self.replicas.borrow().iter().map(|replica| replica.metric(parts)).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Too short for any call to time out.
    StoreHiccup,
    StoreStall,
    StoreStop,
    StoreFlush,
    /// It comes back with the data of the fault's start.
    StoreRollback,
    LostReplies,
    /// Between the store and one replica.
    Partition,
    /// Another replica starts when the fault ends.
    Kill,
    AdServer(Condition),
    Origin(Condition),
}

#[derive(Clone, Debug)]
pub struct Fault {
    pub kind: Kind,
    pub span: Range<i128>,
}

impl Kind {
    const ALL: [Self; 12] = [
        Self::StoreHiccup,
        Self::Kill,
        Self::AdServer(Condition::Errs),
        Self::AdServer(Condition::Hangs),
        Self::Origin(Condition::Errs),
        Self::Origin(Condition::Hangs),
        Self::StoreStall,
        Self::StoreStop,
        Self::StoreFlush,
        Self::StoreRollback,
        Self::LostReplies,
        Self::Partition,
    ];

    /// Whether some replica may have to do without the store, or without what it held.
    pub fn is_outage(self) -> bool {
        Self::ALL[6..].contains(&self)
    }

    pub fn loses_data(self) -> bool {
        matches!(self, Self::StoreFlush | Self::StoreRollback)
    }
}

impl Fault {
    /// Up to four within `run`, in order. In half of the runs the store is never out.
    pub fn pick(random: &mut Rng, run: Range<i128>) -> Vec<Self> {
        let kinds = if random.bool() { &Kind::ALL[..6] } else { &Kind::ALL[..] };
        let mut faults: Vec<Self> = Vec::new();
        for _ in 0..random.usize(..5) {
            let (kind, start) =
                (*random.choice(kinds).unwrap(), random.i128(run.start / MS..run.end / MS) * MS);
            let millis = match kind {
                Kind::StoreHiccup => 1..300,
                Kind::StoreStall => 400..3000,
                Kind::StoreFlush => 0..1,
                _ => 200..12_000,
            };
            let fault = Self { kind, span: start..start + random.i128(millis) * MS };
            let is_alike =
                |other: &Self| std::mem::discriminant(&other.kind) == std::mem::discriminant(&kind);
            if !faults.iter().any(|other| is_alike(other) && other.touches(&fault.felt())) {
                faults.push(fault);
            }
        }
        faults.sort_by_key(|fault| fault.span.start);
        faults
    }

    fn felt(&self) -> Range<i128> {
        self.span.start..self.span.end + AFTERMATH
    }

    pub fn touches(&self, span: &Range<i128>) -> bool {
        self.felt().start < span.end && span.start < self.felt().end
    }

    pub async fn inflict(&self, fleet: &Fleet) {
        sleep_until(self.span.start).await;
        let (redis, victim) = (&fleet.redis, fleet.any_living());
        match self.kind {
            Kind::StoreHiccup | Kind::StoreStall => {
                redis.stall(Duration::from_nanos((self.span.end - self.span.start) as u64))
            }
            Kind::StoreStop => redis.stop(),
            Kind::StoreFlush => redis.flush(),
            Kind::StoreRollback => redis.save(),
            Kind::LostReplies => redis.lose_replies(0.2),
            Kind::Partition => victim.link.cut(),
            Kind::Kill => victim.kill(),
            Kind::AdServer(condition) => fleet.world.lock().ad_server = condition,
            Kind::Origin(condition) => fleet.world.lock().origin = condition,
        }
        sleep_until(self.span.end).await;
        match self.kind {
            Kind::StoreHiccup | Kind::StoreStall | Kind::StoreFlush => {}
            Kind::StoreStop => redis.start(),
            Kind::StoreRollback => redis.restart_from_save(),
            Kind::LostReplies => redis.lose_replies(0.0),
            Kind::Partition if victim.is_dead() => {}
            Kind::Partition => victim.link.mend(),
            Kind::Kill => drop(fleet.add_replica().await),
            Kind::AdServer(_) => fleet.world.lock().ad_server = Condition::Well,
            Kind::Origin(_) => fleet.world.lock().origin = Condition::Well,
        }
    }
}
