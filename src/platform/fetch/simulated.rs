//! Servers with no sockets, under the client's real redirects, limits and deadlines.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::{HeaderMap, Response};
use url::Url;

use super::error::Cause;

pub trait Servers: std::fmt::Debug + Send + Sync {
    fn answer(
        self: Arc<Self>,
        url: Url,
        headers: HeaderMap,
    ) -> BoxFuture<'static, Result<Response<Bytes>, Cause>>;
}
