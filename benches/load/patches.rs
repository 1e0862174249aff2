//! A refresh of the two-hours workload by MPD Patch, beside a whole MPD of the minute workload. Both
//! are asked for with gzip, as players do.

use crate::client::{self, drive, fetch, wrk_in_turn};
use crate::origin::{self, MINUTE, Origin, TWO_HOURS, sleep_until};
use crate::process::Server;
use crate::rates::{GZIP, SESSIONS, path, request, visit};
use crate::{Args, Result, median};

pub fn refreshes(args: &Args, origin: &Origin) -> Result<()> {
    let proxy = Server::proxy(origin, &[])?;
    // Near a break there are no patches, so one has just ended.
    let patched = path(TWO_HOURS.name, (origin::now() - TWO_HOURS.length - 10) / 2 * 2) + "&splice.patch=1";
    let minute = path(MINUTE.name, 0);
    // A session keeps the output that it began with, so these are others.
    let others = SESSIONS..2 * SESSIONS;
    let whole: Vec<String> =
        others.clone().map(|number| request(proxy.address, &minute, number, GZIP)).collect();
    let mut rounds = Vec::new();
    for _ in 0..args.rounds {
        visit(&proxy, &minute, others.clone(), &MINUTE)?;
        visit(&proxy, &patched, 0..SESSIONS, &TWO_HOURS)?;
        let of_minute = wrk_in_turn(proxy.address, &whole, args.seconds)?;
        let edge = origin::now() / 2 * 2 + 2;
        sleep_until(edge + 1);
        let locations = patch_locations(&proxy, &patched)?;
        sleep_until(edge + 3);
        let bytes = size(&proxy, &locations[0])?;
        let requests: Vec<String> =
            locations.iter().map(|location| client::get(proxy.address, location, GZIP)).collect();
        let packed = fetch(proxy.address, &requests[0])?.len() as f64;
        rounds.push([of_minute, wrk_in_turn(proxy.address, &requests, args.seconds)?, packed, bytes]);
        // A refusal has status 200 too.
        size(&proxy, &locations[SESSIONS - 1])?;
    }
    let of = |figure: fn(&[f64; 4]) -> f64| median(rounds.iter().map(figure).collect());
    println!(
        "patches: {:.0} requests/s, {:.2} of minute's whole MPDs; {:.0} bytes, and {:.0} before gzip",
        of(|round| round[1]),
        of(|round| round[1] / round[0]),
        of(|round| round[2]),
        of(|round| round[3]),
    );
    Ok(())
}

/// The path of each session's next patch.
fn patch_locations(proxy: &Server, path: &str) -> Result<Vec<String>> {
    let mut locations = vec![String::new(); SESSIONS];
    drive(
        proxy.address,
        (SESSIONS, 16, None),
        |number| request(proxy.address, path, number, ""),
        |answer| {
            let text = str::from_utf8(answer.expect(200)?)?;
            let (before, _) = text.split_once("</PatchLocation>").ok_or("an MPD has no PatchLocation")?;
            let start = before.rfind("/v1/patch/").ok_or("a PatchLocation is not on the proxy")?;
            locations[answer.index] = before[start..].replace("&amp;", "&");
            Ok(())
        },
    )?;
    Ok(locations)
}

/// A patch's length. Fails unless it lengthens all four timelines.
fn size(proxy: &Server, location: &str) -> Result<f64> {
    let text = String::from_utf8(fetch(proxy.address, &client::get(proxy.address, location, ""))?)?;
    if text.matches("<add ").count() != 4 {
        return Err(format!("a patch does not lengthen each timeline: {text}").into());
    }
    Ok(text.len() as f64)
}
