//! Puts one viewer's signature in place of another's, in the URLs that an ad's MPD leads to.

use url::Url;

/// A shorter path segment could also be the name of a track or a segment.
const SHORTEST_TOKEN: usize = 8;

/// The differences between two URLs of one MPD.
pub struct Resigning<'a> {
    from: Parts<'a>,
    to: Parts<'a>,
}

struct Parts<'a> {
    /// Up to the path's last slash.
    folder: &'a str,
    query: &'a str,
}

impl<'a> Parts<'a> {
    fn of(url: &'a Url) -> Self {
        let whole_path = &url[..url::Position::AfterPath];
        let folder = whole_path.rfind('/').map_or(whole_path, |slash| &whole_path[..=slash]);
        Self { folder, query: url.query().unwrap_or_default() }
    }
}

impl<'a> Resigning<'a> {
    pub fn new(from: &'a Url, to: &'a Url) -> Self {
        Self { from: Parts::of(from), to: Parts::of(to) }
    }

    pub fn moves_folder(&self) -> bool {
        self.from.folder != self.to.folder
    }

    /// `reference` may be relative, or a template.
    pub fn of_text(&self, reference: &str) -> String {
        let (path, query) = match reference.split_once('?') {
            Some((path, query)) => (path, Some(query)),
            None => (reference, None),
        };
        let path = match path.strip_prefix(self.from.folder) {
            Some(below) => format!("{}{below}", self.to.folder),
            None => path.split('/').map(|segment| self.segment(segment)).collect::<Vec<_>>().join("/"),
        };
        match query {
            Some(query) if query == self.from.query => format!("{path}?{}", self.to.query),
            Some(query) => {
                let parameters: Vec<&str> =
                    query.split('&').map(|parameter| self.parameter(parameter)).collect();
                format!("{path}?{}", parameters.join("&"))
            }
            None => path,
        }
    }

    pub fn of_url(&self, url: &Url) -> Url {
        Url::parse(&self.of_text(url.as_str())).unwrap_or_else(|_| url.clone())
    }

    fn segment<'b>(&'b self, segment: &'b str) -> &'b str {
        let mut pairs = self.from.folder.split('/').zip(self.to.folder.split('/'));
        let pair = pairs.find(|&(old, _)| old == segment && old.len() >= SHORTEST_TOKEN);
        pair.map_or(segment, |(_, new)| new)
    }

    fn parameter<'b>(&'b self, parameter: &'b str) -> &'b str {
        if !self.from.query.split('&').any(|old| old == parameter) {
            return parameter;
        }
        let name = parameter.split('=').next();
        self.to.query.split('&').find(|new| new.split('=').next() == name).unwrap_or(parameter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_came_from_the_first_url_changes() {
        let from = "https://cdn.test/1/aaaaaaaa/ad/index.mpd?v=1&sig=a/a".parse().unwrap();
        let to = "https://cdn.test/2/bbbbbbbb/ad/index.mpd?v=1&sig=b/b".parse().unwrap();
        for (first, second) in [
            ("https://cdn.test/1/aaaaaaaa/ad/1/1.m4s", "https://cdn.test/2/bbbbbbbb/ad/1/1.m4s"),
            ("https://media.test/aaaaaaaa/1/init.mp4", "https://media.test/bbbbbbbb/1/init.mp4"),
            ("$Number$.m4s?track=1&sig=a/a", "$Number$.m4s?track=1&sig=b/b"),
            ("1/$Number$.m4s?sig=own", "1/$Number$.m4s?sig=own"),
        ] {
            assert_eq!(Resigning::new(&from, &to).of_text(first), second);
        }
    }
}
