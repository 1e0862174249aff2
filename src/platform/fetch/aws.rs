//! The client as object_store uses it: for the data store's bucket, and for AWS's credential services.

use std::time::Duration;

use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

use super::connector::Route;
use super::error::Cause;
use super::names::Names;
use super::pool::Pool;
use super::reach::Reach;
use super::tls::{self, StartError};

/// For a request and all of its answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// It has no guard and uses no forward proxy, since the operator names all that it reaches.
#[derive(Clone, Debug)]
pub struct ObjectStoreConnector(Pool);

impl ObjectStoreConnector {
    pub fn new() -> Result<Self, StartError> {
        Ok(Self(Pool::new(Route::Direct(Reach::Named), Names::system(), tls::anonymous()?)))
    }

    /// The objects are segments and small documents, so each is read whole.
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Cause> {
        let cut_off = |error: &(dyn std::error::Error + 'static)| Cause::of(error, false);
        let (head, body) = request.into_parts();
        let body = body.collect().await.map_err(|error| cut_off(&error))?.to_bytes();
        let (head, body) = self.0.send(head.method, head.uri, head.headers, body).await?.into_parts();
        let body = body.collect().await.map_err(|error| cut_off(&error))?.to_bytes();
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

impl HttpConnector for ObjectStoreConnector {
    fn connect(&self, _: &ClientOptions) -> Result<HttpClient, object_store::Error> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for ObjectStoreConnector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let result = tokio::time::timeout(TIMEOUT, self.exchange(request)).await;
        result.unwrap_or(Err(Cause::Timeout)).map_err(|cause| {
            // The kind tells object_store whether it may try again.
            let kind = match cause {
                Cause::Unreachable(_) => HttpErrorKind::Connect,
                Cause::Timeout => HttpErrorKind::Timeout,
                _ => HttpErrorKind::Request,
            };
            HttpError::new(kind, cause)
        })
    }
}
