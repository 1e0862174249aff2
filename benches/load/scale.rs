//! Many sessions: what they cost, what a break does to them, and whether they are all freed.

use std::time::{Duration, Instant};

use crate::client::{drive, fetch};
use crate::origin::{self, MINUTE, Origin, SHORT_NOTICE};
use crate::process::{Server, wrk};
use crate::rates::{SESSIONS, path, request, visit};
use crate::{Args, Result, median};

/// Each session has one break, filled from an answer of its own.
pub fn sessions(args: &Args, origin: &Origin) -> Result<()> {
    let flags = ["--session-idle", "2h"];
    let (few, many) = (Server::proxy(origin, true, &flags)?, Server::proxy(origin, true, &flags)?);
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
pub fn burst(origin: &Origin) -> Result<()> {
    const COUNT: usize = 100_000;
    let proxy = Server::proxy(origin, false, &[])?;
    let start = (origin::now() + 30) / 2 * 2;
    let (path, mut failed, mut slowest) = (path("once", start), 0, Duration::ZERO);
    let api = |call: &str, body: &str| {
        let head =
            format!("{call} HTTP/1.1\r\nHost: {}\r\nContent-Length: {}\r\n\r\n", proxy.admin, body.len());
        Ok::<serde_json::Value, Box<dyn std::error::Error>>(serde_json::from_slice(&fetch(
            proxy.admin,
            &(head + body),
        )?)?)
    };
    let (mut pushed, mut filled, mut round_seconds) = (false, 0, 0.0_f64);
    while origin::now() < start + 12 {
        if !pushed
            && origin::now() >= start - SHORT_NOTICE
            && let Some(id) = api("GET /api/v1/channels/bench/breaks", "")?["breaks"][0]["id"].as_str()
        {
            let ads = [1, 2].map(|creative| serde_json::json!({ "url": format!("http://{}/ad/{creative}/index.mpd", origin.address) }));
            api(
                &format!("PUT /api/v1/channels/bench/breaks/{id}/decision"),
                &serde_json::json!({ "ads": ads }).to_string(),
            )?;
            pushed = true;
        }
        let began = Instant::now();
        filled = 0;
        drive(
            proxy.address,
            (COUNT, 256, Some(COUNT as f64 / 2.0)),
            |number| request(proxy.address, &path, number, ""),
            |answer| {
                failed += usize::from(answer.status != 200);
                filled += usize::from(str::from_utf8(answer.body)?.contains("/ad/1/</BaseURL>"));
                slowest = slowest.max(answer.latency);
                Ok(())
            },
        )?;
        round_seconds = round_seconds.max(began.elapsed().as_secs_f64());
    }
    println!(
        "burst: {filled} of {COUNT} sessions filled, {failed} requests failed; the slowest round of 2 s took {round_seconds:.1} s"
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
    let (proxy, path) = (Server::proxy(origin, true, &["--session-idle", "20s"])?, path(MINUTE.name, 0));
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
