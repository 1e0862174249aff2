//! The console's files.

use super::reply::Response;

pub(super) fn file(_path: &str) -> Option<Response> {
    None
}
