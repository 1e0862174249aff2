use std::io::Write;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::Instant;
use wiremock::matchers::{header, path};
use wiremock::{Mock, MockServer, ResponseTemplate};

use super::*;

fn request(url: &str, guard: &Guard) -> Request {
    Request::new(url.parse().unwrap(), guard, 1000, Instant::now() + Duration::from_secs(60))
}

async fn get(request: Request) -> Result<Response, FetchError> {
    // Spawned, to show that the future is `Send`.
    tokio::spawn(async { Client::new().unwrap().get(request).await }).await.unwrap()
}

async fn serving(response: ResponseTemplate) -> MockServer {
    let server = MockServer::start().await;
    Mock::given(path("/")).respond_with(response).mount(&server).await;
    server
}

fn ok(body: impl Into<Vec<u8>>) -> ResponseTemplate {
    ResponseTemplate::new(200).set_body_bytes(body.into())
}

fn moved(to: &str) -> ResponseTemplate {
    ResponseTemplate::new(302).insert_header("location", to)
}

#[tokio::test]
async fn a_pooled_connection_does_not_carry_permission() {
    let server = serving(ok("secret")).await;
    let client = Client::new().unwrap();
    for host in ["127.0.0.1", "localhost"] {
        let host = format!("{host}:{}", server.address().port());
        let url = format!("http://{host}/");
        let mut guard = Guard::default();
        guard.allow_host(&host).unwrap();
        assert_eq!(client.get(request(&url, &guard)).await.unwrap().body, "secret");
        let error = client.get(request(&url, &Guard::default())).await.unwrap_err();
        assert!(matches!(error.cause, Cause::Refused(_)), "{error}");
        client.ping(request(&url, &guard)).await.unwrap();
        let error = client.ping(request(&url, &Guard::default())).await.unwrap_err();
        assert!(matches!(error.cause, Cause::Refused(_)), "{error}");
    }
    assert_eq!(server.received_requests().await.unwrap().len(), 4);
}

#[tokio::test]
async fn a_ping_has_the_urls_query_and_login_and_no_fragment() {
    let (server, client) = (serving(ok("")).await, Client::new().unwrap());
    for login in ["", "Aladdin:open%20sesame@"] {
        let url = format!("http://{login}{}/?a=[b]|c#d", server.address());
        client.ping(request(&url, &Guard::open())).await.unwrap();
    }
    let seen = server.received_requests().await.unwrap();
    for request in &seen {
        assert_eq!((request.url.query(), request.url.fragment()), (Some("a=[b]|c"), None));
        assert_eq!(request.headers["user-agent"], USER_AGENT);
    }
    assert_eq!(seen[0].headers.get("authorization"), None);
    // The example of RFC 7617, section 2.
    assert_eq!(seen[1].headers["authorization"], "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==");
}

#[tokio::test]
async fn each_hop_is_checked() {
    let target = serving(ok("there")).await;
    let first = serving(moved(&target.uri())).await;
    let mut guard = Guard::default();
    guard.allow_url(&first.uri().parse().unwrap());
    let error = get(request(&first.uri(), &guard)).await.unwrap_err();
    assert!(matches!(error.cause, Cause::Refused(_)) && error.redirected, "{error}");
    assert!(target.received_requests().await.unwrap().is_empty());

    let response = get(request(&first.uri(), &Guard::open())).await.unwrap();
    assert_eq!((response.url.port(), &*response.body), (Some(target.address().port()), &b"there"[..]));
}

#[tokio::test]
async fn redirects_are_few_and_stay_on_http() {
    let looping = serving(moved("/")).await;
    let error = get(request(&looping.uri(), &Guard::open())).await.unwrap_err();
    assert!(matches!(error.cause, Cause::Redirect(_)));
    assert_eq!(looping.received_requests().await.unwrap().len(), 6);

    let leaving = serving(moved("data:,text")).await;
    let error = get(request(&leaving.uri(), &Guard::open())).await.unwrap_err();
    assert!(matches!(error.cause, Cause::Refused(_)));
}

#[tokio::test]
async fn the_limit_counts_decompressed_bytes() {
    for (length, expected) in [(1000, Ok(1000)), (1001, Err(Cause::TooLarge { limit: 1000 }))] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(&vec![0; length]).unwrap();
        let server = serving(ok(gzip.finish().unwrap()).insert_header("content-encoding", "gzip")).await;
        let result = get(request(&server.uri(), &Guard::open())).await;
        assert_eq!(result.map(|response| response.body.len()).map_err(|error| error.cause), expected);
    }
}

