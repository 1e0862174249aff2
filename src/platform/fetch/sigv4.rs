//! AWS Signature Version 4, for origins in S3 and MediaPackage v2.

use std::sync::{Arc, Once, OnceLock};

use hyper::header::{HeaderMap, HeaderValue};
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential, AwsCredentialProvider};
use object_store::client::{HttpRequest, HttpRequestBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::{Position, Url};

use super::aws::ObjectStoreConnector;
use super::error::Cause;

/// All but the unreserved characters of RFC 3986 2.3, and the slash.
const RESERVED_IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');
const NO_KEYS: Cause = Cause::Refused("the request cannot be signed: there are no usable AWS credentials");
const UNSIGNABLE: Cause = Cause::Refused("the request cannot be signed: its URL is too long or malformed");

/// The region and service that a signature is good for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AwsScope {
    region: String,
    service: String,
}

impl AwsScope {
    /// Reads `region/service`.
    pub fn parse(text: &str) -> Option<Self> {
        let (region, service) = text.split_once('/')?;
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-')
        };
        (is_name(region) && is_name(service)).then(|| Self { region: region.into(), service: service.into() })
    }

    /// That of a regional endpoint of S3 or MediaPackage v2.
    pub fn of_host(host: &str) -> Option<Self> {
        let host = host.strip_suffix(".amazonaws.com").or_else(|| host.strip_suffix(".amazonaws.com.cn"))?;
        let labels: Vec<&str> = host.split('.').filter(|label| *label != "dualstack").collect();
        let (service, region) = match labels[..] {
            [.., "mediapackagev2", region] => ("mediapackagev2", region),
            [.., "s3" | "s3-fips" | "s3-accesspoint", region] => ("s3", region),
            // The older spelling, `s3-eu-west-1`.
            [.., last] => ("s3", last.strip_prefix("s3-")?),
            [] => return None,
        };
        // This leaves out `s3-accelerate`, `s3-external-1` and `s3-website-eu-west-1`.
        let parts: Vec<&str> = region.split('-').collect();
        let is_region = parts.len() >= 3 && parts[0].len() == 2;
        is_region.then(|| Self { region: region.into(), service: service.into() })
    }
}

/// Clones share their keys, which are not looked for until a request needs them.
#[derive(Clone, Debug, Default)]
pub(super) struct Signer(Arc<OnceLock<Result<AwsCredentialProvider, String>>>);

impl Signer {
    pub async fn sign(&self, scope: &AwsScope, url: &mut Url, headers: &mut HeaderMap) -> Result<(), Cause> {
        let keys = match self.0.get_or_init(credential_chain) {
            Ok(chain) => chain.get_credential().await.map_err(|error| error.to_string()),
            Err(error) => Err(error.clone()),
        };
        let keys = keys.map_err(|error| {
            // The detail can name a role or an account, so it is for the log alone.
            static WARNING: Once = Once::new();
            WARNING.call_once(|| tracing::warn!(%error, "AWS credentials could not be had"));
            NO_KEYS
        })?;
        sign(&keys, scope, url, headers)
    }
}

/// The environment's keys, else a web identity, the container's role or the instance's.
fn credential_chain() -> Result<AwsCredentialProvider, String> {
    let connector = ObjectStoreConnector::new().map_err(|error| error.to_string())?;
    // object_store hands out its chain only with a bucket, which is never asked for anything.
    let builder = AmazonS3Builder::from_env().with_bucket_name("none").with_s3_express(false);
    let bucket = builder.with_http_connector(connector).build().map_err(|error| error.to_string())?;
    Ok(bucket.credentials().clone())
}

fn sign(keys: &AwsCredential, scope: &AwsScope, url: &mut Url, headers: &mut HeaderMap) -> Result<(), Cause> {
    // The signer panics on what a header cannot hold.
    if keys.token.iter().chain([&keys.key_id]).any(|text| HeaderValue::from_str(text).is_err()) {
        return Err(NO_KEYS);
    }
    if scope.service == "s3" {
        // S3 checks the signature against its own spelling of the key, and the signer takes the URL's.
        let key: Vec<u8> = percent_decode_str(url.path()).collect();
        url.set_path(&percent_encode(&key, RESERVED_IN_PATH).to_string());
    }
    // The signer reads a plus as a space. Spelt so, no server can read it otherwise.
    let query = url.query().map(|query| query.replace('+', "%20"));
    url.set_query(query.as_deref());

    let mut request = HttpRequest::new(HttpRequestBody::empty());
    let target = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
    *request.uri_mut() = target.parse().map_err(|_| UNSIGNABLE)?;
    // AWS wants its own headers signed. Any other may be rewritten on the way.
    for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-")) {
        request.headers_mut().append(name, value.clone());
    }
    let authorizer = AwsAuthorizer::new(keys, &scope.service, &scope.region);
    authorizer.try_authorize(&mut request, None).map_err(|_| UNSIGNABLE)?;
    for value in request.headers_mut().values_mut() {
        value.set_sensitive(true);
    }
    headers.extend(request.into_parts().0.headers);
    Ok(())
}

