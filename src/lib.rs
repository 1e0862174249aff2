//! Server-side ad insertion for MPEG-DASH.

mod ads;
mod clock;
mod cmaf;
mod conditioning;
mod conformance;
mod demo;
mod fetch;
mod mpd;
mod reason;
mod scte35;
mod time;
mod vast;
mod xml;
