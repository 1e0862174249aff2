//! Claims: several replicas may offer to do one thing, and the first to write its field does it.

use std::time::Duration;

use redis::{FromRedisValue, ParsingError, Value};

/// Writes `mark` to each of `fields` that does not exist. Repeating a claim changes nothing.
#[derive(Clone, Debug)]
pub struct Claim {
    pub fields: Vec<String>,
    pub mark: Vec<u8>,
    /// A field that holds the greatest `number` of all the claims that wrote something.
    pub greatest_field: String,
    pub number: i64,
    pub ttl: Duration,
}

/// What the key holds after a claim.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claimed {
    /// The claim's own `number`, if no claim has written one.
    pub greatest: i64,
    /// The mark in each of the fields.
    pub marks: Vec<Vec<u8>>,
}

impl FromRedisValue for Claimed {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (greatest, marks) = redis::from_redis_value(value)?;
        Ok(Self { greatest, marks })
    }
}
