//! `dashsplice stitch`.

mod hls;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use jiff::Timestamp;
use url::Url;

use super::input::{Document, Reader};
use crate::format::time::{Time, parse_date_time};
use crate::platform::clock;
use crate::render::Shape;
use crate::splice::breaks::BreakId;
use crate::splice::{Creative, CreativeSource};
use crate::{Ad, Content, Error, Mode, Stitcher};

#[derive(clap::Args)]
pub struct Args {
    /// The content: a path or a URL
    mpd: String,
    /// An ad for each break. Repeat it for a pod
    #[arg(long, value_name = "MPD")]
    ad: Vec<String>,
    /// Loops through what the ads leave of a replaced break
    #[arg(long, value_name = "MPD")]
    slate: Option<String>,
    /// A break beside those of the cues, on the MPD timeline. It can be repeated
    #[arg(long, value_name = "SECONDS", value_parser = Time::parse_seconds, num_args = 1, value_delimiter = ',')]
    at: Vec<Time>,
    /// The length of each --at break, to replace or remove it
    #[arg(long, value_name = "SECONDS", value_parser = Time::parse_seconds, requires = "at")]
    duration: Option<Time>,
    /// What is done at a break: auto, replace, insert, remove or split
    #[arg(long, default_value = "auto", value_parser = parse_mode)]
    mode: Mode,
    /// Where the local MPD is served from. Local ads keep their places relative to it
    #[arg(long, value_name = "URL")]
    base_url: Option<Url>,
    /// The time at which a live MPD is seen [default: its publishTime]
    #[arg(long, value_name = "RFC3339", value_parser = parse_date_time)]
    now: Option<Timestamp>,
    /// Also fetch remote Periods, and CMAF headers and indexes, to link Periods and find SegmentBase keyframes
    #[arg(long)]
    media: bool,
    /// Leave the content uncut, and write each break as an Alternative MPD event
    #[arg(long)]
    guided: bool,
    /// Write the pod that the guided MPD names as pods/ID.mpd, in place of that MPD
    #[arg(long, value_name = "ID", requires = "guided", allow_negative_numbers = true)]
    pod: Option<i64>,
    /// Write SVTA 2053 signalling into each ad Period
    #[arg(long)]
    svta: bool,
    /// Give every Period the content's Adaptation Sets and Representation ids, as video.js needs
    #[arg(long, conflicts_with = "guided")]
    uniform: bool,
    /// Write HLS playlists into this folder, in place of an MPD. With --media, the segments that it cuts too
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["guided", "svta", "uniform"])]
    hls: Option<PathBuf>,
}

fn parse_mode(text: &str) -> Result<Mode, String> {
    serde_json::from_value(text.into()).map_err(|_| "expected auto, replace, insert, remove or split".into())
}

pub async fn run(args: Args) -> Result<(), Error> {
    let reader = Reader::default();
    let mut content = reader.document(&args.mpd).await?;
    let local_url = content.url.clone();
    if let Some(base) = args.base_url.as_ref().filter(|_| content.local) {
        content.url = served_at(&local_url, base);
    }
    if args.media {
        content = reader.with_remote_periods(content).await;
    }
    let ad = async |name: &String| {
        let mut document = reader.document(name).await?;
        if let Some(relative) = local_url.make_relative(&document.url).filter(|_| document.local) {
            document.url = content.url.join(&relative).unwrap_or(document.url);
        }
        read_ad(&reader, &document, args.media).await.map(|ad| (document, ad))
    };

    let mut stitcher = Stitcher::of_one_mpd(args.mode);
    stitcher.svta = args.svta;
    stitcher.is_hls = args.hls.is_some();
    let mut ads = Vec::new();
    for name in &args.ad {
        ads.push(ad(name).await?);
    }
    stitcher.set_ads(ads.iter().map(|(_, ad)| ad.clone()));
    stitcher.set_uniform(args.uniform);
    if args.guided {
        stitcher.shape = Shape::Guided;
    }
    if let Some(name) = &args.slate {
        let (document, slate) = ad(name).await?;
        stitcher.set_slate(Some(slate.clone()));
        ads.push((document, slate));
    }
    args.at.iter().for_each(|at| stitcher.add_break(at.to_std(), args.duration.map(Time::to_std)));

    let mut mpd = content.mpd()?;
    if args.media {
        reader.media_facts(&content, &mpd).await.apply(&mut mpd);
    } else if args.mode != Mode::Split && mpd.representations().any(|track| track.index().is_some()) {
        eprintln!("warning: the keyframes of SegmentBase content are in its index, which --media reads");
    }
    let now = args.now.or(mpd.publish_time).unwrap_or_else(clock::now);
    let now = SystemTime::try_from(now).map_err(Error::new)?;
    let mut warnings = stitcher.refresh(Content(mpd), now).map_err(|error| content.refuse(error))?;
    if let Some(folder) = &args.hls {
        print_warnings(&warnings);
        let originals =
            hls::Originals { reader: args.media.then_some(&reader), content: &content, ads: &ads };
        return hls::write(&stitcher, &originals, folder).await.map(|warnings| print_warnings(&warnings));
    }
    let text = match args.pod {
        Some(id) => stitcher
            .pod_mpd(BreakId(id), &mut warnings)
            .ok_or_else(|| content.refuse(format_args!("its guided MPD names no pods/{id}.mpd")))?,
        None if args.guided => {
            let folder = content.url.join("pods/").map_err(|error| content.refuse(error))?;
            stitcher.guided_mpd(folder.into()).unwrap_or_default()
        }
        None => stitcher.mpd().unwrap_or_default(),
    };
    print_warnings(&warnings);
    super::print(text)
}

fn print_warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
}

/// `base` names the MPD itself, or the folder that it is in.
fn served_at(file: &Url, base: &Url) -> Url {
    let last = |url: &Url| url.path().rsplit('/').next().unwrap_or_default().to_owned();
    let mut url = base.clone();
    if !last(base).contains('.') {
        url.set_path(&format!("{}/{}", base.path().trim_end_matches('/'), last(file)));
    }
    url
}

async fn read_ad(reader: &Reader, document: &Document, media: bool) -> Result<Ad, Error> {
    let mut source = CreativeSource::new(document.url.clone(), &document.bytes);
    if media {
        source.media_facts =
            reader.media_facts(document, &source.parse().map_err(|skip| document.refuse(skip.detail))?).await;
    }
    Creative::new(source).map(|creative| Ad(Arc::new(creative))).map_err(|skip| document.refuse(skip.detail))
}
