//! The queues in which the second release kept its beacons, each a Redis Stream with one consumer group.
//!
//! Every entry is pending for a consumer, which renews it until it removes it. This release adds none, and
//! only takes over those that are no longer renewed.

use std::fmt;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, ParsingError, Value};

/// A stream entry's id. Ids rise in the order of adding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId {
    pub(super) millis: u64,
    pub(super) sequence: u64,
}

impl fmt::Display for EntryId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.millis, self.sequence)
    }
}

impl FromRedisValue for EntryId {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let text = String::from_redis_value(value)?;
        let parse = || {
            let (millis, sequence) = text.split_once('-')?;
            Some(Self { millis: millis.parse().ok()?, sequence: sequence.parse().ok()? })
        };
        parse().ok_or_else(|| "an entry's id is malformed".into())
    }
}

/// What one step of a search for idle entries has taken over.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct TakenOver {
    /// Where the next step begins. The default is the queue's start.
    pub cursor: EntryId,
    pub entries: Vec<(EntryId, Vec<u8>)>,
}

impl FromRedisValue for TakenOver {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (cursor, ids, values): (EntryId, Vec<EntryId>, Vec<Vec<u8>>) = redis::from_redis_value(value)?;
        Ok(Self { cursor, entries: ids.into_iter().zip(values).collect() })
    }
}

/// How many entries one step of a search looks at.
pub const ENTRIES_PER_STEP: usize = 500;

#[derive(Clone)]
pub enum QueueOperation {
    /// As the second release did it. Gives each value's id.
    #[cfg(test)]
    Append {
        values: Vec<Vec<u8>>,
    },
    Remove {
        ids: Vec<EntryId>,
    },
    /// Gives nil if there is no such queue.
    TakeOver {
        idle: Duration,
        cursor: EntryId,
    },
}

#[cfg(test)]
const APPEND: &str = "local key, ids = KEYS[1], {} \
     if redis.call('PTTL', key) == -2 then redis.call('XGROUP', 'CREATE', key, 'replicas', '0', 'MKSTREAM') end \
     for i = 1, #ARGV do ids[i] = redis.call('XADD', key, '*', 'value', ARGV[i]) \
     redis.call('XCLAIM', key, 'replicas', 'gone', 0, ids[i], 'FORCE', 'JUSTID') end return ids";

/// Lua can unpack only some thousands of values at once.
const REMOVE: &str = "for i = 1, #ARGV, 1000 do local last = math.min(i + 999, #ARGV) \
     redis.call('XACK', KEYS[1], 'replicas', unpack(ARGV, i, last)) \
     redis.call('XDEL', KEYS[1], unpack(ARGV, i, last)) end";

/// What `XAUTOCLAIM` does, which Redis 6.0 lacks. The entry after the last that it looks at is the next cursor.
const TAKE_OVER: &str = "local key, count, ids, values = KEYS[1], tonumber(ARGV[3]), {}, {} \
     if redis.call('PTTL', key) == -2 then return false end \
     local pending = redis.call('XPENDING', key, 'replicas', ARGV[2], '+', count + 1) \
     for i = 1, math.min(#pending, count) do if pending[i][3] >= tonumber(ARGV[1]) then \
     local entry = redis.call('XCLAIM', key, 'replicas', 'heir', ARGV[1], pending[i][1])[1] \
     if entry then ids[#ids + 1] = entry[1] values[#ids] = entry[2][2] end end end \
     return {#pending > count and pending[#pending][1] or '0-0', ids, values}";

impl QueueOperation {
    pub(super) fn encode<'a>(&self, key: &str, words: &'a mut Cmd) -> &'a mut Cmd {
        let eval = move |script: &str| { words }.arg("EVAL").arg(script).arg(1).arg(key);
        match self {
            #[cfg(test)]
            Self::Append { values } => eval(APPEND).arg(values),
            Self::Remove { ids } => eval(REMOVE).arg(ids.iter().map(EntryId::to_string).collect::<Vec<_>>()),
            Self::TakeOver { idle, cursor } => {
                eval(TAKE_OVER).arg(idle.as_millis() as u64).arg(cursor.to_string()).arg(ENTRIES_PER_STEP)
            }
        }
    }
}
