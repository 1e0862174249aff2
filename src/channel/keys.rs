//! The keys that check viewers' passes.

use std::sync::Arc;

use jsonwebtoken::{Algorithm, DecodingKey};
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

pub type Key = (Algorithm, DecodingKey);

/// A channel's JSON Web Key Set. The last good one serves for as long as its server is away.
#[derive(Default)]
pub struct KeySet {
    pub known: Mutex<Option<FetchedKeys>>,
    pub fetching: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
pub struct FetchedKeys {
    pub url: Url,
    pub keys: Arc<[Key]>,
    pub asked: Instant,
}
