//! What the store asks of Redis. Each is one command on at most one slot: atomic, a single round trip, and
//! fit for a Cluster.

use std::time::Duration;

use redis::Cmd;

use super::book::{BookKey, BookOperation};
use super::claim::Claim;
use super::lifetime::lifetime_millis;
use super::queue::QueueOperation;
use super::slot::PREFIX;

pub type Fields = Vec<(String, Vec<u8>)>;

#[derive(Clone)]
pub enum Command {
    /// The key is without [`PREFIX`].
    OnKey(String, Operation),
    OnBook(BookKey, BookOperation),
    OnQueue(String, QueueOperation),
    Ping,
    ServerInfo,
    ClusterSlots,
    /// A Sentinel's record of the master of this name.
    SentinelMaster(String),
    /// The address that a Sentinel gives to clients for the master of this name.
    SentinelAddress(String),
}

/// A write keeps its key for at least `ttl`.
#[derive(Clone)]
pub enum Operation {
    Get { field: String },
    GetAll,
    Remove { fields: Vec<String> },
    Put { fields: Fields, ttl: Duration },
    PutIfAbsent { field: String, value: Vec<u8>, ttl: Duration },
    PutIf { expected: Fields, fields: Fields, ttl: Duration },
    PutMissing { fields: Fields, ttl: Duration },
    Swap { expected: Option<Vec<u8>>, fields: Fields, ttl: Duration },
    Claim(Claim),
    // Adds one to the field `count` and gives the sum. Gives nil, and writes nothing, if it is below `floor`.
    Count { floor: u64, ttl: Duration },
}

/// A Lua script whose arguments are a lifetime in milliseconds, then fields and values in pairs.
macro_rules! script {
    ($body:literal) => {
        concat!(
            "local key = KEYS[1] ",
            "local function write() ",
            "for i = 2, #ARGV - 1, 2 do redis.call('HSET', key, ARGV[i], ARGV[i + 1]) end end ",
            "local function keep() ",
            "if redis.call('PTTL', key) < tonumber(ARGV[1]) then redis.call('PEXPIRE', key, ARGV[1]) end end ",
            $body
        )
    };
}

const PUT: &str = script!("write() keep()");

const PUT_IF_ABSENT: &str = script!(
    "local first = redis.call('HGET', key, ARGV[2]) if not first then write() end keep() return first"
);

/// After the lifetime come the number of expected pairs, those pairs, and the pairs to write.
const PUT_IF: &str = script!(
    "local found, same, first = {}, true, 3 + 2 * ARGV[2] \
     for i = 3, first - 2, 2 do found[#found + 1] = redis.call('HGET', key, ARGV[i]) or '' \
     same = same and found[#found] == ARGV[i + 1] end \
     if not same then return found end \
     for i = first, #ARGV - 1, 2 do redis.call('HSET', key, ARGV[i], ARGV[i + 1]) end keep() return false"
);

const PUT_MISSING: &str = script!(
    "for i = 2, #ARGV - 1, 2 do if not redis.call('HGET', key, ARGV[i]) then \
     redis.call('HSET', key, ARGV[i], ARGV[i + 1]) end end keep()"
);

/// The expected version, if there is one, follows the pairs.
const SWAP: &str = script!(
    "if redis.call('HGET', key, 'version') ~= (#ARGV % 2 == 0 and ARGV[#ARGV]) then return 0 end \
     write() keep() return 1"
);

/// A full Redis refuses only the HSET, and the count then stands still. A read-only one fails the PEXPIRE.
const COUNT: &str = "local count = tonumber(redis.call('HGET', KEYS[1], 'count')) or 0 \
     if count < tonumber(ARGV[2]) then return false end \
     if type(redis.pcall('HSET', KEYS[1], 'count', count + 1)) == 'number' then count = count + 1 end \
     redis.call('PEXPIRE', KEYS[1], ARGV[1]) return count";

impl Command {
    pub fn encode(&self) -> Cmd {
        let mut words = Cmd::new();
        match self {
            Self::OnKey(key, operation) => operation.encode(&[PREFIX, key].concat(), &mut words),
            Self::OnBook(key, operation) => {
                operation.encode(&[PREFIX, &key.shelf].concat(), &key.name, &mut words)
            }
            Self::OnQueue(key, operation) => operation.encode(&[PREFIX, key].concat(), &mut words),
            Self::Ping => words.arg("PING"),
            Self::ServerInfo => words.arg("INFO").arg("server"),
            Self::ClusterSlots => words.arg("CLUSTER").arg("SLOTS"),
            Self::SentinelMaster(name) => words.arg("SENTINEL").arg("MASTER").arg(name),
            Self::SentinelAddress(name) => words.arg("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name),
        };
        words
    }
}

impl Operation {
    fn encode<'a>(&self, key: &str, words: &'a mut Cmd) -> &'a mut Cmd {
        match self {
            Self::Get { field } => words.arg("HGET").arg(key).arg(field),
            Self::GetAll => words.arg("HGETALL").arg(key),
            Self::Remove { fields } => words.arg("HDEL").arg(key).arg(fields),
            Self::Put { fields, ttl } => eval(words, PUT, key, *ttl).arg(fields),
            Self::PutIfAbsent { field, value, ttl } => {
                eval(words, PUT_IF_ABSENT, key, *ttl).arg(field).arg(value)
            }
            Self::PutIf { expected, fields, ttl } => {
                eval(words, PUT_IF, key, *ttl).arg(expected.len()).arg(expected).arg(fields)
            }
            Self::PutMissing { fields, ttl } => eval(words, PUT_MISSING, key, *ttl).arg(fields),
            Self::Swap { expected, fields, ttl } => eval(words, SWAP, key, *ttl).arg(fields).arg(expected),
            Self::Claim(claim) => claim.encode(key, words),
            Self::Count { floor, ttl } => eval(words, COUNT, key, *ttl).arg(floor),
        }
    }
}

/// Sends the whole script. It is short, and a new master or shard then has nothing to be taught.
fn eval<'a>(words: &'a mut Cmd, script: &str, key: &str, ttl: Duration) -> &'a mut Cmd {
    words.arg("EVAL").arg(script).arg(1).arg(key).arg(lifetime_millis(ttl))
}
