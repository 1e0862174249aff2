//! The programs that the benchmark runs, each pinned to its core and ended when dropped.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::origin::Origin;
use crate::{Result, client};

const SERVER_CORE: &str = "0";
const LOAD_CORE: &str = "1";

/// Its threads and children inherit the core.
pub fn pin_self() -> Result<()> {
    let pinned =
        Command::new("taskset").args(["-pc", LOAD_CORE, &std::process::id().to_string()]).output()?;
    if pinned.status.success() { Ok(()) } else { Err("the benchmark needs two cores".into()) }
}

pub struct Server {
    child: Child,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    folder: TempDir,
}

impl Server {
    /// `arguments` are given the folder and two free addresses.
    fn start(
        core: &str,
        arguments: impl FnOnce(&str, SocketAddr, SocketAddr) -> Result<Vec<String>>,
    ) -> Result<Self> {
        let (folder, ports) =
            (TempDir::new()?, [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?]);
        let (address, admin) = (ports[0].local_addr()?, ports[1].local_addr()?);
        drop(ports);
        // nginx's worker is another user when root starts it.
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755))?;
        let arguments = arguments(&folder.path().to_string_lossy(), address, admin)?;
        let child = Command::new("taskset")
            .args(["-c", core])
            .args(&arguments)
            .env("RUST_LOG", "warn")
            .stdout(Stdio::null())
            .spawn()?;
        let server = Self { child, address, admin, folder };
        for _ in 0..200 {
            if TcpStream::connect(address).is_ok() {
                return Ok(server);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err(format!("{} did not start", arguments[0]).into())
    }

    /// dashsplice, with the channel `bench`.
    pub fn proxy(origin: &Origin, flags: &[&str]) -> Result<Self> {
        Self::of(env!("CARGO_BIN_EXE_dashsplice"), origin, flags)
    }

    /// The same, from any build.
    pub fn of(program: &str, origin: &Origin, flags: &[&str]) -> Result<Self> {
        Self::start(SERVER_CORE, |folder, address, admin| {
            let site = format!("http://{}", origin.address);
            let rules = format!(
                "origin.url = '{site}/'\nbreaks.behind_live_edge = 'ads'\nads.timeout = '10s'
                 ads.vast = '{site}/vast?s=[session.id]&e=[scte.event_id]&d=[session.avail_duration_secs]'"
            );
            std::fs::write(format!("{folder}/bench.toml"), rules)?;
            let own = format!(
                "serve --rules {folder} --listen {address} --admin-listen {admin} --data-dir {folder}/data"
            );
            Ok([program]
                .into_iter()
                .chain(own.split(' '))
                .chain(flags.iter().copied())
                .map(str::to_owned)
                .collect())
        })
    }

    /// One process, which sends the file given to [`Server::put`] for any path.
    pub fn nginx() -> Result<Self> {
        Self::start(SERVER_CORE, |folder, address, _| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|kind| format!("{kind}_temp_path {folder};"))
                .concat();
            let tuning = "access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000;";
            let site = format!(
                "server {{ listen {address}; default_type application/dash+xml; location /v1/ {{ alias {folder}/; }} }}"
            );
            let main = format!(
                "daemon off; master_process off; pid {folder}/pid; events {{ worker_connections 1024; }}"
            );
            std::fs::write(
                format!("{folder}/nginx.conf"),
                format!("{main} http {{ {temporary} {tuning} {site} }}"),
            )?;
            Ok(["nginx", "-e", "stderr", "-c", &format!("{folder}/nginx.conf")].map(str::to_owned).into())
        })
    }

    pub fn redis() -> Result<Self> {
        Self::start(LOAD_CORE, |folder, address, _| {
            Ok([
                "redis-server",
                "--bind",
                "127.0.0.1",
                "--port",
                &address.port().to_string(),
                "--save",
                "",
                "--dir",
                folder,
            ]
            .map(str::to_owned)
            .into())
        })
    }

    /// Has nginx answer `path`, which starts with `/v1/`, with `body`.
    pub fn put(&self, path: &str, body: &[u8]) -> Result<()> {
        let file =
            self.folder.path().join(path.trim_start_matches("/v1/").split('?').next().unwrap_or_default());
        std::fs::create_dir_all(file.parent().ok_or("the path has no folder")?)?;
        Ok(std::fs::write(file, body)?)
    }

    /// The value of a series, named with its labels.
    pub fn metric(&self, series: &str) -> Result<f64> {
        let text = String::from_utf8(client::fetch(self.admin, &client::get(self.admin, "/metrics", ""))?)?;
        let value = text.lines().find_map(|line| line.strip_prefix(series));
        Ok(value.ok_or_else(|| format!("there is no {series}"))?.trim().parse()?)
    }

    /// How many calls the store has answered. A batch is one.
    pub fn store_calls(&self) -> Result<f64> {
        self.metric(r#"dashsplice_store_requests_total{outcome="ok"}"#)
    }

    pub fn beacons_sent(&self) -> usize {
        self.metric(r#"dashsplice_beacons_total{channel="bench",outcome="sent"}"#).unwrap_or(0.0) as usize
    }

    /// As `--store` takes it.
    pub fn redis_url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// User and system time, which proc(5) counts in hundredths of a second.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let times = stat.split(' ').skip(13).take(2).map(|ticks| Ok(ticks.parse::<f64>()? / 100.0));
        times.sum()
    }

    /// To the nanosecond, which a small crowd needs. It leaves out threads that have ended.
    pub fn exact_cpu_seconds(&self) -> Result<f64> {
        let mut nanos = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let Ok(times) = std::fs::read_to_string(thread?.path().join("schedstat")) else { continue };
            nanos += times.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        if nanos > 0.0 { Ok(nanos / 1e9) } else { Err("this kernel has no schedstat".into()) }
    }

    /// How many commands a Redis has run, those of scripts included.
    pub fn redis_commands(&self) -> Result<f64> {
        let mut connection = redis::Client::open(self.redis_url())?.get_connection()?;
        let stats: String = redis::cmd("INFO").arg("commandstats").query(&mut connection)?;
        let calls = stats.lines().filter_map(|line| line.split_once(":calls=")?.1.split(',').next());
        calls.map(|calls| Ok(calls.parse::<f64>()?)).sum()
    }

    /// Asks for an orderly stop.
    pub fn terminate(&self) -> Result<()> {
        Ok(Command::new("sh").args(["-c", &format!("kill -TERM {}", self.child.id())]).status().map(drop)?)
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Session ids as long as those that the proxy makes.
pub fn session(number: usize) -> String {
    format!("viewer{number:014}")
}

/// Requests a second, by wrk, over `sessions` ids in place of `{session}` in `path`.
pub fn wrk(address: SocketAddr, path: &str, (sessions, seconds): (usize, u64), headers: &str) -> Result<f64> {
    let request = client::get(address, path, headers);
    let (before, after) = request.split_once("{session}").ok_or("the URL has no {session}")?;
    // A prime stride visits every session, in an order that no cache can foresee.
    let script = format!(
        "local n, before, after = os.time() * 104729 % {sessions}, {before:?}, {after:?}
         function request() n = (n + 7919) % {sessions} return before .. string.format('viewer%014d', n) .. after end"
    );
    client::run_wrk(address, &script, seconds)
}
