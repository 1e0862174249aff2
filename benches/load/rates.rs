//! Requests a second and latency, with 1,000 sessions.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use crate::client::{self, Answer, drive, fetch};
use crate::origin::{self, Origin, Workload};
use crate::process::{Server, session, wrk};
use crate::{Args, Result, median};

pub const SESSIONS: usize = 1000;
/// How many different CMCD values each viewer sends in turn.
const CMCD_VALUES: usize = 8;
pub const GZIP: &str = "Accept-Encoding: gzip\r\n";

/// The path of a stream with a break at `anchor` seconds.
pub fn path(stream: &str, anchor: u64) -> String {
    format!("/v1/dash/bench/{stream}/{anchor}/index.mpd?session={{session}}")
}

pub fn request(address: SocketAddr, path: &str, number: usize, headers: &str) -> String {
    client::get(address, &path.replace("{session}", &session(number)), headers)
}

/// Fails unless each ad Period is the one that the ad server chose for that session, tracked
/// under its id. Returns how many there are.
pub fn count_own_ads(body: &[u8], number: usize, length: u64) -> Result<usize> {
    let (id, mut count) = (session(number), 0);
    for period in str::from_utf8(body)?.split("<Period id=\"").skip(1) {
        let name = period.split('"').next().unwrap_or_default();
        let Some((start, place)) = name.strip_prefix("1-").and_then(|rest| rest.split_once("000-ad")) else {
            continue;
        };
        let event = (start.parse::<u64>()? % 1_000_000_000).to_string();
        let creative =
            origin::pod(&id, &event, length).nth(place.parse::<usize>()? - 1).ok_or("too many ads")?;
        let head = period.split("<AdaptationSet").next().unwrap_or_default();
        if !head.contains(&format!("bench/{id}/")) || !head.contains(&format!("\"bench c{creative}\"")) {
            return Err(format!("Period {name} of {id} is not its own ad: {head}").into());
        }
        count += 1;
    }
    Ok(count)
}

pub fn ads_in_window(workload: &Workload) -> usize {
    (workload.window / workload.every * workload.length / 16) as usize
}

/// Starts or visits sessions, and fails unless each has all its ads.
pub fn visit(
    server: &Server,
    path: &str,
    numbers: std::ops::Range<usize>,
    workload: &Workload,
) -> Result<()> {
    let expected = ads_in_window(workload);
    drive(
        server.address,
        (numbers.len(), 16, None),
        |index| request(server.address, path, numbers.start + index, ""),
        |answer| match count_own_ads(answer.body, numbers.start + answer.index, workload.length)? {
            count if count >= expected => Ok(()),
            count => Err(format!("status {} with {count} ads of {expected}", answer.status).into()),
        },
    )
}

