//! Work queues, each a Redis Stream with one consumer group.
//!
//! An entry is held from the moment it is added: it is pending for the consumer that added it. That consumer
//! renews it until it removes it, and any other may take over an entry that has not been renewed.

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

#[derive(Clone)]
pub enum QueueOperation {
    /// Gives each value's id.
    Append {
        consumer: String,
        values: Vec<Vec<u8>>,
        ttl_millis: u64,
    },
    /// Gives those of `ids` that the consumer no longer holds.
    Renew {
        consumer: String,
        ids: Vec<EntryId>,
        ttl_millis: u64,
    },
    Remove {
        ids: Vec<EntryId>,
    },
    /// Takes up to `count` entries, and looks at ten times as many at most.
    TakeOver {
        consumer: String,
        idle: Duration,
        cursor: EntryId,
        count: usize,
    },
}

/// `FORCE` makes the entry pending without reading it back.
const APPEND: &str = "local key, ids = KEYS[1], {} \
     if redis.call('PTTL', key) == -2 then redis.call('XGROUP', 'CREATE', key, 'replicas', '0', 'MKSTREAM') end \
     redis.call('PEXPIRE', key, ARGV[2]) \
     for i = 3, #ARGV do ids[i - 2] = redis.call('XADD', key, '*', 'value', ARGV[i]) \
     redis.call('XCLAIM', key, 'replicas', ARGV[1], 0, ids[i - 2], 'FORCE', 'JUSTID') end return ids";

/// `XCLAIM` alone would take an entry back from a consumer that has taken it over.
const RENEW: &str = "local key, lost = KEYS[1], {} \
     local exists = redis.call('PEXPIRE', key, ARGV[2]) == 1 \
     for i = 3, #ARGV do local id = ARGV[i] \
     if exists and redis.call('XPENDING', key, 'replicas', id, id, 1, ARGV[1])[1] then \
     redis.call('XCLAIM', key, 'replicas', ARGV[1], 0, id, 'JUSTID') else lost[#lost + 1] = id end end return lost";

/// Lua can unpack only some thousands of values at once.
const REMOVE: &str = "for i = 1, #ARGV, 1000 do local last = math.min(i + 999, #ARGV) \
     redis.call('XACK', KEYS[1], 'replicas', unpack(ARGV, i, last)) \
     redis.call('XDEL', KEYS[1], unpack(ARGV, i, last)) end";

/// Each process is a new consumer, so those that hold nothing are forgotten at the end of a search.
const TAKE_OVER: &str = "local key, ids, values = KEYS[1], {}, {} \
     if redis.call('XLEN', key) == 0 then return {'0-0', ids, values} end \
     local taken = redis.call('XAUTOCLAIM', key, 'replicas', ARGV[1], ARGV[2], ARGV[3], 'COUNT', ARGV[4]) \
     for i, entry in ipairs(taken[2]) do ids[i], values[i] = entry[1], entry[2][2] end \
     if taken[1] == '0-0' then for _, consumer in ipairs(redis.call('XINFO', 'CONSUMERS', key, 'replicas')) do \
     if consumer[4] == 0 then redis.call('XGROUP', 'DELCONSUMER', key, 'replicas', consumer[2]) end end end \
     return {taken[1], ids, values}";

impl QueueOperation {
    pub(super) fn encode<'a>(&self, key: &str, words: &'a mut Cmd) -> &'a mut Cmd {
        let eval = move |script: &str| { words }.arg("EVAL").arg(script).arg(1).arg(key);
        let texts = |ids: &[EntryId]| ids.iter().map(EntryId::to_string).collect::<Vec<_>>();
        match self {
            Self::Append { consumer, values, ttl_millis } => {
                eval(APPEND).arg(consumer).arg(ttl_millis).arg(values)
            }
            Self::Renew { consumer, ids, ttl_millis } => {
                eval(RENEW).arg(consumer).arg(ttl_millis).arg(texts(ids))
            }
            Self::Remove { ids } => eval(REMOVE).arg(texts(ids)),
            Self::TakeOver { consumer, idle, cursor, count } => {
                eval(TAKE_OVER).arg(consumer).arg(idle.as_millis() as u64).arg(cursor.to_string()).arg(count)
            }
        }
    }
}
