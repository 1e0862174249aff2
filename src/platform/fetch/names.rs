//! Host names, looked up by the system's resolver and remembered for the whole process.
//!
//! `getaddrinfo` blocks for as long as DNS takes, and cannot be cancelled. So a name has at most one
//! look-up under way, on a thread of its own: the runtime's blocking threads also build MPDs.

use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout};

/// The system's resolver gives no TTL, so this is no longer than the shortest in common use.
const FRESH_FOR: Duration = Duration::from_secs(5);
const FAILURE_KEPT_FOR: Duration = Duration::from_secs(1);
/// How long the last addresses stand in while look-ups are slow or fail (RFC 8767).
const STALE_FOR: Duration = Duration::from_secs(300);
/// How long a look-up is waited for when there are stale addresses to use.
const PATIENCE: Duration = Duration::from_millis(100);
const MAX_NAMES: u64 = 10_000;
const MAX_THREADS: usize = 64;

type Addresses = Arc<[IpAddr]>;
type Resolve = Arc<dyn Fn(&str) -> io::Result<Addresses> + Send + Sync>;

static SYSTEM: LazyLock<Names> = LazyLock::new(|| {
    Names::new(Arc::new(|name| Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).collect())))
});

#[derive(Clone)]
pub(super) struct Names {
    resolve: Resolve,
    records: Cache<String, watch::Sender<Record>>,
    threads: Arc<Semaphore>,
}

#[derive(Default)]
struct Record {
    found: Option<(Addresses, Instant)>,
    /// Of the latest look-up.
    failure: Option<(String, Instant)>,
    is_pending: bool,
}

impl Record {
    fn addresses(&self, max_age: Duration) -> Option<Addresses> {
        let (addresses, at) = self.found.as_ref()?;
        (at.elapsed() < max_age).then(|| addresses.clone())
    }

    fn needs_look_up(&self) -> bool {
        let has_just_failed = self.failure.as_ref().is_some_and(|(_, at)| at.elapsed() < FAILURE_KEPT_FOR);
        !self.is_pending && !has_just_failed && self.addresses(FRESH_FOR).is_none()
    }

    fn finish(&mut self, result: io::Result<Addresses>) {
        self.is_pending = false;
        match result {
            Ok(addresses) => (self.found, self.failure) = (Some((addresses, Instant::now())), None),
            Err(error) => self.failure = Some((error.to_string(), Instant::now())),
        }
    }
}

impl Names {
    /// The process's names, with an allowance of threads that no other caller can use up.
    pub fn system() -> Self {
        SYSTEM.with_own_threads()
    }

    fn new(resolve: Resolve) -> Self {
        let records = Cache::builder().max_capacity(MAX_NAMES).eviction_policy(EvictionPolicy::lru()).build();
        Self { resolve, records, threads: Arc::new(Semaphore::new(MAX_THREADS)) }
    }

    fn with_own_threads(&self) -> Self {
        Self { threads: Arc::new(Semaphore::new(MAX_THREADS)), ..self.clone() }
    }

    /// It has no time limit of its own. If the caller gives up, the look-up goes on for the next.
    pub async fn look_up(&self, name: &str) -> io::Result<Addresses> {
        let record = self.records.get_with_by_ref(name, || watch::Sender::new(Record::default()));
        if let Some(fresh) = record.borrow().addresses(FRESH_FOR) {
            return Ok(fresh);
        }
        let stale = record.borrow().addresses(STALE_FOR);
        if stale.is_some() {
            let _ = timeout(PATIENCE, self.refresh(name, &record)).await;
        } else {
            self.refresh(name, &record).await;
        }
        let record = record.borrow();
        let cause = record.failure.as_ref().map_or("the name has no address", |(cause, _)| cause);
        record.addresses(STALE_FOR).or(stale).ok_or_else(|| io::Error::other(cause))
    }

    /// Waits for the name's look-up, which it starts if that is needed.
    async fn refresh(&self, name: &str, record: &watch::Sender<Record>) {
        // The name is not marked until there is a thread for it, so a caller with threads to spare
        // never waits in another's queue.
        if record.borrow().needs_look_up()
            && let Ok(thread) = self.threads.clone().acquire_owned().await
            && record.send_if_modified(|record| {
                let starts = record.needs_look_up();
                record.is_pending |= starts;
                starts
            })
        {
            self.start(name, record, thread);
        }
        let _ = record.subscribe().wait_for(|record| !record.is_pending).await;
    }

    fn start(&self, name: &str, record: &watch::Sender<Record>, thread: OwnedSemaphorePermit) {
        let (resolve, name, shared) = (self.resolve.clone(), name.to_owned(), record.clone());
        let look_up = move || {
            let result = resolve(&name);
            shared.send_modify(|record| record.finish(result));
            drop(thread);
        };
        if let Err(error) = std::thread::Builder::new().name("look-up".into()).spawn(look_up) {
            record.send_modify(|record| record.finish(Err(error)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::sync::mpsc;

    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use parking_lot::Mutex;

    use super::*;

    /// A resolver that knows `origin` at once. Any other look-up hangs until it is sent the last
    /// byte of an address, and fails when the sender goes.
    fn scripted() -> (Names, mpsc::Sender<u8>) {
        let (answers, script) = mpsc::channel();
        let script = Mutex::new(script);
        let resolve = move |name: &str| {
            let last = if name == "origin" { Ok(1) } else { script.lock().recv() };
            last.map(address).map_err(|_| io::Error::other("no such name"))
        };
        (Names::new(Arc::new(resolve)), answers)
    }

    fn address(last: u8) -> Addresses {
        [Ipv4Addr::new(127, 0, 0, last).into()].into()
    }

    #[tokio::test]
    async fn a_crowd_shares_one_look_up() {
        let (names, answers) = scripted();
        let mut crowd = Box::pin(join_all((0..1000).map(|_| names.look_up("ads"))));
        assert!((&mut crowd).now_or_never().is_none());
        assert_eq!(names.threads.available_permits(), MAX_THREADS - 1);
        answers.send(7).unwrap();
        drop(answers);
        assert!(crowd.await.into_iter().all(|found| found.unwrap() == address(7)));
        assert_eq!(names.look_up("other").await.unwrap_err().to_string(), "no such name");
    }

    #[tokio::test]
    async fn hanging_look_ups_take_only_their_own_callers_threads() {
        let (ads, _answers) = scripted();
        for index in 0..2 * MAX_THREADS {
            assert!(tokio::task::unconstrained(ads.look_up(&index.to_string())).now_or_never().is_none());
        }
        assert_eq!(ads.threads.available_permits(), 0);
        let mut queued = Box::pin(ads.look_up("origin"));
        assert!((&mut queued).now_or_never().is_none());
        assert_eq!(ads.with_own_threads().look_up("origin").await.unwrap(), address(1));
    }

    #[tokio::test]
    async fn the_last_addresses_stand_in_until_a_look_up_gives_others() {
        let (names, answers) = scripted();
        answers.send(7).unwrap();
        names.look_up("ads").await.unwrap();
        let record = names.records.get("ads").unwrap();
        let age = || record.send_modify(|record| record.found.as_mut().unwrap().1 -= FRESH_FOR);

        age();
        assert_eq!(names.look_up("ads").await.unwrap(), address(7));
        answers.send(8).unwrap();
        names.refresh("ads", &record).await;
        assert_eq!(names.look_up("ads").await.unwrap(), address(8));

        age();
        drop(answers);
        names.refresh("ads", &record).await;
        assert_eq!(names.look_up("ads").await.unwrap(), address(8));
    }
}