pub fn compare(args: &Args, origin: &Origin, workload: &Workload, peer: Option<&str>) -> Result<()> {
    let (redis, nginx, path) = (Server::redis()?, Server::nginx()?, path(workload.name, 0));
    let (proxy, shared) =
        (Server::proxy(origin, &[])?, Server::proxy(origin, &["--store", &redis.redis_url()])?);
    let baseline = args.baseline.as_ref().map(|program| Server::of(program, origin, &[])).transpose()?;
    let peer = peer.map(|url| {
        url.strip_prefix("http://")
            .and_then(|rest| Some(rest.split_at(rest.find('/')?)))
            .ok_or("a peer's URL is http://ADDRESS/PATH")
    });
    let peer = peer
        .transpose()?
        .map(|(address, path)| address.parse::<SocketAddr>().map(|address| (address, path)))
        .transpose()?;
    if peer.is_some_and(|(address, _)| !address.ip().is_loopback()) {
        return Err("a peer must be on loopback".into());
    }
    let (run, mut rounds, mut sizes) = ((SESSIONS, args.seconds), Vec::new(), Vec::new());
    for round in 0..args.rounds {
        visit(&proxy, &path, 0..SESSIONS, workload)?;
        let [plain, packed] =
            ["", GZIP].map(|headers| fetch(proxy.address, &request(proxy.address, &path, 0, headers)));
        let (plain, packed, mut unpacked) = (plain?, packed?, Vec::new());
        flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut unpacked)?;
        count_own_ads(&unpacked, 0, workload.length)?;
        let mut best = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(6));
        best.write_all(&unpacked)?;
        sizes.push([plain.len(), packed.len(), best.finish()?.len()].map(|size| size as f64));
        nginx.put(&path, &plain)?;
        // The check also takes every session through any new break.
        let of_proxy = |proxy: &Server, headers| {
            visit(proxy, &path, 0..SESSIONS, workload)?;
            wrk(proxy.address, &path, run, headers)
        };
        let of_peer = |(address, path)| {
            let rate = wrk(address, path, run, "");
            // A peer goes on with the requests that wrk left behind.
            std::thread::sleep(Duration::from_secs(2));
            rate
        };
        let turns: [&dyn Fn() -> Result<f64>; 7] = [
            &|| wrk(nginx.address, &path, run, ""),
            &|| of_proxy(&proxy, ""),
            &|| of_proxy(&proxy, GZIP),
            &|| of_proxy(&shared, ""),
            &|| peer.map_or(Ok(f64::NAN), of_peer),
            &|| baseline.as_ref().map_or(Ok(f64::NAN), |baseline| of_proxy(baseline, "")),
            &|| baseline.as_ref().map_or(Ok(f64::NAN), |baseline| of_proxy(baseline, GZIP)),
        ];
        // Each round starts with another, so that no server always has the same place.
        let mut rates = [f64::NAN; 7];
        for turn in (round..round + turns.len()).map(|turn| turn % turns.len()) {
            rates[turn] = turns[turn]()?;
        }
        rounds.push(rates);
    }
    let rate = |at: usize| median(rounds.iter().map(|round| round[at]).collect());
    let ratio = |at: usize, to: usize| median(rounds.iter().map(|round| round[at] / round[to]).collect());
    let size = |at: usize| median(sizes.iter().map(|sizes| sizes[at]).collect());
    let name = workload.name;
    println!("{name}: nginx {:.0} requests/s of {:.0} bytes", rate(0), size(0));
    println!("{name}: dashsplice {:.0} requests/s, {:.2} of nginx", rate(1), ratio(1, 0));
    println!(
        "{name}: with gzip {:.0} requests/s, {:.2} of plain; {:.0} bytes, and {:.0} at level 6",
        rate(2),
        ratio(2, 1),
        size(1),
        size(2)
    );
    println!("{name}: with Redis {:.0} requests/s, {:.2} of memory", rate(3), ratio(3, 1));
    if baseline.is_some() {
        println!("{name}: baseline {:.0} requests/s; dashsplice has {:.2} times that", rate(5), ratio(1, 5));
        println!(
            "{name}: baseline with gzip {:.0} requests/s; dashsplice has {:.2} times that",
            rate(6),
            ratio(2, 6)
        );
    }
    if peer.is_some() {
        println!("{name}: peer {:.0} requests/s, {:.4} of nginx", rate(4), ratio(4, 0));
    }
    drop((proxy, shared, baseline));
    compare_tokens(args, origin, workload)
}

/// Viewers who each have a token and changing CMCD, against viewers with neither, on one proxy.
fn compare_tokens(args: &Args, origin: &Origin, workload: &Workload) -> Result<()> {
    let (proxy, open) = (Server::proxy(origin, &[])?, path(workload.name, 0));
    let protected = add_protected_channel(&proxy, origin, &open)?;
    let personal = |index: usize| format!("{protected}&{}&{}", token(index % SESSIONS), cmcd(index));
    let requests = |path: &dyn Fn(usize) -> String| -> Vec<String> {
        let one = |index| request(proxy.address, &path(index), index % SESSIONS, "");
        (0..SESSIONS * CMCD_VALUES).map(one).collect()
    };
    let (with_neither, with_both) = (requests(&|_| open.clone()), requests(&personal));
    let mut rounds = Vec::new();
    for _ in 0..args.rounds {
        visit(&proxy, &open, 0..SESSIONS, workload)?;
        let neither = client::wrk_in_turn(proxy.address, &with_neither, args.seconds)?;
        let own_request = |index: usize| with_both[index].clone();
        drive(proxy.address, (SESSIONS, 16, None), own_request, |answer| check_personal(&answer, workload))?;
        rounds.push([neither, client::wrk_in_turn(proxy.address, &with_both, args.seconds)?]);
    }
    println!(
        "{}: with tokens and CMCD {:.0} requests/s, {:.2} of neither",
        workload.name,
        median(rounds.iter().map(|[_, both]| *both).collect()),
        median(rounds.iter().map(|[neither, both]| both / neither).collect())
    );
    Ok(())
}

/// Adds a channel like `bench` whose origin checks tokens, and gives `path` in it.
fn add_protected_channel(proxy: &Server, origin: &Origin, path: &str) -> Result<String> {
    let path = path.replace("/bench/", "/protected-bench/");
    let first = request(proxy.address, &format!("{path}&{}", token(0)), 0, "");
    add_channel(proxy, origin, ("protected-bench", "viewer.tokens = ['hdnts']"), &first)?;
    Ok(path)
}

