//! What surrounds the proxy: a live origin, an ad server and a tracker, each able to fail.
//!
//! The origin moves when a test steps it, not with the clock, so a slow machine changes nothing.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

/// All times are whole seconds on the stream's timeline.
pub const SEGMENT: u64 = 2;
pub const AD: u64 = 4;
/// Two ads fill a break.
pub const BREAK: u64 = 2 * AD;
pub const FIRST_EDGE: u64 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    /// Answers 500.
    Error,
    /// Closes the connection without a word.
    Hangup,
    /// Answers only once the fault is lifted.
    Hang,
    /// Closes the connection in the middle of the body.
    CutOff,
}

#[derive(Default)]
pub struct State {
    pub on_air: Timestamp,
    /// Where the last segment ends.
    pub edge: u64,
    /// How much of the stream the MPD lists.
    pub window: u64,
    /// The start of each break that the MPD signals.
    pub cues: Vec<u64>,
    pub origin: Fault,
    pub ad_server: Fault,
    pub ad_host: Fault,
    pub tracker: Fault,
    /// When set, the ad server offers this file and no DASH.
    pub mp4: Option<Vec<u8>>,
    /// Ends each beacon's URL.
    pub macros: &'static str,
    /// The target of each request, as it arrives.
    pub asked: Vec<String>,
    /// The target of each request that was answered in full.
    pub answered: Vec<String>,
    ads_given: HashMap<String, u32>,
    /// Each list of cues that was served, since a change must raise `publishTime`.
    revisions: Vec<Vec<u64>>,
}

