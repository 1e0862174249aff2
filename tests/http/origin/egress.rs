//! Reaching the origin through the environment's forward proxy.

use std::io::{BufRead, BufReader, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::*;

/// A forward proxy that notes the head of each request. It answers a GET itself, and opens no tunnel.
fn forward_proxy(answer: String) -> (String, Arc<Mutex<String>>) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://user:pass@{}", listener.local_addr().unwrap());
    let heads = Arc::<Mutex<String>>::default();
    let noted = heads.clone();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let lines = BufReader::new(&socket).lines().map_while(Result::ok);
            let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            noted.lock().push_str(&head);
            let status = if head.starts_with("GET") { 200 } else { 502 };
            let _ = write!(socket, "HTTP/1.1 {status} -\r\nConnection: close\r\n\r\n{answer}");
        }
    });
    (url, heads)
}

#[test]
fn the_hosts_in_the_rules_are_reached_through_the_environments_proxy() {
    let (url, heads) = forward_proxy(clip("show", 40, &[]));
    let rig = Rig::with(&["origin.url = 'http://origin.test/tv/'"], &[("HTTP_PROXY", &url)]);
    assert_eq!(rig.plays(FILM, "s"), "show@0");
    assert!(heads.lock().starts_with("GET http://origin.test/tv/film.mpd "));
    assert!(heads.lock().contains("Basic dXNlcjpwYXNz"));

    let rig = Rig::with(&["origin.url = 'https://origin.test/tv/'"], &[("HTTPS_PROXY", &url)]);
    rig.ask(FILM, "s").expect(502);
    assert!(heads.lock().contains("CONNECT origin.test:443 "));
}

#[test]
fn a_forward_proxy_is_no_way_round_the_guard() {
    let ((url, heads), private) = (forward_proxy(String::new()), Site::start());
    let rig = Rig::with(&[], &[("HTTPS_PROXY", &url), ("HTTP_PROXY", &url)]);
    let port = private.host().split_once(':').unwrap().1;
    for (index, server) in ["https://127.0.0.1", "https://localhost", "https://localhost"].iter().enumerate()
    {
        rig.origin.serve(&format!("/tv/{index}.mpd"), Reply::redirect(&format!("{server}:{port}/")));
        rig.ask(&format!("{index}.mpd"), &index.to_string()).problem(502, "private");
    }
    assert_eq!(*heads.lock(), "");
    until("one warning", || rig.proxy.log().matches("the forward proxy is not used").count() == 1);
}
