//! Channel files: `rules/<channel>.toml`. The doc comments here become the JSON Schema's.

mod ads;
mod breaks;
mod document;
mod folder;
mod origin;
mod output;
mod tracking;
mod values;
mod viewer;

pub use ads::Dialect;
pub use breaks::BehindLiveEdge;
pub use document::Rules;
pub use folder::{File, read_folder};
pub use tracking::Tracking;
pub use values::{Body, HttpUrl, Span, UrlTemplate};
pub use viewer::{Check, Parameter};

#[cfg(test)]
mod tests;
