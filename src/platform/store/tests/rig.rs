//! Real Redis processes for tests. The fleet's fault tests use this file too.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

/// Long enough that only a fault, and never a loaded machine, runs it out.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Waits for `condition`, and fails the test if it never holds.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// A port below the ephemeral range, so that no outgoing connection takes it while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..20_000).into());
    let ports = (0..1000).map(|_| 12_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    ports.into_iter().find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).expect("a free port")
}

/// A child that dies with its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Redis {
    pub port: u16,
    pub process: Process,
    folder: TempDir,
}

impl Redis {
    /// Starts a server with these lines of configuration. Lines for a Sentinel make it one.
    pub async fn start(configuration: &str) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let mut file = std::fs::File::create(folder.path().join("redis.conf")).unwrap();
        writeln!(file, "bind 127.0.0.1\nport {port}\nlogfile log\n{configuration}").unwrap();
        if !configuration.contains("sentinel monitor") {
            writeln!(file, "save \"\"\nrepl-diskless-sync-delay 0").unwrap();
        }
        Self { port, process: launch(&folder, port).await, folder }
    }

    /// Starts a killed server again, with what it last saved.
    pub async fn restart(&mut self) {
        self.process = launch(&self.folder, self.port).await;
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command whose words are separated by spaces, as the default user.
    pub fn ask<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(&mut connection)
    }

    pub fn run(&self, command: &str) {
        self.ask::<()>(command).unwrap();
    }

    pub async fn until_it_says(&self, command: &str, text: &str) {
        let says =
            async || self.ask(command).is_ok_and(|reply: redis::Value| format!("{reply:?}").contains(text));
        until(&format!("{command} says {text}"), says).await;
    }
}

async fn launch(folder: &TempDir, port: u16) -> Process {
    let file = folder.path().join("redis.conf");
    let sentinel = std::fs::read_to_string(&file).unwrap().contains("sentinel monitor");
    let mut command = Command::new("redis-server");
    command.arg(file).args(sentinel.then_some("--sentinel")).current_dir(folder).stdout(Stdio::null());
    let mut process = Process(command.spawn().expect("redis-server is installed"));
    until("Redis listens", async || {
        let log = || std::fs::read_to_string(folder.path().join("log")).unwrap_or_default();
        assert!(process.0.try_wait().unwrap().is_none(), "Redis stopped: {}", log());
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    })
    .await;
    process
}

/// A master, its replica, and a Sentinel that knows both as `main`.
pub struct Watched {
    pub master: Redis,
    pub replica: Redis,
    pub sentinel: Redis,
}

impl Watched {
    pub async fn start() -> Self {
        let master = Redis::start("").await;
        let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.port)).await;
        replica.until_it_says("INFO replication", "master_link_status:up").await;
        let watch = format!(
            "sentinel monitor main 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds main 1500\n\
             sentinel failover-timeout main 5000",
            master.port
        );
        let sentinel = Redis::start(&watch).await;
        sentinel.until_it_says("SENTINEL REPLICAS main", "\"ok\"").await;
        Self { master, replica, sentinel }
    }
}