#[derive(Clone)]
pub struct World {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl World {
    pub async fn start() -> Self {
        let listener = TcpListener::bind(("127.0.0.1", super::free_port())).await.unwrap();
        #[allow(clippy::disallowed_methods, reason = "the proxy's clock is out of reach")]
        let on_air = Timestamp::from_second(Timestamp::now().as_second() - FIRST_EDGE as i64).unwrap();
        let state =
            Arc::new(Mutex::new(State { on_air, edge: FIRST_EDGE, window: 3600, ..State::default() }));
        let world = Self { url: format!("http://{}", listener.local_addr().unwrap()), state };
        tokio::spawn(world.clone().serve(listener));
        world
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// How many requests have had a target that starts so.
    pub fn asked(&self, target: &str) -> usize {
        self.state().asked.iter().filter(|asked| asked.starts_with(target)).count()
    }

    pub fn instant(&self, seconds: u64) -> Timestamp {
        self.state().on_air + Duration::from_secs(seconds)
    }

    pub fn ad_url(&self, name: &str) -> String {
        format!("{}/ad/{name}/index.mpd", self.url)
    }

    async fn serve(self, listener: TcpListener) -> Infallible {
        loop {
            let (socket, _) = listener.accept().await.unwrap();
            tokio::spawn(self.clone().answer(socket));
        }
    }

    /// Speaks HTTP by hand, since a library would refuse to send half a body.
    async fn answer(self, mut socket: TcpStream) -> Option<()> {
        let mut head = BufReader::new(&mut socket).lines();
        let target = head.next_line().await.ok()??.split(' ').nth(1)?.to_owned();
        while !head.next_line().await.ok()??.is_empty() {}
        self.state().asked.push(target.clone());

        while self.fault(&target) == Fault::Hang {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let fault = self.fault(&target);
        let (status, body) = match (fault, self.body(&target)) {
            (Fault::Hangup, _) => return None,
            (Fault::Error, _) => (500, Vec::new()),
            (_, None) => (404, Vec::new()),
            (_, Some(body)) => (200, body),
        };
        let head =
            format!("HTTP/1.1 {status} \r\nContent-Length: {}\r\nConnection: close\r\n\r\n", body.len());
        let sent = if fault == Fault::CutOff { body.len() / 2 } else { body.len() };
        socket.write_all(&[head.as_bytes(), &body[..sent]].concat()).await.ok()?;
        self.state().answered.extend((fault == Fault::None).then_some(target));
        Some(())
    }

    fn fault(&self, target: &str) -> Fault {
        let state = self.state();
        match target.split(['/', '?']).nth(1) {
            Some("live") => state.origin,
            Some("vast") => state.ad_server,
            Some("ad") => state.ad_host,
            Some("beacon") => state.tracker,
            _ => Fault::None,
        }
    }

    fn body(&self, target: &str) -> Option<Vec<u8>> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Some(match path.split('/').collect::<Vec<_>>()[1..] {
            ["live", "index.mpd"] => self.live().into(),
            ["ad", name, "index.mpd"] => ad(name).into(),
            ["vast"] => self.vast(query).into(),
            ["beacon"] => Vec::new(),
            ["ad.mp4"] => self.state().mp4.clone()?,
            _ => return None,
        })
    }

    fn live(&self) -> String {
        let State { on_air, edge, window, ref cues, ref mut revisions, .. } = *self.state();
        revisions.push(cues.clone());
        revisions.dedup();
        let cue = |start: &u64| {
            format!(
                r#"<Event id="{start}" presentationTime="{start}" duration="{BREAK}">
                     <SpliceInfoSection xmlns="http://www.scte.org/schemas/35/2016">
                       <SpliceInsert spliceEventId="{start}" outOfNetworkIndicator="true"/>
                     </SpliceInfoSection>
                   </Event>"#
            )
        };
        // The short update period keeps the proxy's cache short.
        format!(
            r#"<MPD {ROOT} type="dynamic" availabilityStartTime="{on_air}" publishTime="{}"
                    minimumUpdatePeriod="PT0.4S" timeShiftBufferDepth="PT{window}S">
                 <Period id="show" start="PT0S">
                   <EventStream schemeIdUri="urn:scte:scte35:2013:xml" timescale="1">{}</EventStream>{}
                 </Period>
               </MPD>"#,
            on_air + Duration::from_millis(1000 * edge + revisions.len() as u64),
            cues.iter().map(cue).collect::<String>(),
            tracks("show", edge.saturating_sub(window), edge),
        )
    }

    /// A session's ads are `{session}-1`, `{session}-2` and so on, so no answer can pass for another.
    fn vast(&self, query: &str) -> String {
        let session = query.rsplit('=').next().unwrap();
        let ad = |sequence: u8| {
            let number =
                *self.state().ads_given.entry(session.into()).and_modify(|count| *count += 1).or_insert(1);
            let name = format!("{session}-{number}");
            let macros = self.state().macros;
            let beacon =
                |event| format!("<![CDATA[{}/beacon?{query}&ad={sequence}&{event}{macros}]]>", self.url);
            let file = match self.state().mp4 {
                Some(_) => format!(r#"delivery="progressive" type="video/mp4">{}/ad.mp4"#, self.url),
                None => format!(r#"delivery="streaming" type="application/dash+xml">{}"#, self.ad_url(&name)),
            };
            format!(
                r#"<Ad id="{name}" sequence="{sequence}"><InLine>
                     <AdSystem>test</AdSystem><AdTitle>{name}</AdTitle><Impression>{}</Impression>
                     <Creatives><Creative><Linear>
                       <Duration>00:00:{AD:02}</Duration>
                       <TrackingEvents><Tracking event="complete">{}</Tracking></TrackingEvents>
                       <MediaFiles><MediaFile width="160" height="90" {file}</MediaFile></MediaFiles>
                     </Linear></Creative></Creatives>
                   </InLine></Ad>"#,
                beacon("impression"),
                beacon("complete"),
            )
        };
        format!(r#"<VAST version="4.2">{}{}</VAST>"#, ad(1), ad(2))
    }
}

const ROOT: &str = r#"xmlns="urn:mpeg:dash:schema:mpd:2011" minBufferTime="PT2S"
                      profiles="urn:mpeg:dash:profile:isoff-live:2011""#;

fn ad(name: &str) -> String {
    let tracks = tracks(name, 0, AD);
    format!(
        r#"<MPD {ROOT} type="static" mediaPresentationDuration="PT{AD}S"><Period>{tracks}</Period></MPD>"#
    )
}

/// A descriptor in each Representation tells which clip a Period plays.
fn tracks(clip: &str, from: u64, to: u64) -> String {
    let track = |id: u8, kind: &str, timescale: u64, particulars: &str| {
        format!(
            r#"<AdaptationSet id="{id}" contentType="{kind}" mimeType="{kind}/mp4" startWithSAP="1">
                 <SegmentTemplate timescale="{timescale}" startNumber="{}"
                                  initialization="{kind}.mp4" media="{kind}-$Number$.m4s">
                   <SegmentTimeline><S t="{}" d="{}" r="{}"/></SegmentTimeline>
                 </SegmentTemplate>
                 <Representation id="{kind}" bandwidth="100000" {particulars}>
                   <SupplementalProperty schemeIdUri="urn:example:clip" value="{clip}"/>
                 </Representation>
               </AdaptationSet>"#,
            from / SEGMENT,
            from * timescale,
            SEGMENT * timescale,
            (to - from) / SEGMENT - 1,
        )
    };
    track(1, "video", 90_000, r#"codecs="avc1.4d401e" width="160" height="90" frameRate="25""#)
        + &track(2, "audio", 48_000, r#"codecs="mp4a.40.2" audioSamplingRate="48000""#)
}
