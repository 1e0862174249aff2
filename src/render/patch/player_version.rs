//! What a player holds. Its PatchLocation says so, and no replica has to remember it.

use std::fmt;

use jiff::Timestamp;

use crate::format::time::{Ticks, Time};

/// One version of a session's MPD, as far as a patch depends on it. As text, it is its fields in
/// hex with `-` between.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlayerVersion {
    /// Its `@publishTime`.
    pub(super) published: Timestamp,
    /// How much later that is than the stream's own, after patches that brought nothing.
    pub(super) ahead: Time,
    /// The live edge when the player last got a whole MPD, in whole seconds.
    pub(super) whole_at: Time,
    /// A digest of the open Period's identity, and of the places and clocks of its timelines.
    pub(super) tracks: u32,
    /// A digest of all else that is not a timeline.
    pub(super) rest: u32,
    /// The sum of the timelines' last segment numbers, where URLs depend on them.
    pub(super) numbers: u32,
    /// Where each timeline ends.
    pub(super) ends: Vec<Ticks>,
}

impl PlayerVersion {
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split('-');
        let mut next = || i64::from_str_radix(fields.next()?, 16).ok();
        Some(Self {
            published: Timestamp::from_nanosecond(next()?.into()).ok()?,
            ahead: Time::from_nanos(next()?),
            whole_at: Time::from_secs(next()?),
            tracks: next()?.try_into().ok()?,
            rest: next()?.try_into().ok()?,
            numbers: next()?.try_into().ok()?,
            ends: fields
                .map(|end| u64::from_str_radix(end, 16).ok().map(Ticks::from))
                .collect::<Option<_>>()?,
        })
    }

    /// Whether its text would read back as it is.
    pub(super) fn can_be_written(&self) -> bool {
        // Shaka Player takes a `@publishTime` of zero for none.
        (1..=i128::from(i64::MAX)).contains(&self.published.as_nanosecond())
            && self.whole_at >= Time::ZERO
            && self.ends.iter().all(|end| u64::try_from(end.0).is_ok())
    }
}

impl fmt::Display for PlayerVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tracks, rest, numbers, .. } = self;
        let (published, ahead) = (self.published.as_nanosecond(), self.ahead.as_nanos());
        let whole_at = self.whole_at.as_millis() / 1000;
        write!(f, "{published:x}-{ahead:x}-{whole_at:x}-{tracks:x}-{rest:x}-{numbers:x}")?;
        self.ends.iter().try_for_each(|end| write!(f, "-{:x}", end.0))
    }
}
