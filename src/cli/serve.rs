//! `dashsplice serve`.

use std::io::IsTerminal;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use ipnet::IpNet;

use crate::channel::rules::{HttpUrl, Span};
use crate::creative::conditioning;
use crate::platform::journal::Journal;
use crate::platform::log;
use crate::platform::machine::Machine;
use crate::server::{self, Caps, Config, Server};
use crate::{Error, tracking};

#[derive(clap::Args)]
pub struct Args {
    /// The folder of channel files. Changes to it are picked up while running
    #[arg(long, env = "DASHSPLICE_RULES", value_name = "DIR")]
    rules: PathBuf,
    #[command(flatten)]
    ports: Ports,
    /// How players reach the proxy [default: each request's Host]
    #[arg(long, env = "DASHSPLICE_PUBLIC_URL", value_name = "URL", value_parser = HttpUrl::parse)]
    public_url: Option<HttpUrl>,
    /// Addresses or networks whose X-Forwarded-* headers are believed, with commas between
    #[arg(long, env = "DASHSPLICE_TRUSTED_PROXIES", value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    trusted_proxies: Vec<IpNet>,
    /// What replicas share: memory for one replica, or a Redis URL
    #[arg(long, env = "DASHSPLICE_STORE", hide_env_values = true, default_value = "memory")]
    store: String,
    /// Where conditioned ads are kept: a folder or s3://bucket/prefix [default: dashsplice in the user's cache folder]
    #[arg(long, env = "DASHSPLICE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<String>,
    /// The most that conditioned ads may take, in MiB
    #[arg(long, env = "DASHSPLICE_DATA_MAX_MIB", value_name = "MIB", default_value_t = 10_240)]
    data_max_mib: u64,
    /// How long a silent session is kept
    #[arg(long, env = "DASHSPLICE_SESSION_IDLE", value_name = "DURATION", default_value = "10m", value_parser = positive)]
    session_idle: Duration,
    /// The most sessions that this replica holds [default: 2000000, or what fits in memory]
    #[arg(long, env = "DASHSPLICE_MAX_SESSIONS", value_name = "COUNT")]
    max_sessions: Option<usize>,
    /// The most sessions that it starts in a second
    #[arg(long, env = "DASHSPLICE_MAX_NEW_SESSIONS", value_name = "COUNT", default_value_t = Config::MAX_NEW_SESSIONS)]
    max_new_sessions: u32,
    /// The most connections on the player port [default: 50000, or what fits in memory and open files]
    #[arg(long, env = "DASHSPLICE_MAX_CONNECTIONS", value_name = "COUNT")]
    max_connections: Option<usize>,
    /// The most that waiting beacons may take, in MiB [default: 256, or what fits in memory]
    #[arg(long, env = "DASHSPLICE_BEACON_QUEUE_MIB", value_name = "MIB", value_parser = one_to_a_million())]
    beacon_queue_mib: Option<usize>,
    /// The most beacons in flight at once [default: 8192, or what fits in open files]
    #[arg(long, env = "DASHSPLICE_BEACON_CONNECTIONS", value_name = "COUNT", value_parser = one_to_a_million())]
    beacon_connections: Option<usize>,
    /// The most in flight to one tracker. Below this, the number follows how well the tracker keeps up
    #[arg(long, env = "DASHSPLICE_BEACON_CONNECTIONS_PER_TRACKER", value_name = "COUNT", default_value_t = BEACONS.connections_per_tracker, value_parser = one_to_a_million())]
    beacon_connections_per_tracker: usize,
    /// Append a JSON line for each ad call, decision and beacon to this file, or to standard output for -
    #[arg(long, env = "DASHSPLICE_JOURNAL", value_name = "FILE")]
    journal: Option<PathBuf>,
    /// How long a peer has to send a request's headers
    #[arg(long, env = "DASHSPLICE_HEADER_TIMEOUT", value_name = "DURATION", default_value = "10s", value_parser = positive)]
    header_timeout: Duration,
    /// How long a connection may be idle
    #[arg(long, env = "DASHSPLICE_IDLE_TIMEOUT", value_name = "DURATION", default_value = "75s", value_parser = positive)]
    idle_timeout: Duration,
    /// How long to go on serving after SIGTERM has turned readiness off
    #[arg(long, env = "DASHSPLICE_DRAIN_DELAY", value_name = "DURATION", default_value = "2s", value_parser = Span::parse)]
    drain_delay: Span,
    /// The log's format [default: text on a terminal, else json]. RUST_LOG sets its level
    #[arg(long, env = "DASHSPLICE_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<log::Format>,
}

const BEACONS: tracking::Limits = tracking::Limits::DEFAULT;