#[tokio::test]
async fn a_range_is_the_same_whether_or_not_the_server_honours_it() {
    let partial = ResponseTemplate::new(206).insert_header("content-range", "bytes 2-4/10000");
    for response in [partial.set_body_string("234"), ok("0123456789".repeat(1000))] {
        let server = serving(response).await;
        let ranged = Request { range: Some(2..5), ..request(&server.uri(), &Guard::open()) };
        assert_eq!(get(ranged).await.unwrap().body, "234");
        let headers = &server.received_requests().await.unwrap()[0].headers;
        assert_eq!(headers["range"], "bytes=2-4");
        assert_eq!(headers["accept-encoding"], "identity");
    }
}

#[tokio::test]
async fn validators_make_a_request_conditional() {
    let server = serving(ok("body").insert_header("etag", "\"1\"")).await;
    let unchanged = Mock::given(header("if-none-match", "\"1\"")).respond_with(ResponseTemplate::new(304));
    unchanged.with_priority(1).mount(&server).await;
    let plain = request(&server.uri(), &Guard::open());
    let validators = get(plain.clone()).await.unwrap().validators;
    assert!(get(Request { validators, ..plain }).await.unwrap().is_not_modified());
}

#[tokio::test]
async fn errors_hold_no_query_or_credentials() {
    let server = serving(ResponseTemplate::new(503)).await;
    let url = format!("http://user:hush@{}/?token=hush", server.address());
    let error = get(request(&url, &Guard::open())).await.unwrap_err();
    assert_eq!(error.to_string(), format!("{}/: the server answered 503 Service Unavailable", server.uri()));
}

#[tokio::test]
async fn a_slow_answer_and_a_cut_one_are_told_apart() {
    let slow = serving(ok("late").set_delay(Duration::from_secs(600))).await;
    let deadline = Instant::now() + Duration::from_millis(50);
    let error = get(Request { deadline, ..request(&slow.uri(), &Guard::open()) }).await.unwrap_err();
    assert_eq!(error.cause, Cause::Timeout);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let (mut socket, _) = listener.accept().await.unwrap();
        assert!(socket.read(&mut [0; 1024]).await.unwrap() > 0);
        socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 10\r\n\r\nhalf").await.unwrap();
    });
    assert!(matches!(get(request(&url, &Guard::open())).await.unwrap_err().cause, Cause::CutOff(_)));
}

#[tokio::test]
async fn a_download_is_held_to_its_limit() {
    let server = serving(ok("0123456789")).await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("file");
    let (client, request) = (Client::new().unwrap(), request(&server.uri(), &Guard::open()));
    client.download(request.clone(), &file).await.unwrap();
    assert_eq!(std::fs::read(&file).unwrap(), b"0123456789");
    let error = client.download(Request { limit: 9, ..request }, &file).await.unwrap_err();
    assert_eq!(error.cause, Cause::TooLarge { limit: 9 });
}

#[tokio::test]
async fn gzip_is_read_whole_or_not_at_all() {
    let mut random = fastrand::Rng::with_seed(1);
    let text: Vec<u8> = (0..500_000).map(|_| random.u8(b'a'..=b'f')).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&text).unwrap();
    let gzip = gzip.finish().unwrap();
    for (sent, expected) in [
        (gzip.clone(), Some(text.clone())),
        (gzip.repeat(2), Some(text.repeat(2))),
        (Vec::new(), Some(Vec::new())),
        (gzip[..gzip.len() / 2].to_vec(), None),
        (gzip[..gzip.len() - 1].to_vec(), None),
        (gzip[..4].to_vec(), None),
        (text.clone(), None),
    ] {
        let length = sent.len();
        let server = serving(ok(sent).insert_header("content-encoding", "gzip")).await;
        let result = get(Request { limit: 1 << 20, ..request(&server.uri(), &Guard::open()) }).await;
        assert!(result.ok().map(|response| response.body.to_vec()) == expected, "{length} bytes");
        assert_eq!(server.received_requests().await.unwrap()[0].headers["accept-encoding"], "gzip");
    }
}

#[tokio::test]
async fn redirects_are_taken_from_the_allowance() {
    let looping = serving(moved("/")).await;
    let limited = Request { allowance: Some(Allowance::new(3)), ..request(&looping.uri(), &Guard::open()) };
    for _ in 0..2 {
        assert_eq!(get(limited.clone()).await.unwrap_err().cause, Cause::AllowanceSpent);
    }
    assert_eq!(looping.received_requests().await.unwrap().len(), 3);
}
