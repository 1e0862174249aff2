//! Channel files: `rules/<channel>.toml`. The doc comments here become the JSON Schema's.

mod ads;
mod breaks;
mod document;
mod facts;
mod folder;
mod hls;
mod origin;
mod output;
mod overrides;
mod rule;
mod tracking;
mod values;
mod viewer;
mod warnings;

pub use ads::Dialect;
pub use breaks::BehindLiveEdge;
pub use document::Rules;
pub use facts::{FactSource, Pass};
pub use folder::{File, read_file, read_folder};
pub use output::OutputChoice;
pub use rule::{Action, check_alternate};
pub use tracking::Tracking;
pub use values::{Body, HttpUrl, Span, UrlTemplate};
pub use viewer::{Check, Parameter};

#[cfg(test)]
mod tests;