#[derive(clap::Args)]
pub struct Ports {
    /// The player port
    #[arg(long, env = "DASHSPLICE_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// The admin port. Beyond loopback it needs DASHSPLICE_ADMIN_TOKEN
    #[arg(long, env = "DASHSPLICE_ADMIN_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:9090", value_parser = address)]
    pub admin_listen: SocketAddr,
}

impl Ports {
    /// The defaults, with these ports and the API's tokens.
    pub fn config(&self) -> Config {
        let token =
            |name| Some(std::env::var(name).ok()?.trim().to_owned()).filter(|token| !token.is_empty());
        Config {
            admin_token: token("DASHSPLICE_ADMIN_TOKEN"),
            read_token: token("DASHSPLICE_READ_TOKEN"),
            ..Config::new(self.listen, self.admin_listen)
        }
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "expected an address and port, such as 0.0.0.0:8080".into())
}

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "expected an address, or a network such as 10.0.0.0/8".into())
}

fn one_to_a_million() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=1_000_000)
}

fn positive(text: &str) -> Result<Duration, String> {
    Some(Span::parse(text)?.std())
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "expected more than zero".into())
}

pub async fn run(args: Args) -> Result<(), Error> {
    let channels = super::rules::load(&args.rules)?;
    for (channel, rules) in &channels {
        rules.warnings().iter().for_each(|warning| tracing::warn!(channel, "{warning}"));
    }
    let usual_format = if std::io::stderr().is_terminal() { log::Format::Text } else { log::Format::Json };
    log::start(args.log_format.unwrap_or(usual_format), "info").map_err(Error::new)?;
    let flags = server::Flags {
        sessions: args.max_sessions,
        connections: args.max_connections,
        beacon_connections: args.beacon_connections,
        beacon_queue_bytes: args.beacon_queue_mib.map(|mib| mib.saturating_mul(1 << 20)),
    };
    let machine = Machine::claim();
    let caps = Caps::fit(machine, flags);
    let stop = stop_signal(args.drain_delay.std())?;
    let location = args.data_dir.or_else(default_data_dir);
    let journal = match &args.journal {
        Some(path) => Journal::open(path)
            .map_err(|error| Error::new(format!("cannot write the journal {}: {error}", path.display())))?,
        None => Journal::default(),
    };
    let config = Config {
        public_url: args.public_url.map(|url| url.0),
        trusted_proxies: args.trusted_proxies,
        store: args.store,
        conditioning: location.map(|location| conditioning::Settings {
            max_bytes: args.data_max_mib.saturating_mul(1 << 20),
            ..conditioning::Settings::new(location)
        }),
        rules_folder: Some(args.rules),
        session_idle: args.session_idle,
        caps,
        max_new_sessions: args.max_new_sessions,
        beacon_connections_per_tracker: args.beacon_connections_per_tracker,
        journal,
        header_timeout: args.header_timeout,
        idle_timeout: args.idle_timeout,
        ..args.ports.config()
    };
    let server = Server::bind(config, channels).await?;
    tracing::info!(
        open_files = machine.open_files,
        memory_mib = machine.memory_bytes.map(|bytes| bytes >> 20),
        max_sessions = caps.sessions,
        max_connections = caps.player.served,
        beacon_connections = caps.beacon_connections,
        beacon_queue_mib = caps.beacon_queue_bytes >> 20,
        "caps"
    );
    tracing::info!(
        player = format!("http://{}", server.player_address),
        admin = format!("http://{}", server.admin_address),
        "listening"
    );
    server.run(stop).await;
    Ok(())
}

/// A proxy that was not told where to keep ads must still start where it cannot write.
fn default_data_dir() -> Option<String> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = variable("XDG_CACHE_HOME")
        .or_else(|| variable("LOCALAPPDATA"))
        .or_else(|| Some(variable("HOME")?.join(".cache")));
    let folder =
        cache.map(|cache| cache.join("dashsplice")).filter(|folder| std::fs::create_dir_all(folder).is_ok());
    if folder.is_none() {
        tracing::warn!(
            "there is no cache folder to write to, so ads offered only as MP4 are skipped; set --data-dir"
        );
    }
    folder?.into_os_string().into_string().ok()
}

/// Ends at SIGTERM with `delay`, or at an interrupt with none.
#[cfg(unix)]
pub fn stop_signal(delay: Duration) -> Result<impl Future<Output = Duration>, Error> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate()).map_err(Error::new)?,
        signal(SignalKind::interrupt()).map_err(Error::new)?,
    );
    Ok(async move {
        tokio::select! { _ = terminate.recv() => delay, _ = interrupt.recv() => Duration::ZERO }
    })
}

#[cfg(not(unix))]
pub fn stop_signal(_: Duration) -> Result<impl Future<Output = Duration>, Error> {
    Ok(async { tokio::signal::ctrl_c().await.map_or(Duration::ZERO, |()| Duration::ZERO) })
}
