//! Peers that stall, and more of them than a replica takes.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

/// Sends `first`, then `drip` again and again, and gives what came back before the replica hung up.
async fn until_hung_up(replica: &Replica, first: impl AsRef<[u8]>, drip: impl AsRef<[u8]>) -> String {
    let mut socket = TcpStream::connect(replica.player).await.unwrap();
    socket.write_all(first.as_ref()).await.unwrap();
    let mut received = Vec::new();
    until("the replica hangs up", async || {
        let _ = socket.write_all(drip.as_ref()).await;
        tokio::time::timeout(Duration::from_millis(10), socket.read_to_end(&mut received)).await.is_ok()
    })
    .await;
    String::from_utf8_lossy(&received).into_owned()
}

#[tokio::test]
async fn headers_that_never_end_are_timed_out() {
    let fleet = Fleet::new("memory").await;
    let replica = Replica::start(&fleet, &[("DASHSPLICE_HEADER_TIMEOUT", "300ms")]).await;
    let unfinished = "GET / HTTP/1.1\r\nHost: a\r\nSlow: ";
    let second = format!("{unfinished}no\r\n\r\n{unfinished}");
    for (first, drip) in [("", ""), (unfinished, ""), (unfinished, "z"), (&second, "z")] {
        until_hung_up(&replica, first, drip).await;
    }
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_a_waiting_request_is_not() {
    let fleet = Fleet::new("memory").await;
    fleet.set_rules(&fleet.rules().edit("20s", "2s"));
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);
    fleet.world.state().ad_server = Fault::Hang;
    let limits = [("DASHSPLICE_IDLE_TIMEOUT", "300ms"), ("DASHSPLICE_HEADER_TIMEOUT", "1h")];
    let request = format!("GET {} HTTP/1.1\r\nHost: a\r\n\r\n", Viewer::new("ann").path());
    let received = until_hung_up(&Replica::start(&fleet, &limits).await, &request, "").await;
    assert!(received.starts_with("HTTP/1.1 200"), "{received}");
}

#[tokio::test]
async fn near_the_cap_on_connections_new_viewers_are_shed_first() {
    let fleet = Fleet::new("memory").await;
    let limits = [("DASHSPLICE_MAX_CONNECTIONS", "50"), ("DASHSPLICE_HEADER_TIMEOUT", "1h")];
    let replica = Replica::start(&fleet, &limits).await;
    let (mut current, new) = (Viewer::new("ann"), Viewer::new("new"));
    current.refresh(&replica).await;
    let mut held = Vec::new();
    let mut hold = async |count: usize| {
        held.truncate(count);
        replica.until_metric("connections", held.len()).await;
        while held.len() < count {
            held.push(TcpStream::connect(replica.player).await.unwrap());
        }
        replica.until_metric("connections", count).await;
    };

    hold(46).await;
    replica.get(&new.path()).await.expect_shed("--max-connections");
    current.refresh(&replica).await;
    hold(50).await;
    replica.get(&current.path()).await.expect_shed("--max-connections");
    assert!(replica.is_ready().await);
    hold(10).await;
    replica.get(&new.path()).await.expect(200);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn at_the_cap_on_sessions_only_new_viewers_are_shed() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    let full = [Replica::start(&fleet, &[("DASHSPLICE_MAX_SESSIONS", "2")]).await];
    let mut viewers = fleet.viewers_in_mid_break(&full).await;
    full[0].get(&format!("/v1/dash/tv/{STREAM}")).await.expect_shed("--max-sessions");
    for number in 0..50 {
        full[0].get(&Viewer::new(&format!("new{number}")).path()).await.expect_shed("--max-sessions");
    }
    fleet.finish_break(CUE, &mut viewers, &full).await;

    let mut moved = Viewer::new("moved");
    moved.refresh(&fleet.replica().await).await;
    moved.refresh(&full[0]).await;
}

#[tokio::test]
async fn a_flood_of_new_sessions_is_shed_and_current_viewers_are_not() {
    let fleet = Fleet::new("memory").await;
    let replica = Replica::start(&fleet, &[("DASHSPLICE_MAX_NEW_SESSIONS", "2")]).await;
    let mut current = Viewer::new("ann");
    current.refresh(&replica).await;
    let flood = (0..50).map(async |number| replica.get(&Viewer::new(&format!("new{number}")).path()).await);
    let shed: Vec<_> = join_all(flood).await.into_iter().filter(|reply| reply.status != 200).collect();
    current.refresh(&replica).await;
    assert!(!shed.is_empty());
    shed.into_iter().for_each(|reply| reply.expect_shed("--max-new-sessions"));
}

#[tokio::test]
async fn pings_do_not_keep_an_h2c_connection_open() {
    // RFC 9113 3.4 and 6. The request is GET / in HPACK's static table.
    let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let request = b"\0\0\x03\x01\x05\0\0\0\x01\x82\x86\x84";
    let ping = b"\0\0\x08\x06\0\0\0\0\0are you?";
    let fleet = Fleet::new("memory").await;
    for (request, header_timeout, idle_timeout) in [(&[][..], "1s", "1h"), (request, "1h", "1s")] {
        let limits =
            [("DASHSPLICE_HEADER_TIMEOUT", header_timeout), ("DASHSPLICE_IDLE_TIMEOUT", idle_timeout)];
        let replica = Replica::start(&fleet, &limits).await;
        let received = until_hung_up(&replica, [preface, request].concat(), ping).await;
        assert!(received.contains("are you?"), "{received:?}");
        assert_eq!(received.contains("ready"), !request.is_empty(), "{received:?}");
    }
}
