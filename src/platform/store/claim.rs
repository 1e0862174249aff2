//! Claims: several replicas may offer to do one thing, and the first to write its field does it.

use std::time::Duration;

use redis::{Cmd, FromRedisValue, ParsingError, Value};

use super::lifetime::lifetime_millis;

/// Writes `mark` to `field` unless that exists. Repeating a claim changes nothing.
#[derive(Clone, Debug)]
pub struct Claim {
    pub field: String,
    pub mark: String,
    /// With none, the claim is a bare `HSETNX`, which costs Redis a fifth as much as a script.
    pub terms: Option<Terms>,
}

#[derive(Clone, Debug)]
pub struct Terms {
    /// Nothing is written unless this field exists.
    pub needs: Option<String>,
    /// A field that holds the greatest `number` of all the claims that wrote their mark.
    pub greatest_field: String,
    pub number: i64,
    pub ttl: Duration,
}

/// The answer to a claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claimed {
    /// The field holds the claim's mark. Only a claim with terms learns the greatest number.
    Won { greatest: Option<i64> },
    /// The field was there. A bare claim cannot tell whether that is by its own earlier try.
    Lost,
    /// The field was lost with the store's data and written back empty, so it no longer says who won.
    Unmarked,
    /// The field that it needs does not exist.
    Unmet,
}

/// The arguments are the field, the mark, the needed field, the greatest number's field, the number and the
/// lifetime. It answers 0 if lost, -1 if unmet, -2 if unmarked, and otherwise the greatest number in a list.
const CLAIM: &str = "local key, call, A = KEYS[1], redis.call, ARGV local mark = call('HGET', key, A[1]) \
     if mark and mark ~= A[2] then return mark == '' and -2 or 0 end \
     if not mark and A[3] ~= '' and not call('HGET', key, A[3]) then return -1 end \
     local greatest = tonumber(call('HGET', key, A[4])) \
     if not mark then greatest = math.max(greatest or 0, A[5]) \
     call('HSET', key, A[1], A[2], A[4], string.format('%.0f', greatest)) \
     if call('PTTL', key) < tonumber(A[6]) then call('PEXPIRE', key, A[6]) end end \
     return {greatest or A[5]}";

impl Claim {
    pub(super) fn encode<'a>(&self, key: &str, words: &'a mut Cmd) -> &'a mut Cmd {
        let Some(Terms { needs, greatest_field, number, ttl }) = &self.terms else {
            return words.arg("HSETNX").arg(key).arg(&self.field).arg(&self.mark);
        };
        words.arg("EVAL").arg(CLAIM).arg(1).arg(key).arg(&self.field).arg(&self.mark);
        words.arg(needs.as_deref().unwrap_or_default()).arg(greatest_field).arg(number);
        words.arg(lifetime_millis(*ttl))
    }
}

impl FromRedisValue for Claimed {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        Ok(match value {
            Value::Int(1) => Self::Won { greatest: None },
            Value::Int(0) => Self::Lost,
            Value::Int(-1) => Self::Unmet,
            Value::Int(-2) => Self::Unmarked,
            list => Self::Won { greatest: Some(redis::from_redis_value::<(i64,)>(list)?.0) },
        })
    }
}
