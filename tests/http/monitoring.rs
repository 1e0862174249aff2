//! What the metrics and the console's API show.

use crate::support::*;

/// The value of the series whose name and labels are exactly `series`.
fn metric(rig: &Rig, series: &str) -> f64 {
    let text = rig.proxy.get(&format!("{}/metrics", rig.proxy.admin)).text();
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

#[test]
fn the_origin_in_use_is_shown() {
    let rig = Rig::new(&["origin.backups = ['{origin}/standby/']"]).film();
    let in_use = || metric(&rig, r#"dashsplice_origin_in_use{channel="tv"}"#);
    rig.mpd(FILM, "s");
    assert_eq!(in_use(), 0.0);
    assert_eq!(rig.read("/channels")["channels"][0]["on_backup"], false);

    rig.origin.serve("/tv/other.mpd", Reply::status(503));
    rig.origin.serve("/standby/other.mpd", clip("show", 40, &[]));
    until("the backup to serve", || rig.ask("other.mpd", "s").status == 200);
    let channel = &rig.read("/channels")["channels"][0];
    assert_eq!(each(&channel["streams"], "origin"), ["0", "1"]);
    assert_eq!(channel["on_backup"], true);
    assert_eq!(in_use(), 1.0);
}
