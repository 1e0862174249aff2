//! Each call as one Redis command on one key: atomic, a single round trip, and fit for a Cluster.

use std::time::Duration;

use redis::Cmd;

const PREFIX: &str = "dashsplice:";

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

const PUT_MISSING: &str = script!(
    "for i = 2, #ARGV - 1, 2 do if not redis.call('HGET', key, ARGV[i]) then \
     redis.call('HSET', key, ARGV[i], ARGV[i + 1]) end end keep()"
);

/// The expected version, if there is one, follows the pairs.
const SWAP: &str = script!(
    "if redis.call('HGET', key, 'version') ~= (#ARGV % 2 == 0 and ARGV[#ARGV]) then return 0 end \
     write() keep() return 1"
);

pub fn full_key(key: &str) -> String {
    [PREFIX, key].concat()
}

pub fn get(key: &str, field: &str) -> Cmd {
    Cmd::hget(full_key(key), field)
}

pub fn get_all(key: &str) -> Cmd {
    Cmd::hgetall(full_key(key))
}

pub fn remove(key: &str, fields: &[&str]) -> Cmd {
    Cmd::hdel(full_key(key), fields)
}

pub fn put(key: &str, fields: &[(&str, &[u8])], ttl: Duration) -> Cmd {
    eval(PUT, key, fields, ttl)
}

pub fn put_if_absent(key: &str, field: &str, value: &[u8], ttl: Duration) -> Cmd {
    eval(PUT_IF_ABSENT, key, &[(field, value)], ttl)
}

pub fn put_missing(key: &str, fields: &[(&str, &[u8])], ttl: Duration) -> Cmd {
    eval(PUT_MISSING, key, fields, ttl)
}

pub fn swap(key: &str, expected: Option<&[u8]>, fields: &[(&str, &[u8])], ttl: Duration) -> Cmd {
    let mut command = eval(SWAP, key, fields, ttl);
    command.arg(expected);
    command
}

/// Sends the whole script. It is short, and a new master or shard then has nothing to be taught.
fn eval(script: &str, key: &str, fields: &[(&str, &[u8])], ttl: Duration) -> Cmd {
    // Redis refuses a lifetime that overflows its clock, which would leave the key there for ever.
    let millis = ttl.as_millis().clamp(1, 1 << 48) as u64;
    let mut command = redis::cmd("EVAL");
    command.arg(script).arg(1).arg(full_key(key)).arg(millis).arg(fields);
    command
}
