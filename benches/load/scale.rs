//! Many sessions: what they cost, what a break does to them, and whether they are all freed.

use std::time::{Duration, Instant};

use crate::client::drive;
use crate::origin::{self, MINUTE, Origin, SHORT_NOTICE};
use crate::process::{Server, wrk};
use crate::rates::{SESSIONS, count_own_ads, path, request, visit};
use crate::{Args, Result, median};

/// Each session has one break, filled from an answer of its own.
pub fn sessions(args: &Args, origin: &Origin) -> Result<()> {
    // All come from one address, which may not take the last part of the cap.
    let cap = (2 * args.sessions).to_string();
    let flags = ["--session-idle", "2h", "--max-sessions", &cap];
    let (few, many) = (Server::proxy(origin, &flags)?, Server::proxy(origin, &flags)?);
    let path = path("once", (origin::now() - 40) / 2 * 2);
    let revisit = |numbers: std::ops::Range<usize>| {
        (0..2).try_for_each(|_| visit(&many, &path, numbers.clone(), &MINUTE))
    };
    visit(&few, &path, 0..SESSIONS, &MINUTE)?;
    revisit(0..SESSIONS)?;
    let (before, began) = (many.resident_bytes()?, Instant::now());
    // A session that does not come back soon is dropped, so they start in batches.
    for from in (SESSIONS..args.sessions).step_by(20_000) {
        revisit(from..args.sessions.min(from + 20_000))?;
    }
    let (each, count) =
        ((many.resident_bytes()? - before) / (args.sessions - SESSIONS) as f64, args.sessions);
    let started = count as f64 / began.elapsed().as_secs_f64();
    println!(
        "sessions: {each:.0} bytes each at {count}; {started:.0} a second started, asked about and filled"
    );

    visit(&few, &path, 0..SESSIONS, &MINUTE)?;
    let round = |_| {
        Ok(wrk(many.address, &path, (count, args.seconds), "")?
            / wrk(few.address, &path, (SESSIONS, args.seconds), "")?)
    };
    println!(
        "sessions: the rate with {count} is {:.2} of that with {SESSIONS}",
        median((0..args.rounds).map(round).collect::<Result<_>>()?)
    );
    for viewers in [1, count.min(100_000)] {
        let before = origin.fetches();
        wrk(many.address, &path, (viewers, 10), "")?;
        println!("sessions: {} origin fetches in 10 s of load from {viewers}", origin.fetches() - before);
    }
    Ok(())
}

/// Every session polls each 2 s, or as fast as the core allows, through a cue and its break's start.
/// Each has an ad call of its own.
pub fn burst(origin: &Origin, count: usize) -> Result<()> {
    let proxy = Server::proxy(origin, &[])?;
    let start = (origin::now() + SHORT_NOTICE + 14) / 2 * 2;
    let (path, mut failed, mut slowest) = (path("once", start), 0, Duration::ZERO);
    let (mut filled, mut round_seconds) = (0, 0.0_f64);
    let mut is_last = false;
    while !is_last {
        is_last = origin::now() >= start + 10;
        let began = Instant::now();
        filled = 0;
        drive(
            proxy.address,
            (count, 256, Some(count as f64 / 2.0)),
            |number| request(proxy.address, &path, number, ""),
            |answer| {
                failed += usize::from(answer.status != 200);
                if is_last {
                    filled += usize::from(count_own_ads(answer.body, answer.index, MINUTE.length)? > 0);
                }
                slowest = slowest.max(answer.latency);
                Ok(())
            },
        )?;
        round_seconds = round_seconds.max(began.elapsed().as_secs_f64());
    }
    println!(
        "burst: {filled} of {count} sessions filled, {failed} requests failed; the slowest round of 2 s took {round_seconds:.1} s"
    );
    println!(
        "burst: the latest answer was {:.0} ms after its request was due",
        slowest.as_secs_f64() * 1000.0
    );
    Ok(())
}

/// 100 sessions start each second, poll each 2 s for 40 s, and leave.
pub fn soak(origin: &Origin) -> Result<()> {
    const WATCHING: usize = 4000;
    let (proxy, path) = (Server::proxy(origin, &["--session-idle", "20s"])?, path(MINUTE.name, 0));
    for minute in 0..10 {
        for round in 30 * minute..30 * (minute + 1) {
            drive(
                proxy.address,
                (WATCHING, 64, Some(WATCHING as f64 / 2.0)),
                |index| request(proxy.address, &path, 200 * round + index, ""),
                |answer| answer.expect(200).map(drop),
            )?;
        }
        let held = proxy.metric(r#"dashsplice_sessions{channel="bench"}"#)?;
        println!(
            "soak: minute {}: {:.1} MB resident, {held} sessions held",
            minute + 1,
            proxy.resident_bytes()? / 1e6
        );
    }
    Ok(())
}
