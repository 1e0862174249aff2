//! Books: hashes of numbered entries, each book written only by the holder of its lease.
//!
//! A shelf is a hash with the lease of each of its books. A book's key starts with its shelf's, whose hash
//! tag puts both in one slot, so a write checks the lease in the same step.

use std::time::Duration;

use redis::{Cmd, FromRedisValue, ParsingError, Value};

use super::lifetime::lifetime_millis;

/// Lua can unpack only some thousands of values at once.
pub const ENTRIES_PER_WRITE: usize = 500;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BookKey {
    /// A key with a hash tag.
    pub shelf: String,
    pub name: String,
}

/// A change of a book and its lease, made whole or not at all.
#[derive(Clone, Debug, Default)]
pub struct BookWrite {
    /// What the lease must start with.
    pub expected: String,
    /// Whether the lease may also be absent.
    pub may_open: bool,
    /// `None` removes the lease and the whole book.
    pub lease: Option<String>,
    pub heads: Vec<(u64, Vec<u8>)>,
    /// An entry's note changes often, and its head seldom.
    pub notes: Vec<(u64, Vec<u8>)>,
    pub removed: Vec<u64>,
    pub ttl: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Done,
    NoLease,
    OtherHolder,
}

/// Some of a book's entries. One may come again in a later page.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// Where the next page begins. The first begins at 0, and the last gives 0.
    pub cursor: u64,
    /// Each one's number, head and note.
    pub entries: Vec<(u64, Vec<u8>, Vec<u8>)>,
}

#[derive(Clone)]
pub enum BookOperation {
    Write(BookWrite),
    /// A bare `HSET`, which does not look at the lease.
    Note(Vec<(u64, Vec<u8>)>),
    Read {
        cursor: u64,
    },
}

/// The arguments are the book's name, the expected lease, whether it may be absent, the new lease, the
/// lifetime and the place of the last value. Then come fields and values, and then the fields to remove.
///
/// A full Redis lets a script go on once it has written. So `PEXPIRE` comes first, and a beacon that has gone
/// can always be struck off.
const WRITE: &str = "local shelf, book, call, A = KEYS[1], KEYS[2], redis.call, ARGV \
     local lease, last = call('HGET', shelf, A[1]), tonumber(A[6]) \
     if not lease and A[3] == '0' then return 0 end \
     if lease and lease:sub(1, #A[2]) ~= A[2] then return -1 end \
     if A[4] == '' then call('PEXPIRE', book, 0) call('HDEL', shelf, A[1]) return 1 end \
     call('PEXPIRE', shelf, A[5]) call('HSET', shelf, A[1], A[4]) \
     if not lease then call('PEXPIRE', shelf, A[5]) end \
     if last > 6 then call('HSET', book, unpack(A, 7, last)) end \
     if #A > last then call('HDEL', book, unpack(A, last + 1)) end \
     call('PEXPIRE', book, A[5]) return 1";

/// An ACL that was written for an earlier release has no `HSCAN`, and gets the whole book as one page.
const READ: &str = "local page, entries = redis.pcall('HSCAN', KEYS[1], ARGV[1], 'COUNT', 400), {} \
     if page.err then page = {'0', redis.call('HGETALL', KEYS[1])} end \
     for i = 1, #page[2], 2 do local field = page[2][i] if field:match('^%d+$') then \
     entries[#entries + 1] = {field, page[2][i + 1], redis.call('HGET', KEYS[1], field .. ':note') or ''} \
     end end return {page[1], entries}";

impl BookOperation {
    /// `shelf` is the whole key.
    pub(super) fn encode<'a>(&self, shelf: &str, name: &str, words: &'a mut Cmd) -> &'a mut Cmd {
        let book = format!("{shelf}:{name}");
        let write = match self {
            Self::Read { cursor } => return words.arg("EVAL").arg(READ).arg(1).arg(book).arg(cursor),
            Self::Note(notes) => return add_notes(words.arg("HSET").arg(book), notes),
            Self::Write(write) => write,
        };
        words.arg("EVAL").arg(WRITE).arg(2).arg(shelf).arg(book).arg(name).arg(&write.expected);
        words.arg(write.may_open).arg(write.lease.as_deref().unwrap_or_default());
        words.arg(lifetime_millis(write.ttl)).arg(6 + 2 * (write.heads.len() + write.notes.len()));
        for (number, head) in &write.heads {
            words.arg(number).arg(head);
        }
        add_notes(words, &write.notes);
        for number in &write.removed {
            words.arg(number).arg(note_field(*number));
        }
        words
    }
}

fn add_notes<'a>(words: &'a mut Cmd, notes: &[(u64, Vec<u8>)]) -> &'a mut Cmd {
    notes.iter().fold(words, |words, (number, note)| words.arg(note_field(*number)).arg(note))
}

fn note_field(number: u64) -> String {
    format!("{number}:note")
}

impl FromRedisValue for Written {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        match value {
            Value::Int(1) => Ok(Self::Done),
            Value::Int(0) => Ok(Self::NoLease),
            Value::Int(-1) => Ok(Self::OtherHolder),
            _ => Err("a book's write has an unknown answer".into()),
        }
    }
}

impl FromRedisValue for Page {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (cursor, entries): (u64, Vec<Value>) = redis::from_redis_value(value)?;
        let entries = entries.into_iter().map(redis::from_redis_value).collect::<Result<_, _>>()?;
        Ok(Self { cursor, entries })
    }
}
