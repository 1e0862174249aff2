//! What one viewer costs the proxy and Redis apart from steady refreshes, for sizing a fleet.

use std::time::Duration;

use crate::Result;
use crate::client::{self, drive};
use crate::origin::{self, MINUTE, Origin, SHORT_NOTICE};
use crate::process::Server;
use crate::rates::{path, request, visit};

const COUNT: usize = 5000;
/// Two ads, with six each.
pub const BEACONS: usize = 12;

/// Sessions join, are asked about one break and given its ads, and then play those.
pub fn of_a_break(origin: &Origin) -> Result<()> {
    let redis = Server::redis()?;
    let proxy = Server::proxy(origin, true, &["--store", &format!("redis://{}", redis.address)])?;
    let start = (origin::now() + 20) / 2 * 2;
    let path = path("once", start);
    let refresh = |count: usize| segment_bases(&proxy, &path, count);
    let spent = || -> Result<[f64; 4]> {
        let calls = proxy.metric(r#"dashsplice_store_requests_total{outcome="ok"}"#)?;
        Ok([proxy.cpu_seconds()? * 1e6, calls, redis.cpu_seconds()? * 1e6, redis.resident_bytes()?])
    };
    refresh(1)?;
    let mut before = spent()?;
    let mut report = |step: &str| -> Result<()> {
        let now = spent()?;
        let [own, calls, of_redis, bytes] = std::array::from_fn(|at| (now[at] - before[at]) / COUNT as f64);
        println!("cost: {step}: {own:.0} µs; Redis {calls:.1} calls, {of_redis:.0} µs, {bytes:.0} bytes");
        before = now;
        Ok(())
    };

    refresh(COUNT)?;
    report("joining")?;

    sleep_until(start - SHORT_NOTICE + 1);
    refresh(COUNT)?;
    sleep_until(start + MINUTE.length + 4);
    let bases = refresh(COUNT)?;
    report("asking and deciding")?;
    visit(&proxy, &path, 0..COUNT, &MINUTE)?;

    // Each ad has eight segments in its first video track, and in its audio track.
    for (number, track) in (1..=8).flat_map(|number| [(number, 0), (number, 6)]) {
        drive(
            proxy.address,
            (bases.len(), 64, Some(5000.0)),
            |index| client::get(proxy.address, &format!("{}{track}/{number}.m4s", bases[index]), ""),
            |answer| answer.expect(302).map(drop),
        )?;
    }
    // Beacons keep the ads' pace, however soon their segments were fetched.
    let sent = || proxy.metric(r#"dashsplice_beacons_total{channel="bench",outcome="sent"}"#);
    let patience = origin::now() + MINUTE.length + 3;
    while (sent()? as usize) < BEACONS * COUNT && origin::now() < patience {
        sleep_until(origin::now() + 1);
    }
    match sent()? as usize {
        sent if sent == BEACONS * COUNT => report("32 redirects and 12 beacons"),
        sent => Err(format!("{sent} beacons were sent, of {}", BEACONS * COUNT).into()),
    }
}

/// Gets the MPD of `count` sessions. Gives the path below which each ad's segments are, in order of session.
pub fn segment_bases(proxy: &Server, path: &str, count: usize) -> Result<Vec<String>> {
    let mut bases = vec![Vec::new(); count];
    drive(
        proxy.address,
        (count, 16, None),
        |number| request(proxy.address, path, number, ""),
        |answer| {
            let urls = str::from_utf8(answer.expect(200)?)?.split("</BaseURL>");
            let own = urls.filter_map(|text| Some(text[text.find("/v1/segment/")?..].to_owned()));
            bases[answer.index] = own.collect();
            Ok(())
        },
    )?;
    Ok(bases.concat())
}

fn sleep_until(second: u64) {
    while origin::now() < second {
        std::thread::sleep(Duration::from_millis(50));
    }
}
