//! A stream's target: its path below the origin's URL, and the query that goes to the origin.

use url::Url;

use crate::channel::usual_spelling;

pub(super) fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

/// Whether it has a query, or an unusual spelling. A title can have any number of such streams.
pub(super) fn is_variant(target: &str) -> bool {
    target.contains('?')
        || ((target.contains('%') || target.contains("//")) && usual_spelling(target) != target)
}

/// The URL of `target` at the origin whose URL is `base`. The base's own query comes first.
pub(super) fn url_at(base: &Url, target: &str) -> Url {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut url = base.clone();
    url.set_path(&format!("{}/{path}", base.path().trim_end_matches('/')));
    let queries = [base.query().unwrap_or_default(), query];
    let query = queries.into_iter().filter(|query| !query.is_empty()).collect::<Vec<_>>().join("&");
    url.set_query(if query.is_empty() { None } else { Some(&query) });
    url
}
