//! A small HTTP/1.1 client for what wrk cannot do: a fixed rate, and reading the responses. And wrk itself.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::Result;

pub const USER_AGENT: &str =
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36";
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Answer<'a> {
    /// Which request it answers, from zero.
    pub index: usize,
    pub status: u16,
    pub body: &'a [u8],
    /// From when the request was due, so that a stall counts against all who waited behind it.
    pub latency: Duration,
}

impl<'a> Answer<'a> {
    /// The body, if the status is `status`.
    pub fn expect(&self, status: u16) -> Result<&'a [u8]> {
        if self.status == status {
            Ok(self.body)
        } else {
            Err(format!("status {}: {}", self.status, String::from_utf8_lossy(self.body)).into())
        }
    }
}

struct Connection {
    stream: TcpStream,
    buffer: Vec<u8>,
    filled: usize,
    /// The request under way, and when it was due.
    waiting: Option<(usize, Instant)>,
}

/// Sends `count` requests: `rate` a second, or else as fast as `connections` get their answers.
pub fn drive(
    address: SocketAddr,
    (count, connections, rate): (usize, usize, Option<f64>),
    request: impl Fn(usize) -> String,
    mut answered: impl FnMut(Answer<'_>) -> Result<()>,
) -> Result<()> {
    let connect = |_| -> Result<Connection> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Connection { stream, buffer: vec![0; 16 << 10], filled: 0, waiting: None })
    };
    let mut all = (0..connections).map(connect).collect::<Result<Vec<_>>>()?;
    let (began, mut sent, mut done) = (Instant::now(), 0, 0);
    while done < count {
        let mut now = Instant::now();
        // Connections take turns, since a server closes one that stays silent.
        let (earlier, later) = all.split_at_mut(sent % connections);
        for connection in later.iter_mut().chain(earlier) {
            let due = rate.map_or(now, |rate| began + Duration::from_secs_f64(sent as f64 / rate));
            if connection.waiting.is_none() && sent < count && due <= now {
                connection.stream.write_all(request(sent).as_bytes())?;
                connection.waiting = Some((sent, due));
                sent += 1;
            } else if let Some((index, due)) = connection.waiting {
                if let Some((status, body)) = connection.read()? {
                    now = Instant::now();
                    answered(Answer { index, status, body: &connection.buffer[body], latency: now - due })?;
                    (connection.waiting, connection.filled, done) = (None, 0, done + 1);
                } else if now > due + PATIENCE {
                    return Err("a request got no answer".into());
                }
            }
        }
        // The origin shares this core.
        std::thread::yield_now();
    }
    Ok(())
}

impl Connection {
    /// The status and where the body is, once all of it has come.
    fn read(&mut self) -> Result<Option<(u16, std::ops::Range<usize>)>> {
        match self.stream.read(&mut self.buffer[self.filled..]) {
            Ok(0) => return Err("the server closed a connection".into()),
            Ok(count) => self.filled += count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        let Some(head) = self.buffer[..self.filled].windows(4).position(|bytes| bytes == b"\r\n\r\n") else {
            return Ok(None);
        };
        let text = str::from_utf8(&self.buffer[..head])?;
        let fields = text.lines().filter_map(|line| line.split_once(": "));
        let length = fields
            .filter(|field| field.0.eq_ignore_ascii_case("content-length"))
            .map(|field| field.1.parse())
            .next();
        let (status, end) =
            (text.get(9..12).unwrap_or_default().parse()?, head + 4 + length.unwrap_or(Ok(0))?);
        self.buffer.resize(self.buffer.len().max(end), 0);
        Ok((self.filled >= end).then_some((status, head + 4..end)))
    }
}

pub fn get(address: SocketAddr, path: &str, headers: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: {address}\r\nUser-Agent: {USER_AGENT}\r\n{headers}\r\n")
}

/// The body of one request, which must succeed.
pub fn fetch(address: SocketAddr, request: &str) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    drive(
        address,
        (1, 1, None),
        |_| request.to_owned(),
        |answer| {
            body = answer.body.to_vec();
            if answer.status < 300 {
                Ok(())
            } else {
                Err(format!("{}: {}", answer.status, String::from_utf8_lossy(answer.body)).into())
            }
        },
    )?;
    Ok(body)
}

/// Requests a second, by wrk, over `requests` in turn.
pub fn wrk_in_turn(address: SocketAddr, requests: &[String], seconds: u64) -> Result<f64> {
    let list: String = requests.iter().map(|request| format!("{request:?},\n")).collect();
    // A prime stride visits every request, in an order that no cache can foresee.
    let script = format!(
        "local n, all = 0, {{{list}}} function request() n = (n + 7919) % #all return all[n + 1] end"
    );
    run_wrk(address, &script, seconds)
}

/// Requests a second, by wrk with that Lua script. Every request must succeed.
pub fn run_wrk(address: SocketAddr, script: &str, seconds: u64) -> Result<f64> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(file.path(), script)?;
    let run = Command::new("wrk")
        .args(["-t1", "-c64", "--timeout=30s", &format!("-d{seconds}s"), "-s"])
        .arg(file.path())
        .arg(format!("http://{address}/"))
        .output()?;
    let report = String::from_utf8(run.stdout)?;
    let has_failed = report.contains("Non-2xx") || report.contains("Socket errors");
    match report.lines().find_map(|line| line.strip_prefix("Requests/sec:")) {
        Some(rate) if !has_failed => Ok(rate.trim().parse()?),
        _ => Err(format!("requests failed:\n{report}").into()),
    }
}
