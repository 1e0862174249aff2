//! Failing over to a backup origin.

use super::*;

/// A channel that is on air from its origin, at 20 s, with a backup that has reached `edge`.
fn with_backup(edge: u32) -> (Rig, Site) {
    let backup = Site::start();
    backup.serve("/b/live.mpd", live(edge, &[]));
    let backups = format!("origin.backups = ['{}/b/']", backup.url);
    let rig = Rig::new(&[&backups, "origin.timeout = '2s'", "origin.headers = { X-Key = 'own' }"]);
    rig.step(20, &[]);
    (rig, backup)
}

#[track_caller]
fn await_failover(rig: &Rig, backup: &Site) {
    let header = format!("{}/b/video/init.mp4", backup.url);
    until("the backup", || rig.mpd(LIVE, "s").periods.last().unwrap().url(0, None) == header);
    backup.serve("/b/live.mpd", live(24, &[]));
    await_edge(rig, 24);
    assert_eq!(backup.seen("/")[0].header("x-key"), "own");
}

#[test]
fn a_backup_takes_over_from_an_origin_that_errs_and_keeps_the_stream() {
    let (rig, backup) = with_backup(20);
    rig.origin.serve("/tv/live.mpd", Reply::status(503));
    await_failover(&rig, &backup);
    // The origin's return is no reason to change again.
    backup.serve("/b/live.mpd", live(26, &[]));
    rig.origin.serve("/tv/live.mpd", live(40, &[]));
    await_edge(&rig, 26);
}

#[test]
fn a_backup_takes_over_from_an_origin_that_hangs() {
    let (rig, backup) = with_backup(20);
    rig.origin.hold("/tv/live.mpd", "");
    await_failover(&rig, &backup);
}

#[test]
fn a_backup_takes_over_from_an_origin_that_stands_still() {
    let (rig, backup) = with_backup(22);
    await_failover(&rig, &backup);
}

#[test]
fn a_backup_does_not_admit_whom_the_origin_refuses() {
    let (rig, backup) = with_backup(20);
    for status in [401, 403, 404] {
        let stream = format!("{status}.mpd");
        rig.origin.serve(&format!("/tv/{stream}"), Reply::status(status));
        backup.serve(&format!("/b/{stream}"), clip("show", 40, &[]));
        // A file that the origin lacks is another matter.
        rig.ask(&stream, &stream).expect(if status == 404 { 200 } else { status });
        assert_eq!(backup.seen(&format!("/b/{stream}")).is_empty(), status != 404);
    }
}
