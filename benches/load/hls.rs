//! A live media playlist beside the same stream's MPD and beside nginx, and the size of a delta update.
//! All are asked for with gzip, as players do.

use crate::client::{drive, fetch, wrk_in_turn};
use crate::origin::{MINUTE, Origin, TWO_HOURS, Workload};
use crate::process::{Server, session};
use crate::rates::{GZIP, SESSIONS, ads_in_window, path, request, visit};
use crate::{Args, Result, median};

/// A session keeps the format that it began with, so these are not the viewers of DASH.
const VIEWERS: std::ops::Range<usize> = SESSIONS..2 * SESSIONS;

/// The paths of a video's and an audio's media playlist, with `{session}` for the id.
pub struct Renditions {
    pub video: String,
    pub audio: String,
}

/// Has each viewer read the multivariant playlist of the MPD at `mpd`.
pub fn open(proxy: &Server, mpd: &str, viewers: std::ops::Range<usize>) -> Result<Renditions> {
    let (multivariant, mut text) = (mpd.replace("/dash/", "/hls/").replace(".mpd", ".m3u8"), String::new());
    drive(
        proxy.address,
        (viewers.len(), 16, None),
        |index| request(proxy.address, &multivariant, viewers.start + index, ""),
        |answer| {
            text = str::from_utf8(answer.expect(200)?)?
                .replace(&session(viewers.start + answer.index), "{session}");
            Ok(())
        },
    )?;
    let first = |start: &str| -> Result<String> {
        let line = text.lines().find(|line| line.starts_with(start)).ok_or("a rendition is missing")?;
        let path = line.find("/v1/hls/").and_then(|at| line[at..].split('"').next());
        Ok(path.ok_or("a playlist is not on the proxy")?.into())
    };
    Ok(Renditions { video: first("http")?, audio: first("#EXT-X-MEDIA:TYPE=AUDIO")? })
}

/// The paths of the segments that carry a beacon.
pub fn tracked_segments(playlist: &str) -> impl Iterator<Item = &str> {
    playlist.lines().filter_map(|line| line.find("/v1/segment/").map(|at| &line[at..]))
}

/// How many discontinuity sequences have ads that are tracked.
pub fn count_ads(playlist: &str) -> usize {
    playlist.split("#EXT-X-DISCONTINUITY\n").filter(|sequence| sequence.contains("/ad/")).count()
}

/// Takes every session through any new break, and fails unless each has its ads under its own id.
fn check(proxy: &Server, playlist: &str, workload: &Workload) -> Result<()> {
    drive(
        proxy.address,
        (VIEWERS.len(), 16, None),
        |index| request(proxy.address, playlist, VIEWERS.start + index, ""),
        |answer| {
            let (text, id) = (str::from_utf8(answer.expect(200)?)?, session(VIEWERS.start + answer.index));
            let own = tracked_segments(text).filter(|path| path.contains(&id)).count();
            if count_ads(text) < ads_in_window(workload) || own == 0 || own != tracked_segments(text).count()
            {
                return Err(format!("{id} lacks its own ads: {text}").into());
            }
            Ok(())
        },
    )
}

pub fn compare(args: &Args, origin: &Origin) -> Result<()> {
    let (proxy, nginx, mpd) = (Server::proxy(origin, &[])?, Server::nginx()?, path(MINUTE.name, 0));
    let playlist = open(&proxy, &mpd, VIEWERS)?.video;
    let all = |server: &Server, path: &str, viewers: std::ops::Range<usize>| -> Vec<String> {
        viewers.map(|number| request(server.address, path, number, GZIP)).collect()
    };
    let (of_file, of_mpd, of_playlist) =
        (all(&nginx, &playlist, VIEWERS), all(&proxy, &mpd, 0..SESSIONS), all(&proxy, &playlist, VIEWERS));
    let mut rounds = Vec::new();
    for round in 0..args.rounds {
        let packed = fetch(proxy.address, &of_playlist[0])?;
        nginx.put(&playlist, &packed)?;
        let turns: [&dyn Fn() -> Result<f64>; 3] = [
            &|| wrk_in_turn(nginx.address, &of_file, args.seconds),
            &|| {
                visit(&proxy, &mpd, 0..SESSIONS, &MINUTE)
                    .and_then(|()| wrk_in_turn(proxy.address, &of_mpd, args.seconds))
            },
            &|| {
                check(&proxy, &playlist, &MINUTE)
                    .and_then(|()| wrk_in_turn(proxy.address, &of_playlist, args.seconds))
            },
        ];
        let mut figures = [packed.len() as f64; 4];
        for turn in (round..round + turns.len()).map(|turn| turn % turns.len()) {
            figures[turn] = turns[turn]()?;
        }
        rounds.push(figures);
    }
    let of = |figure: fn(&[f64; 4]) -> f64| median(rounds.iter().map(figure).collect());
    println!(
        "hls: minute: {:.0} requests/s of {:.0} bytes, {:.2} of the MPD's and {:.2} of nginx's {:.0}",
        of(|round| round[2]),
        of(|round| round[3]),
        of(|round| round[2] / round[1]),
        of(|round| round[2] / round[0]),
        of(|round| round[0]),
    );
    delta_updates(&proxy)
}

/// One stream is between breaks. The other has just begun a second ad, where a delta update is largest.
fn delta_updates(proxy: &Server) -> Result<()> {
    let now = crate::origin::now() / 2 * 2;
    for (name, break_start) in [("between breaks", now - TWO_HOURS.every / 2), ("in a break", now - 22)] {
        let viewer = VIEWERS.start..VIEWERS.start + 1;
        let playlist = open(proxy, &path(TWO_HOURS.name, break_start), viewer.clone())?.video;
        let get =
            |path: &str, headers| fetch(proxy.address, &request(proxy.address, path, viewer.start, headers));
        let delta = format!("{playlist}&_HLS_skip=YES");
        let (whole, plain, packed) = (get(&playlist, GZIP)?, get(&delta, "")?, get(&delta, GZIP)?);
        if !str::from_utf8(&plain)?.contains("#EXT-X-SKIP:") {
            return Err("a delta update skips nothing".into());
        }
        println!(
            "hls: two-hours, {name}: a delta update has {} bytes, and {} before gzip; the whole playlist {}",
            packed.len(),
            plain.len(),
            whole.len()
        );
    }
    Ok(())
}
