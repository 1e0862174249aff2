//! The proxy under load, beside nginx sending the same bytes from a file.
//!
//! `cargo bench --bench load -- [PART]…`. It needs Linux, two cores, wrk, nginx and redis-server.
//! Servers run on core 0; this program, its origin, wrk and Redis run on core 1.

mod ads;
mod beacons;
mod catalogue;
mod client;
mod cost;
mod hls;
mod origin;
mod patches;
mod process;
mod rates;
mod rules;
mod scale;
mod targets;
mod upgrade;
mod viewers;

use std::net::SocketAddr;

use clap::{Parser, ValueEnum};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Viewers a core through a whole break, for each output and way of tracking
    Viewers,
    /// Requests a second: against nginx, with gzip, with Redis, and of a peer
    Rates,
    /// Live refreshes a second with 100 rules, a pass and two header facts, against none
    Rules,
    /// The size and rate of MPD Patches on the two-hours workload
    Patches,
    /// A live media playlist's rate against the MPD's and nginx's, and the size of a delta update
    Hls,
    /// p99 at half of peak load, across refreshes and a break's start
    Latency,
    /// Memory, rate and origin fetches with many sessions
    Sessions,
    /// A crowd meets one cue, each with an ad call of its own
    Burst,
    /// CPU and Redis use of a session and its break
    Cost,
    /// CPU of a break and of a dead tracker against --baseline, with the same requests sent to both
    Targets,
    /// Beacons lost and doubled by a rolling upgrade from --baseline, and by a rollback to it
    Upgrade,
    /// Beacons a second to a tracker that takes 100 ms, with and without Redis
    Beacons,
    /// CPU and memory of 1,000 on-demand titles
    Catalogue,
    /// Ten minutes of sessions coming and going
    Soak,
}

#[derive(Parser)]
struct Args {
    /// What to measure [default: all but soak, and without --baseline all but targets and upgrade too]
    parts: Vec<Part>,
    /// Rounds of each comparison
    #[arg(long, default_value_t = 11)]
    rounds: usize,
    /// Seconds in a round
    #[arg(long, default_value_t = 2)]
    seconds: u64,
    /// Rounds of the latency part, each of 64 s for each server
    #[arg(long, default_value_t = 3)]
    latency_rounds: usize,
    /// The sessions of the sessions part
    #[arg(long, default_value_t = 1_000_000)]
    sessions: usize,
    /// The crowds of the burst part
    #[arg(long, value_delimiter = ',', default_value = "20000")]
    burst_sessions: Vec<usize>,
    /// The binary of an earlier build, to take turns in the rates, cost, targets, upgrade and catalogue parts
    #[arg(long)]
    baseline: Option<String>,
    /// The binary that the targets and upgrade parts compare with the baseline
    #[arg(long, default_value = env!("CARGO_BIN_EXE_dashsplice"))]
    program: String,
    /// The crowds of the targets part
    #[arg(long, value_delimiter = ',', default_value = "300,5000")]
    crowds: Vec<usize>,
    /// The beacons that wait for its dead tracker
    #[arg(long, default_value_t = 48_000)]
    held_beacons: usize,
    /// The sessions of the beacons part. Each has 12 events in 40 s
    #[arg(long, default_value_t = 12_000)]
    beacon_sessions: usize,
    /// The URLs that each of those events has: the ad's own, and one for each wrapper
    #[arg(long, default_value_t = 4)]
    beacon_urls: usize,
    /// Where the origin and its ad server listen. A peer reads /minute/0/index.mpd or /two-hours/0/index.mpd
    #[arg(long, default_value = "127.0.0.1:0")]
    origin: SocketAddr,
    /// A running peer's URL for the minute workload, on loopback, with {session} for the id
    #[arg(long)]
    peer_minute: Option<String>,
    /// The same for the two-hours workload
    #[arg(long)]
    peer_two_hours: Option<String>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    fn baseline(&self) -> Result<&str> {
        self.baseline.as_deref().ok_or_else(|| "this part needs --baseline".into())
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    if !args.bench {
        return Ok(());
    }
    process::pin_self()?;
    let origin = origin::Origin::start(args.origin)?;
    let is_usual = |part| match part {
        Part::Targets | Part::Upgrade => args.baseline.is_some(),
        Part::Soak => false,
        _ => true,
    };
    let wanted = |part: Part| args.parts.contains(&part) || (args.parts.is_empty() && is_usual(part));
    if wanted(Part::Viewers) {
        viewers::through_a_break(&origin)?;
    }
    for (workload, peer) in [(&origin::MINUTE, &args.peer_minute), (&origin::TWO_HOURS, &args.peer_two_hours)]
    {
        if wanted(Part::Rates) {
            rates::compare(&args, &origin, workload, peer.as_deref())?;
        }
        if wanted(Part::Latency) {
            rates::latency(&args, &origin, workload)?;
        }
    }
    if wanted(Part::Rules) {
        rules::compare(&args, &origin)?;
    }
    if wanted(Part::Patches) {
        patches::refreshes(&args, &origin)?;
    }
    if wanted(Part::Hls) {
        hls::compare(&args, &origin)?;
    }
    if wanted(Part::Sessions) {
        scale::sessions(&args, &origin)?;
    }
    if wanted(Part::Burst) {
        for &count in &args.burst_sessions {
            scale::burst(&origin, count)?;
        }
    }
    if wanted(Part::Cost) {
        cost::of_a_break(&args, &origin)?;
    }
    if wanted(Part::Targets) {
        targets::compare(&args, &origin)?;
    }
    if wanted(Part::Upgrade) {
        upgrade::and_rollback(&args, &origin)?;
    }
    if wanted(Part::Beacons) {
        beacons::delivery(&args, &origin)?;
    }
    if wanted(Part::Catalogue) {
        catalogue::first_requests(&args, &origin)?;
    }
    if wanted(Part::Soak) {
        scale::soak(&origin)?;
    }
    Ok(())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
