//! The holes that an MPD's templates have.

use super::tokens::{Place, Position};

/// What a template leaves to each response.
#[derive(Clone, Copy, Debug)]
pub(super) enum Hole {
    /// The MPD's attributes that depend on its ads.
    Totals,
    Location,
    /// The whole element, or nothing.
    PatchLocation,
    /// The value of a `direct` UTCTiming.
    Now,
    /// From a Period's id to the end of its duration.
    Timing,
    /// The start of an ad's BaseURL, when that is on the proxy.
    Base,
    /// The proxy's scheme and host, in the URL of a creative that it serves.
    Proxy,
    /// An ad Period's EventStreams, or those that guide the player to a content Period's pods.
    Events,
    /// The Period that the set of this index links to.
    Link(usize),
    /// The viewer's token, in a URL of the content.
    Token(Place),
    /// A part of the URL of a text file that the proxy serves.
    Text(Place),
}

pub(super) type Template = super::output::Template<Hole>;

/// Turns the marks that have been left in a finished template into holes.
pub(super) fn with_token_holes(template: Template) -> Template {
    let hole = |place: Place| match place.position {
        Position::TextFolder | Position::TextQuery => Hole::Text(place),
        _ => Hole::Token(place),
    };
    template.with_more_holes(|text| Place::find(text).map(|(mark, place)| (mark, hole(place))))
}
