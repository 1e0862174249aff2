//! The parameters in a call's path and query.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use hyper::http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Map;
use url::form_urlencoded;
use utoipa::IntoParams;

use crate::channel::Channel;
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct ChannelPath {
    /// The name of its rules file.
    #[param(value_type = String)]
    pub channel: Arc<Channel>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct BreakPath {
    /// The name of its rules file.
    #[param(value_type = String)]
    pub channel: Arc<Channel>,
    /// A Break's id.
    #[param(rename = "break")]
    pub id: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct SessionPath {
    /// The name of its rules file.
    pub channel: String,
    /// The `session` parameter of the viewer's MPD URL.
    pub session: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct CreativePath {
    /// A SeenCreative's id.
    #[param(rename = "creative")]
    pub id: String,
}

/// The places of the parameters in `/channels/{channel}/breaks/{id}` and its like.
const CHANNEL: usize = 1;
const ID: usize = 3;
const CREATIVE: usize = 2;

/// A segment of the path as it was sent. As on the player port, names and ids are not percent-decoded.
fn segment(request: &Parts, index: usize) -> &str {
    request.uri.path().split('/').skip(1).nth(index).unwrap_or_default()
}

pub fn find_channel(proxy: &Proxy, name: &str) -> Result<Arc<Channel>, Problem> {
    proxy.channel(name).ok_or_else(|| Problem::no_channel(name))
}

impl FromRequestParts<Arc<Proxy>> for ChannelPath {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, proxy: &Arc<Proxy>) -> Result<Self, Problem> {
        Ok(Self { channel: find_channel(proxy, segment(request, CHANNEL))? })
    }
}

impl FromRequestParts<Arc<Proxy>> for BreakPath {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, proxy: &Arc<Proxy>) -> Result<Self, Problem> {
        let channel = find_channel(proxy, segment(request, CHANNEL))?;
        Ok(Self { channel, id: segment(request, ID).to_owned() })
    }
}

impl<S: Sync> FromRequestParts<S> for SessionPath {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(Self { channel: segment(request, CHANNEL).to_owned(), session: segment(request, ID).to_owned() })
    }
}

impl<S: Sync> FromRequestParts<S> for CreativePath {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(Self { id: segment(request, CREATIVE).to_owned() })
    }
}

/// A query whose values are text. Of a parameter that is given twice, the first counts.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        let mut parameters = Map::new();
        for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()) {
            parameters.entry(name).or_insert(value.into());
        }
        T::deserialize(parameters).map(Self).map_err(Problem::bad_request)
    }
}
