//! `dashsplice demo`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use tokio::net::TcpListener;

use super::serve::{Ports, stop_signal};
use crate::Error;
use crate::channel::rules::Rules;
use crate::demo::{self, Site};
use crate::platform::machine::Machine;
use crate::platform::{clock, log};
use crate::server::{Caps, Config, Server};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    ports: Ports,
    /// A local dash.all.min.js for the page [default: dash.js from its public CDN]
    #[arg(long, env = "DASHSPLICE_PLAYER_JS", value_name = "FILE")]
    player_js: Option<PathBuf>,
}

pub async fn run(args: Args) -> Result<(), Error> {
    let read = |path: PathBuf| {
        std::fs::read(&path).map_err(|error| Error::new(format!("{}: {error}", path.display())))
    };
    let player_js = args.player_js.map(read).transpose()?;
    log::start(log::Format::Text, "warn").map_err(Error::new)?;
    let stop = stop_signal(Duration::ZERO)?;

    let cannot_listen = |error| Error::new(format!("cannot listen on a loopback port: {error}"));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(cannot_listen)?;
    let site = url(listener.local_addr().map_err(cannot_listen)?);
    let mut channels = Vec::new();
    for (name, rules) in demo::channels(&site) {
        channels.push((name.to_owned(), Rules::parse(name, rules.as_bytes()).map_err(Error::new)?));
    }
    let config = Config { caps: Caps::fit(Machine::claim(), Default::default()), ..args.ports.config() };
    let server = Server::bind(config, channels).await?;
    let (proxy, admin) = (url(server.player_address), url(server.admin_address));
    tokio::spawn(demo::serve(listener, Site::new(&site, &proxy, player_js.map(Into::into), clock::now())));

    super::print(format_args!(
        "Open this page: {site}/\n\n\
         Live MPD:       {proxy}/v1/dash/live/index.mpd\n\
         On-demand MPD:  {proxy}/v1/dash/vod/index.mpd\n\
         As HLS:         {proxy}/v1/hls/live/index.m3u8 and {proxy}/v1/hls/vod/index.m3u8\n\
         Origin's MPDs:  {site}/live/index.mpd and {site}/vod/index.mpd\n\
         Admin console:  {admin}/\n\n\
         The first live break is on screen in about 20 s. Ctrl-C stops the demo."
    ))?;
    server.run(stop).await;
    Ok(())
}

/// How a browser on this machine reaches a port.
fn url(address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        format!("http://localhost:{}", address.port())
    } else {
        format!("http://{address}")
    }
}
