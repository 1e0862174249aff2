//! The books that a replica holds: its own, and any that it has taken over.

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::book::{Beat, Book, EntryHandle};
use super::entry::{Entry, Pointing};
use crate::platform::store::{BookKey, Slot, Store};
use crate::platform::task;

/// Enough that a Cluster with a shard down has a shelf on another.
const SHELVES: usize = 8;

pub struct Books {
    pub store: Store,
    pub beat: Beat,
    pub shelves: Vec<String>,
    /// The one that new entries go to.
    current: Mutex<Option<Arc<Book>>>,
    all: Mutex<Vec<Arc<Book>>>,
    pub stopped: CancellationToken,
}

impl Books {
    pub fn new(store: Store, stopped: CancellationToken) -> Arc<Self> {
        let shelves = (0..SHELVES).map(|number| format!("outbox:{{{number}}}")).collect();
        let (current, all) = Default::default();
        Arc::new(Self { store, beat: Beat(Instant::now()), shelves, current, all, stopped })
    }

    /// A new entry, or `None` with no Redis.
    pub fn open_entry(self: &Arc<Self>, pointing: Option<Pointing>) -> Option<EntryHandle> {
        if !self.store.is_shared() {
            return None;
        }
        let (mut entry, mut current) = (Entry::new(pointing), self.current.lock());
        if let Some(book) = &*current {
            if !book.is_up() && self.shelf_that_is_up().is_some() {
                book.end();
            }
            match book.open_entry(entry) {
                Ok(handle) => return Some(handle),
                Err(refused) => entry = refused,
            }
        }
        let shelf = self.shelf_that_is_up().unwrap_or(&self.shelves[0]);
        let book = current.insert(Book::new(self.store.clone(), shelf.clone()));
        let handle = book.open_entry(entry).ok();
        self.hold(book.clone());
        handle
    }

    fn shelf_that_is_up(&self) -> Option<&String> {
        let in_turn = self.shelves.iter().cycle().skip(fastrand::usize(..SHELVES));
        in_turn.take(SHELVES).find(|shelf| self.store.is_up_at(Slot::of(shelf)))
    }

    /// Runs `work` until it returns or the outbox stops, and again if it panics.
    pub fn spawn<F>(&self, name: &'static str, work: impl FnMut() -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task::keep_running(name, work)));
    }

    /// Keeps the book until it is empty.
    pub fn hold(self: &Arc<Self>, book: Arc<Book>) {
        self.all.lock().push(book.clone());
        let books = self.clone();
        self.spawn("outbox book", move || books.clone().keep(book.clone()));
    }

    async fn keep(self: Arc<Self>, book: Arc<Book>) {
        book.keep(self.beat).await;
        self.all.lock().retain(|other| !Arc::ptr_eq(other, &book));
    }

    pub fn holds(&self, key: &BookKey) -> bool {
        self.all.lock().iter().any(|book| book.key() == *key)
    }

    /// A book that cannot be handed over now is taken over when its lease lapses.
    pub async fn leave(&self) {
        let all = std::mem::take(&mut *self.all.lock());
        join_all(all.iter().map(|book| book.leave()).collect::<Vec<_>>()).await;
    }
}