#[cfg(test)]
mod tests {
    use ring::hmac;

    use super::*;
    use crate::format::digest;

    /// The keys of AWS's worked examples.
    const KEY_ID: &str = "AKIAIOSFODNN7EXAMPLE";
    const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
    const NO_BODY: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

    /// What AWS works out from a canonical request. The signer reads the clock itself, so it is
    /// held to this, and this to AWS's example.
    fn signature(canonical_request: &str, time: &str, scope: &str) -> String {
        let scope = format!("{}/{scope}/aws4_request", &time[..8]);
        let text =
            format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", digest::hex(canonical_request.as_bytes(), 64));
        let mut key = format!("AWS4{SECRET}").into_bytes();
        for part in scope.split('/').chain([text.as_str()]) {
            key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec();
        }
        key.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn the_oracle_agrees_with_the_get_object_example_of_s3() {
        let request = format!(
            "GET\n/test.txt\n\nhost:examplebucket.s3.amazonaws.com\nrange:bytes=0-9\n\
             x-amz-content-sha256:{NO_BODY}\nx-amz-date:20130524T000000Z\n\n\
             host;range;x-amz-content-sha256;x-amz-date\n{NO_BODY}"
        );
        assert_eq!(
            signature(&request, "20130524T000000Z", "us-east-1/s3"),
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
        );
    }

    #[test]
    fn a_request_is_signed_as_its_service_spells_it() {
        let keys =
            AwsCredential { key_id: KEY_ID.into(), secret_key: SECRET.into(), token: Some("t".into()) };
        // S3 encodes a path once, and other services twice.
        for (scope, sent, canonical) in [
            ("eu-west-1/s3", "/a%20b/%28c%3Dd%29~.mpd", "/a%20b/%28c%3Dd%29~.mpd"),
            ("us-west-2/mediapackagev2", "/a%20b/(c=d)~.mpd", "/a%2520b/%28c%3Dd%29~.mpd"),
        ] {
            let mut url: Url = "https://origin.test:8443/a b/(c=d)~.mpd?z=1:2+3&a#part".parse().unwrap();
            let mut headers = HeaderMap::new();
            headers.insert("x-amz-request-payer", HeaderValue::from_static("requester"));
            headers.insert("range", HeaderValue::from_static("bytes=0-9"));
            sign(&keys, &AwsScope::parse(scope).unwrap(), &mut url, &mut headers).unwrap();
            assert_eq!((url.path(), url.query()), (sent, Some("z=1:2%203&a")));

            let time = headers["x-amz-date"].to_str().unwrap();
            let names = "host;x-amz-content-sha256;x-amz-date;x-amz-request-payer;x-amz-security-token";
            let request = format!(
                "GET\n{canonical}\na=&z=1%3A2%203\nhost:origin.test:8443\nx-amz-content-sha256:{NO_BODY}\n\
                 x-amz-date:{time}\nx-amz-request-payer:requester\nx-amz-security-token:t\n\n{names}\n{NO_BODY}"
            );
            let expected = format!(
                "AWS4-HMAC-SHA256 Credential={KEY_ID}/{}/{scope}/aws4_request, SignedHeaders={names}, Signature={}",
                &time[..8],
                signature(&request, time, scope)
            );
            assert_eq!(headers["authorization"], expected);
            assert_eq!(headers["range"], "bytes=0-9");
        }
    }

    #[test]
    fn keys_that_no_header_can_hold_are_an_error() {
        let keys = AwsCredential { key_id: format!("{KEY_ID}\n"), secret_key: SECRET.into(), token: None };
        let (scope, mut url) = (AwsScope::parse("r/s3").unwrap(), "https://origin.test/".parse().unwrap());
        assert_eq!(sign(&keys, &scope, &mut url, &mut HeaderMap::new()), Err(NO_KEYS));
    }

    #[test]
    fn a_host_names_its_region_and_service() {
        for (host, expected) in [
            ("films.s3.eu-west-1.amazonaws.com", "eu-west-1/s3"),
            ("s3.us-gov-west-1.amazonaws.com", "us-gov-west-1/s3"),
            ("a.b.s3.dualstack.us-east-2.amazonaws.com", "us-east-2/s3"),
            ("films.s3-us-west-2.amazonaws.com", "us-west-2/s3"),
            ("films.s3.cn-north-1.amazonaws.com.cn", "cn-north-1/s3"),
            ("abcde.egress.vwxyz.mediapackagev2.us-west-2.amazonaws.com", "us-west-2/mediapackagev2"),
            ("films.s3.amazonaws.com", ""),
            ("films.s3-website-us-east-1.amazonaws.com", ""),
            ("abcde.mediapackage.us-west-2.amazonaws.com", ""),
            ("s3.eu-west-1.amazonaws.com.example.org", ""),
        ] {
            assert_eq!(AwsScope::of_host(host), AwsScope::parse(expected), "{host}");
        }
    }
}
