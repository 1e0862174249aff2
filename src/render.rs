//! A plan as MPD text. What viewers share is written once, as templates with holes for the rest.

mod ad_texts;
mod content_urls;
mod events;
mod form;
mod hole;
mod output;
mod period;
mod proxied;
mod root;
mod route;
mod tokens;
mod write;

pub use ad_texts::AdTexts;
pub use content_urls::ContentUrls;
pub use form::Form;
pub use output::Output;
pub use route::{Route, SegmentPath};
pub use tokens::Tokens;
pub use write::{Renderer, Viewer};
