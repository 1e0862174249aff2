//! Just enough reading of the proxy's MPDs, without the proxy's own parser.

pub struct Mpd {
    pub text: String,
    pub periods: Vec<Period>,
}

pub struct Period(pub String);

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}

fn attribute<'a>(text: &'a str, element: &str, name: &str) -> Option<&'a str> {
    between(between(text, &format!("<{element}"), ">")?, &format!(" {name}=\""), "\"")
}

fn seconds(duration: &str) -> f64 {
    let parts = duration.strip_prefix("PT").unwrap().split_inclusive(char::is_alphabetic);
    let part = |part: &str| match part.split_at(part.len() - 1) {
        (number, "H") => number.parse::<f64>().unwrap() * 3600.0,
        (number, "M") => number.parse::<f64>().unwrap() * 60.0,
        (number, _) => number.parse().unwrap(),
    };
    parts.map(part).sum()
}

impl Mpd {
    pub fn read(text: String) -> Self {
        let mut reader = quick_xml::Reader::from_str(&text);
        while reader.read_event().expect("well-formed XML") != quick_xml::events::Event::Eof {}
        let periods = text.split("<Period ").skip(1).map(|rest| Period(format!("<Period {rest}"))).collect();
        Self { text, periods }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        attribute(&self.text, "MPD", name)
    }

    pub fn location(&self) -> Option<String> {
        between(&self.text, "<Location>", "<").map(|url| url.replace("&amp;", "&"))
    }

    /// Each Period's clip and start, as in `show@0 a@10 show@14`.
    pub fn plays(&self) -> String {
        let name = |period: &Period| format!("{}@{}", period.clip(), period.start());
        self.periods.iter().map(name).collect::<Vec<_>>().join(" ")
    }
}

impl Period {
    /// An attribute of the first such element.
    pub fn get(&self, element: &str, name: &str) -> Option<&str> {
        attribute(&self.0, element, name)
    }

    pub fn id(&self) -> &str {
        self.get("Period", "id").unwrap()
    }

    pub fn start(&self) -> f64 {
        seconds(self.get("Period", "start").unwrap())
    }

    /// Named by its asset id, since tracking renames Representations.
    fn clip(&self) -> &str {
        let asset = self.get("AssetIdentifier", "value").and_then(|id| id.strip_prefix("ID-"));
        asset.or_else(|| Some(self.get("Representation", "id")?.split_once('_')?.0)).unwrap_or("filler")
    }

    /// The URL of a segment, counted from 0, or with `None` of the header. Video is set 0.
    pub fn url(&self, set: usize, segment: Option<u32>) -> String {
        let text = self.0.split("<AdaptationSet").nth(set + 1).unwrap();
        let first: u32 = attribute(text, "SegmentTemplate", "startNumber").map_or(1, |n| n.parse().unwrap());
        let file = attribute(text, "SegmentTemplate", segment.map_or("initialization", |_| "media")).unwrap();
        let file = file.replace("$Number$", &(first + segment.unwrap_or(0)).to_string());
        let file = file.replace("$RepresentationID$", attribute(text, "Representation", "id").unwrap());
        let base = between(text, "<BaseURL>", "<").or_else(|| between(&self.0, "<BaseURL>", "<"));
        let base = base.map(|base| url::Url::parse(base).unwrap());
        url::Url::options().base_url(base.as_ref()).parse(&file.replace("&amp;", "&")).unwrap().into()
    }
}
