//! The holes that an MPD's templates have.

/// What a template leaves to each response.
#[derive(Clone, Copy, Debug)]
pub(super) enum Hole {
    /// The MPD's attributes that depend on its ads.
    Totals,
    Location,
    /// The value of a `direct` UTCTiming.
    Now,
    /// From a Period's id to the end of its duration.
    Timing,
    /// The start of an ad's BaseURL, when that is on the proxy.
    Base,
    /// An ad Period's EventStreams.
    Events,
    /// The Period that the set of this index links to.
    Link(usize),
}

pub(super) type Template = super::output::Template<Hole>;
