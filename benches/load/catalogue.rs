//! On demand: what the first request for a title costs, and what holding the title does.

use crate::client::drive;
use crate::origin::Origin;
use crate::process::Server;
use crate::rates::request;
use crate::{Args, Result};

const TITLES: usize = 1000;
const TITLES_IN_A_TURN: usize = 100;
/// Eight breaks of two.
const ADS: usize = 16;

pub fn first_requests(args: &Args, origin: &Origin) -> Result<()> {
    let mut all = vec![("dashsplice", Server::proxy(origin, &[])?)];
    if let Some(program) = &args.baseline {
        all.push(("baseline", Server::of(program, origin, &[])?));
    }
    let mut before = Vec::new();
    for (_, proxy) in &all {
        // These bring the creatives, which all titles share.
        open(proxy, TITLES..TITLES + 20)?;
        before.push((proxy.cpu_seconds()?, proxy.resident_bytes()?));
    }
    for first in (0..TITLES).step_by(TITLES_IN_A_TURN) {
        for (_, proxy) in &all {
            open(proxy, first..first + TITLES_IN_A_TURN)?;
        }
    }
    for ((name, proxy), (seconds, bytes)) in all.iter().zip(before) {
        println!(
            "catalogue: {name}: a first request takes {:.2} ms of CPU; {TITLES} titles hold {:.0} MB",
            (proxy.cpu_seconds()? - seconds) * 1e3 / TITLES as f64,
            (proxy.resident_bytes()? - bytes) / 1e6,
        );
    }
    Ok(())
}

/// Each title gets one viewer, who must be given all its ads.
fn open(proxy: &Server, titles: std::ops::Range<usize>) -> Result<()> {
    let ask = |index: usize| {
        let title = titles.start + index;
        request(
            proxy.address,
            &format!("/v1/dash/bench/title/{title}/index.mpd?session={{session}}"),
            title,
            "",
        )
    };
    drive(proxy.address, (titles.len(), 4, None), ask, |answer| {
        match str::from_utf8(answer.expect(200)?)?.matches("<AssetIdentifier").count() {
            ADS => Ok(()),
            count => Err(format!("a title has {count} ads, of {ADS}").into()),
        }
    })
}
