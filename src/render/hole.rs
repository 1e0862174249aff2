//! The holes that an MPD's templates have.

use super::template::Template;
use super::tokens::{Place, Position};

/// What the text around the Periods leaves to each response.
#[derive(Clone, Copy, Debug)]
pub(super) enum RootHole {
    /// The MPD's attributes that depend on its ads.
    Totals,
    Location,
    /// The whole element, or nothing.
    PatchLocation,
    /// The value of a `direct` UTCTiming.
    Now,
    /// The viewer's token, in a URL on the origin.
    Token(Place),
}

/// What a Period's text leaves to each response.
#[derive(Clone, Copy, Debug)]
pub(super) enum PeriodHole {
    /// From its id to the end of its duration.
    Timing,
    /// The start of an ad's BaseURL, when that is on the proxy.
    Base,
    /// The proxy's scheme and host, in the URL of a creative that it serves.
    Proxy,
    /// An ad's beacons, and the origin's events under it.
    AdEvents,
    /// The events that guide the player to a content Period's pods.
    GuideEvents,
    /// The Period that the set of this index links to.
    Link(usize),
    /// The viewer's token, in a URL of the content.
    Token(Place),
    /// A part of the URL of a text file that the proxy serves.
    Text(Place),
}

pub(super) type RootTemplate = Template<RootHole>;
pub(super) type PeriodTemplate = Template<PeriodHole>;

impl RootTemplate {
    /// Turns the marks that have been left in a finished template into holes.
    pub(super) fn with_token_holes(self) -> Self {
        self.with_more_holes(|text| Place::find(text).map(|(mark, place)| (mark, RootHole::Token(place))))
    }
}

impl PeriodTemplate {
    /// Turns the marks that have been left in a finished template into holes.
    pub(super) fn with_token_holes(self) -> Self {
        let hole = |place: Place| match place.position {
            Position::TextFolder | Position::TextQuery => PeriodHole::Text(place),
            _ => PeriodHole::Token(place),
        };
        self.with_more_holes(|text| Place::find(text).map(|(mark, place)| (mark, hole(place))))
    }
}