/// Adds a channel with the rules of `bench` and `more`, and waits until the request `first` succeeds.
pub fn add_channel(proxy: &Server, origin: &Origin, (name, more): (&str, &str), first: &str) -> Result<()> {
    let site = format!("http://{}", origin.address);
    let rules = format!(
        "origin.url = '{site}/'\nbreaks.behind_live_edge = 'ads'\nads.timeout = '10s'
         ads.vast = '{site}/vast?s=[session.id]&e=[scte.event_id]&d=[session.avail_duration_secs]'\n{more}"
    );
    proxy.put(&format!("/v1/{name}.toml"), rules.as_bytes())?;
    for _ in 0..100 {
        if fetch(proxy.address, first).is_ok() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(200));
    }
    Err(format!("the proxy did not load the channel {name}").into())
}

/// Fails unless the viewer has all their own ads, and no token but their own.
fn check_personal(answer: &Answer<'_>, workload: &Workload) -> Result<()> {
    let body = answer.expect(200)?;
    let text = str::from_utf8(body)?;
    let tokens = text.matches("hdnts=").count();
    // One is in the Location.
    if tokens < 2 || text.matches(&token(answer.index)).count() != tokens || text.contains("CMCD") {
        return Err(format!("viewer {} was given the wrong query: {text}", answer.index).into());
    }
    if count_own_ads(body, answer.index, workload.length)? < ads_in_window(workload) {
        return Err(format!("viewer {} lacks ads", answer.index).into());
    }
    Ok(())
}

/// In Akamai's form and of its length.
fn token(number: usize) -> String {
    format!("hdnts=st=1800000000~exp=1800086400~acl=/*~id={number:04}~hmac={number:064x}")
}

/// What dash.js sends with a request for an MPD, and a buffer length that differs each time.
fn cmcd(index: usize) -> String {
    let (length, viewer) = (4000 + index / SESSIONS * 100, index % SESSIONS);
    format!("CMCD=bl%3D{length}%2Ccid%3D%22bench%22%2Cot%3Dm%2Csf%3Dd%2Csid%3D%22{viewer:036}%22%2Cst%3Dl")
}

pub fn latency(args: &Args, origin: &Origin, workload: &Workload) -> Result<()> {
    let ratios = (0..args.latency_rounds).map(|_| latency_round(args, origin, workload));
    println!("{}: p99 is {:.2} times nginx's", workload.name, median(ratios.collect::<Result<_>>()?));
    Ok(())
}

/// Both servers get half of the proxy's peak for 64 s, in which a break is announced and starts.
/// Returns the ratio of their p99s.
fn latency_round(args: &Args, origin: &Origin, workload: &Workload) -> Result<f64> {
    const SECONDS: f64 = 64.0;
    let (proxy, nginx) = (Server::proxy(origin, &[])?, Server::nginx()?);
    let path = path(workload.name, (origin::now() + 50) / 2 * 2);
    visit(&proxy, &path, 0..SESSIONS, workload)?;
    let rate = wrk(proxy.address, &path, (SESSIONS, args.seconds), "")? / 2.0;
    nginx.put(&path, &fetch(proxy.address, &request(proxy.address, &path, 0, ""))?)?;
    let mut p99 = Vec::new();
    for server in [&proxy, &nginx] {
        let requests: Vec<String> =
            (0..SESSIONS).map(|number| request(server.address, &path, number, "")).collect();
        let mut latencies = Vec::with_capacity((rate * SECONDS) as usize);
        drive(
            server.address,
            (latencies.capacity(), 64, Some(rate)),
            |index| requests[index % SESSIONS].clone(),
            |answer| {
                latencies.push(answer.latency.as_secs_f64() * 1000.0);
                answer.expect(200).map(drop)
            },
        )?;
        latencies.sort_by(f64::total_cmp);
        p99.push([50, 99].map(|percent| latencies[latencies.len() * percent / 100]));
        if p99.len() == 1 {
            visit(&proxy, &path, 0..SESSIONS, workload)?;
        }
    }
    let ([own_median, own], [file_median, file]) = (p99[0], p99[1]);
    let medians = format!("medians {own_median:.3} and {file_median:.3} ms");
    println!(
        "{}: p99 at {rate:.0} requests/s is {own:.3} ms, and nginx's {file:.3} ms: {:.2} times ({medians})",
        workload.name,
        own / file
    );
    Ok(own / file)
}
