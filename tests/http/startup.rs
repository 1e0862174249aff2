//! What `serve` refuses to start with, and who may use the admin port.

use std::net::TcpListener;

use crate::support::*;

/// The player port is taken, so a proxy that went on to bind would complain of that.
fn refusal(rules: &str, arguments: &[&str]) -> String {
    let (folder, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    std::fs::write(folder.path().join("tv.toml"), rules).unwrap();
    let mut serve = command();
    serve.arg("serve").arg("--rules").arg(folder.path()).args(arguments);
    let output = serve.args(["--listen", &taken.local_addr().unwrap().to_string()]).output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

const GOOD: &str = "[origin]\nurl = 'https://cdn.invalid/'\n";

#[test]
fn bad_rules_are_refused_by_file_line_and_key_before_a_port_is_bound() {
    for (more, key) in [("[ads]\ntimeout = 'soon'", "timeout"), ("[breaks]\nmoed = 'auto'", "moed")] {
        let said = refusal(&format!("{GOOD}{more}"), &[]);
        assert!(said.contains("tv.toml:4") && said.contains(key) && !said.contains("listen"), "{said}");
    }
    assert!(refusal(GOOD, &[]).contains("cannot listen"));
}

#[test]
fn the_admin_port_needs_a_token_to_leave_loopback() {
    assert!(refusal(GOOD, &["--admin-listen", "0.0.0.0:0"]).contains("DASHSPLICE_ADMIN_TOKEN"));
}

#[test]
fn with_no_token_the_api_answers_only_to_localhost() {
    let Rig { proxy, .. } = &Rig::with(&[], &[("DASHSPLICE_ADMIN_TOKEN", "")]);
    let request = || proxy.request("GET", &format!("{}/api/v1/channels", proxy.admin));
    proxy.send(request()).expect(200);
    proxy.send(request().header("origin", "https://page.invalid")).problem(403, "localhost");
    proxy.send(request().header("host", "page.invalid")).problem(403, "localhost");
}

#[test]
fn probes_and_metrics_need_no_token() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "s");
    let get = |path| rig.proxy.get(&format!("{}{path}", rig.proxy.admin)).expect(200).text();
    assert_eq!([get("/healthz"), get("/readyz")], ["ok\n", "ready\n"]);
    let metrics = get("/metrics");
    assert!(metrics.contains(r#"channel="tv""#));
    assert!(
        metrics.lines().all(|line| line.starts_with('#') || line.starts_with("dashsplice_")),
        "{metrics}"
    );
}
