//! The proxy over HTTP: the built binary, between a test's origin, ad server and player.

#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "helpers fail a test this way")]

mod support;

mod ad_calls;
mod ad_server;
mod api_breaks;
mod api_decisions;
mod api_events;
mod audiences;
mod calls;
mod catalogue;
mod catch_up;
mod conditioning;
mod docs;
mod fill;
mod guided;
mod hls;
mod machine;
mod media;
mod monitoring;
mod openapi;
mod operators;
mod origin;
mod outputs;
mod passes;
mod patch;
mod player;
mod repeats;
mod report;
mod rules_command;
mod startup;
mod tokens;
mod tracking;
mod vmap;
