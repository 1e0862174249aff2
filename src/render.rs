//! A plan as MPD text.

pub mod output;
