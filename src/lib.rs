//! Server-side ad insertion for MPEG-DASH.

mod ads;
mod breaks;
mod clock;
mod cmaf;
mod conditioning;
mod conformance;
mod demo;
mod fetch;
mod live;
mod mpd;
mod output;
mod reason;
mod scte35;
mod splice;
mod time;
mod vast;
mod xml;
