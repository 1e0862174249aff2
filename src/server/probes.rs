//! Liveness and readiness, which both ports answer: a cloud load balancer checks the port that it sends traffic to.

use std::sync::atomic::Ordering;

use hyper::StatusCode;

use super::proxy::Proxy;
use super::reply::{self, Problem, Response};

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) fn liveness() -> Result<Response, Problem> {
    Ok(reply::whole(StatusCode::OK, TEXT, "ok\n"))
}

/// Neither the store, an origin nor a cap counts: taking every replica out would help no viewer.
pub(super) fn readiness(proxy: &Proxy) -> Result<Response, Problem> {
    if !proxy.ready.load(Ordering::Relaxed) {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the replica is stopping"));
    }
    Ok(reply::whole(StatusCode::OK, TEXT, "ready\n"))
}
