//! A small HTTP/1.1 server on loopback, whose answers a test can change, hold back or cut off.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};
use url::Url;

type Handler = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

#[derive(Clone, Debug)]
pub struct Request {
    pub url: Url,
    pub headers: HashMap<String, String>,
    pub at: std::time::Instant,
}

impl Request {
    pub fn parameter(&self, name: &str) -> String {
        self.url.query_pairs().find(|pair| pair.0 == name).map(|pair| pair.1.into()).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }
}

#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
    /// Bytes that are promised and never sent.
    missing: usize,
}

impl<T: Into<Vec<u8>>> From<T> for Reply {
    fn from(body: T) -> Self {
        Self { status: 200, headers: String::new(), body: body.into(), missing: 0 }
    }
}

impl Reply {
    pub fn status(status: u16) -> Self {
        Self { status, .."".into() }
    }

    pub fn redirect(to: &str) -> Self {
        Self::status(302).header("Location", to)
    }

    pub fn gzip(text: &str) -> Self {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        Self::from(encoder.finish().unwrap()).header("Content-Encoding", "gzip")
    }

    /// The part of `file` that the request's Range names.
    pub fn range(file: &[u8], request: &Request) -> Self {
        let Some(range) = request.header("range").strip_prefix("bytes=") else { return file.into() };
        let (first, last) = range.split_once('-').unwrap();
        let (first, last): (usize, usize) = (first.parse().unwrap(), last.parse().unwrap());
        Self { status: 206, ..file[first..=last].into() }
            .header("Content-Range", &format!("bytes {first}-{last}/{}", file.len()))
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.extend([name, ": ", value, "\r\n"]);
        self
    }

    pub fn cut_off(self) -> Self {
        Self { missing: 100, ..self }
    }
}

/// Holds answers back until it is opened.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    pub fn open(&self) {
        *self.0.0.lock() = true;
        self.0.1.notify_all();
    }

    fn pass(&self) {
        self.0.1.wait_while_for(&mut self.0.0.lock(), |open| !*open, 2 * super::PATIENCE);
    }
}

#[derive(Default)]
struct State {
    routes: HashMap<String, Handler>,
    seen: Vec<Request>,
}

pub struct Site {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Site {
    pub fn start() -> Self {
        Self::over("http", |socket| socket)
    }

    /// `wrap` can put TLS on each connection.
    pub fn over<S: Read + Write + Send + 'static>(
        scheme: &str,
        wrap: impl Fn(TcpStream) -> S + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let site =
            Self { url: format!("{scheme}://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = site.state.clone();
        // It listens until the tests end, so that no later server can take its port.
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (socket, state) = (wrap(socket), state.clone());
                thread::spawn(move || answer(socket, &state));
            }
        });
        site
    }

    pub fn host(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub fn handle(&self, path: &str, handler: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        self.state.lock().routes.insert(path.to_owned(), Arc::new(handler));
    }

    pub fn serve(&self, path: &str, reply: impl Into<Reply>) {
        let reply = reply.into();
        self.handle(path, move |_| reply.clone());
    }

    pub fn hold(&self, path: &str, reply: impl Into<Reply>) -> Gate {
        let (gate, reply) = (Gate::default(), reply.into());
        let held = gate.clone();
        self.handle(path, move |_| {
            held.pass();
            reply.clone()
        });
        gate
    }

    /// The requests for paths that start with `prefix`.
    pub fn seen(&self, prefix: &str) -> Vec<Request> {
        self.state
            .lock()
            .seen
            .iter()
            .filter(|request| request.url.path().starts_with(prefix))
            .cloned()
            .collect()
    }
}

fn answer(socket: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let mut socket = BufReader::new(socket);
    let lines = socket.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let Some(target) = head.first().and_then(|line| line.split(' ').nth(1)) else { return Ok(()) };
    let headers = head.iter().filter_map(|line| line.split_once(": "));
    let request = Request {
        url: Url::parse(&format!("http://site{target}")).unwrap(),
        headers: headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect(),
        at: std::time::Instant::now(),
    };
    state.lock().seen.push(request.clone());
    let handler = state.lock().routes.get(request.url.path()).cloned();
    let Reply { status, headers, body, missing } =
        handler.map_or(Reply::status(404), |reply| reply(&request));
    let length = body.len() + missing;
    let head =
        format!("HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n");
    socket.get_mut().write_all(&[head.as_bytes(), &body].concat())?;
    socket.get_mut().flush()
}
