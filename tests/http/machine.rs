//! The proxy among its neighbours on a machine: the log's reader, the journal's, and the limit on open files.

use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::net::TcpStream;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::support::*;

/// A proxy with one channel, whose output the test reads or does not.
struct Piped {
    child: Child,
    player: String,
    admin: String,
    _folder: TempDir,
}

impl Piped {
    /// `prelude` is run by the shell that becomes the proxy. The pipe is read up to the line `listening`.
    fn start(prelude: &str, arguments: &str) -> (Self, BufReader<PipeReader>, PipeWriter) {
        let (folder, (reader, writer)) = (TempDir::new().unwrap(), std::io::pipe().unwrap());
        std::fs::write(folder.path().join("tv.toml"), "origin.url = 'https://cdn.invalid/'").unwrap();
        let ports = "--listen 127.0.0.1:0 --admin-listen 127.0.0.1:0";
        let script = format!(
            "{prelude}\nPATH=/nonexistent exec \"$0\" serve --rules . --data-dir data {ports} {arguments}"
        );
        let mut shell = Command::new("/bin/sh");
        shell.env_clear().current_dir(&folder).args(["-c", &script, env!("CARGO_BIN_EXE_dashsplice")]);
        let child =
            shell.stdout(writer.try_clone().unwrap()).stderr(writer.try_clone().unwrap()).spawn().unwrap();
        let mut proxy = Self { child, player: String::new(), admin: String::new(), _folder: folder };
        let mut log = BufReader::new(reader);
        let listening = line_with(&mut log, "listening");
        let mut addresses =
            listening.split("http://").skip(1).map(|rest| rest.split('"').next().unwrap().into());
        (proxy.player, proxy.admin) = (addresses.next().unwrap(), addresses.next().unwrap());
        (proxy, log, writer)
    }

    fn dropped_lines(&self, cause: &str) -> u64 {
        let series = format!("dashsplice_log_dropped_lines_total{{cause=\"{cause}\"}} ");
        let metrics = exchange(&self.admin, "GET /metrics", "");
        metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
    }

    fn stop(&mut self) {
        let interrupt = format!("kill -INT {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
        assert!(eventually("the proxy to stop", || self.child.try_wait().unwrap()).success());
    }
}

impl Drop for Piped {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// Reads on to the next line that has `text`.
fn line_with(log: &mut BufReader<PipeReader>, text: &str) -> String {
    let mut lines = log.lines().map(Result::unwrap);
    let line = lines.find(|line| line.contains(text) || line.starts_with("error:")).unwrap();
    assert!(line.contains(text), "{line}");
    line
}

/// `request` is the method and the path. Gives the whole response.
fn exchange(address: &str, request: &str, body: &str) -> String {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = body.len();
    write!(socket, "{request} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n{body}")
        .unwrap();
    std::io::read_to_string(socket).unwrap()
}

#[test]
fn a_log_reader_that_stalls_stops_no_request_and_no_shutdown() {
    let (mut proxy, _unread, mut pipe) = Piped::start("", "");
    // This ends with an error when the reader is dropped.
    std::thread::spawn(move || pipe.write_all(&vec![b'\n'; 4 << 20]));
    // Each of these is logged, and together they are more than a pipe holds.
    for _ in 0..100 {
        let answer = exchange(&proxy.player, &format!("GET /v1/dash/{}/a.mpd", "x".repeat(1000)), "");
        assert!(answer.contains(" 404 "), "{answer}");
    }
    assert!(exchange(&proxy.admin, "GET /healthz", "").ends_with("ok\n"));
    proxy.stop();
}

#[test]
fn a_log_reader_that_has_gone_costs_only_lines_and_they_are_counted() {
    let (mut proxy, log, _) = Piped::start("", "");
    drop(log);
    until("a line to be counted as lost", || {
        assert!(exchange(&proxy.player, "GET /favicon.ico", "").contains(" 404 "));
        proxy.dropped_lines("unwritten") > 0
    });
    proxy.stop();
}

#[test]
fn a_viewers_text_stays_in_its_line() {
    let (proxy, mut log, _) = Piped::start("", "--log-format text");
    exchange(&proxy.player, "POST /v1/session/tv/a.mpd", r#"{"adsParams": {"zip\r\nERROR forged": []}}"#);
    let line = line_with(&mut log, "forged");
    assert!(line.contains("INFO") && line.contains("adsParams.zip") && !line.contains('\r'), "{line}");
}

#[test]
fn a_journal_that_nobody_reads_stops_no_start_no_viewer_and_no_shutdown() {
    let folder = TempDir::new().unwrap();
    let pipe = folder.path().join("journal");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let mut rig = Rig::with(&[VAST], &[("DASHSPLICE_JOURNAL", pipe.to_str().unwrap())]).film();
    rig.offer(&["a"]);
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
    rig.proxy.stop();
}

#[test]
fn the_limit_on_open_files_is_raised_and_the_caps_fit_in_it() {
    let (proxy, ..) = Piped::start("ulimit -Sn 64; ulimit -Hn 512", "");
    let _players = Vec::from_iter((0..100).map(|_| TcpStream::connect(&proxy.player).unwrap()));
    assert!(exchange(&proxy.player, "GET /v1/dash/tv/a.mpd", "").contains(" 302 "));

    let (proxy, ..) = Piped::start("ulimit -n 128", "--header-timeout 1h");
    let _players = Vec::from_iter((0..150).map(|_| TcpStream::connect(&proxy.player).unwrap()));
    until("connections to be shed while the admin port answers", || {
        !exchange(&proxy.admin, "GET /metrics", "").contains("shed_total{cause=\"connections\"} 0")
    });
}
