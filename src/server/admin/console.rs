//! The console's files. They hold no data, so they need no token.

use hyper::StatusCode;
use hyper::header::{self, HeaderValue};

use crate::server::reply::{self, Response};

/// The page shows text from players and ad servers. Trusted Types make it an error to treat any as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; media-src blob:; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

pub(super) fn file(path: &str) -> Option<Response> {
    let (content_type, body) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("console/index.html")),
        "/console/style.css" => ("text/css; charset=utf-8", include_str!("console/style.css")),
        "/console/icon.svg" => ("image/svg+xml", include_str!("console/icon.svg")),
        "/console/actions.js" => (JAVASCRIPT, include_str!("console/actions.js")),
        "/console/api.js" => (JAVASCRIPT, include_str!("console/api.js")),
        "/console/breaks.js" => (JAVASCRIPT, include_str!("console/breaks.js")),
        "/console/channels.js" => (JAVASCRIPT, include_str!("console/channels.js")),
        "/console/creatives.js" => (JAVASCRIPT, include_str!("console/creatives.js")),
        "/console/dialog.js" => (JAVASCRIPT, include_str!("console/dialog.js")),
        "/console/dom.js" => (JAVASCRIPT, include_str!("console/dom.js")),
        "/console/format.js" => (JAVASCRIPT, include_str!("console/format.js")),
        "/console/main.js" => (JAVASCRIPT, include_str!("console/main.js")),
        "/console/preview.js" => (JAVASCRIPT, include_str!("console/preview.js")),
        "/console/session.js" => (JAVASCRIPT, include_str!("console/session.js")),
        "/console/timeline.js" => (JAVASCRIPT, include_str!("console/timeline.js")),
        _ => return None,
    };
    let mut response = reply::whole(StatusCode::OK, content_type, body);
    response.headers_mut().extend([
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    Some(response)
}
