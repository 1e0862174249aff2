//! Where creatives are kept: a folder or a bucket, which replicas may share.
//!
//! ```text
//! format.json                     {"version": 1}
//! orders.json                     blocks and editions, if there is no Redis
//! creatives/{key}/claim           while a replica works on it
//! creatives/{key}/{encode}/{file} headers and segments
//! creatives/{key}/ready.json      written last, and never overwritten
//! creatives/{key}/used            rewritten while the creative is in use
//! ```

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{Error, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::key::{EncodeId, Key};
use super::provenance::Provenance;
use super::transcode::Loudness;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::platform::fetch::{ObjectStoreConnector, StartError};

const FORMAT_VERSION: u32 = 1;
/// A claim that has not been renewed for this long is that of a dead replica.
pub const CLAIM_LIFETIME: Duration = Duration::from_secs(12);
/// For a job's download, transcode and upload together.
pub const JOB_TIME_LIMIT: Duration = Duration::from_secs(600);
pub const CREATIVES: &str = "creatives";
const ORDERS: &str = "orders.json";
pub const READY: &str = "ready.json";
pub const SCRATCH_PREFIX: &str = "dashsplice-job-";

#[derive(Debug, thiserror::Error)]
pub enum DataStoreError {
    #[error("the data store must be a folder or s3://bucket/prefix")]
    Location,
    #[error("{}: {source}", path.display())]
    File { path: PathBuf, source: std::io::Error },
    #[error(transparent)]
    Client(#[from] StartError),
    #[error("the data store failed: {0}")]
    Access(Error),
    #[error(
        "the bucket refuses the proxy, which needs s3:GetObject, s3:PutObject, s3:DeleteObject and s3:ListBucket: {0}"
    )]
    Denied(Error),
    #[error("the data store did not answer in time")]
    Timeout,
    #[error(
        "the data store has format version {0}, and this release reads up to {FORMAT_VERSION}: upgrade, or use another"
    )]
    Newer(u32),
    #[error("{path} in the data store is damaged: {source}")]
    Damaged { path: String, source: serde_json::Error },
    #[error("the data store's {max_bytes} bytes leave no room beside the creatives in use")]
    Full { max_bytes: u64 },
}

impl From<Error> for DataStoreError {
    fn from(error: Error) -> Self {
        match error {
            // Without s3:ListBucket, S3 answers so for every key that is missing.
            Error::PermissionDenied { .. } => Self::Denied(error),
            _ => Self::Access(error),
        }
    }
}

impl From<&DataStoreError> for Skip {
    fn from(error: &DataStoreError) -> Self {
        Self::new(Reason::StoreUnavailable, error)
    }
}

impl From<DataStoreError> for Skip {
    fn from(error: DataStoreError) -> Self {
        Self::from(&error)
    }
}

#[derive(Serialize, Deserialize)]
struct Format {
    version: u32,
}

/// `ready.json`: the proof that an encode is whole.
#[derive(Debug, Serialize, Deserialize)]
pub struct Published {
    #[serde(rename = "take")]
    pub encode: EncodeId,
    pub source: String,
    pub bytes: u64,
    pub mpd: String,
    #[serde(default)]
    pub provenance: Provenance,
    /// `None` for silence, and in what the first two releases made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loudness: Option<Loudness>,
}

pub struct DataStore {
    pub(super) objects: Arc<dyn ObjectStore>,
    /// `None` for a bucket.
    pub(super) folder: Option<PathBuf>,
    format_checked: OnceCell<()>,
}

impl DataStore {
    /// A bucket's endpoint, region and credentials come from the `AWS_*` variables.
    pub fn at(location: &str) -> Result<Self, DataStoreError> {
        match location.split_once("://") {
            Some(("s3", rest)) => Self::in_bucket(AmazonS3Builder::from_env(), rest),
            Some(_) => Err(DataStoreError::Location),
            None => {
                std::fs::create_dir_all(location).map_err(file_error(location))?;
                let folder = std::fs::canonicalize(location).map_err(file_error(location))?;
                let objects =
                    LocalFileSystem::new_with_prefix(&folder)?.with_automatic_cleanup(true).with_fsync(true);
                Ok(Self { objects: Arc::new(objects), folder: Some(folder), format_checked: OnceCell::new() })
            }
        }
    }

    pub fn in_bucket(builder: AmazonS3Builder, bucket_and_prefix: &str) -> Result<Self, DataStoreError> {
        let (bucket, prefix) = bucket_and_prefix.split_once('/').unwrap_or((bucket_and_prefix, ""));
        let prefix =
            Path::parse(prefix).ok().filter(|_| !bucket.is_empty()).ok_or(DataStoreError::Location)?;
        let retry =
            RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(10), ..Default::default() };
        let s3 = builder
            .with_bucket_name(bucket)
            .with_retry(retry)
            .with_http_connector(ObjectStoreConnector::new()?)
            .build()?;
        Ok(Self {
            objects: Arc::new(PrefixStore::new(s3, prefix)),
            folder: None,
            format_checked: OnceCell::new(),
        })
    }

    /// Marks a new store with this release's format, and refuses one that a later release marked.
    pub async fn check_format(&self) -> Result<(), DataStoreError> {
        let check = async || {
            let path = Path::from("format.json");
            let mut format = self.read_json::<Format>(&path).await?;
            if format.is_none() && !self.create_json(&path, &Format { version: FORMAT_VERSION }).await? {
                format = self.read_json(&path).await?;
            }
            match format {
                Some(Format { version }) if version > FORMAT_VERSION => Err(DataStoreError::Newer(version)),
                _ => Ok(()),
            }
        };
        self.format_checked.get_or_try_init(check).await.copied()
    }

    /// Every key with anything stored, ready or not.
    pub async fn keys(&self) -> Result<Vec<Key>, DataStoreError> {
        let listing = self.objects.list_with_delimiter(Some(&CREATIVES.into())).await?;
        Ok(listing.common_prefixes.iter().filter_map(|folder| Key::parse(folder.filename()?)).collect())
    }

    pub async fn published(&self, key: Key) -> Result<Option<Published>, DataStoreError> {
        self.check_format().await?;
        self.read_json(&path(key, READY)).await
    }

    pub async fn file(
        &self,
        key: Key,
        encode: EncodeId,
        name: &str,
    ) -> Result<Option<Bytes>, DataStoreError> {
        self.read(&path(key, &format!("{encode}/{name}"))).await
    }

    pub async fn orders<T: DeserializeOwned + Default>(&self) -> Result<T, DataStoreError> {
        Ok(self.read_json(&ORDERS.into()).await?.unwrap_or_default())
    }

    pub async fn write_orders(&self, orders: &impl Serialize) -> Result<(), DataStoreError> {
        let damaged = |source| DataStoreError::Damaged { path: ORDERS.into(), source };
        self.write(&ORDERS.into(), serde_json::to_vec(orders).map_err(damaged)?).await
    }

    pub async fn mark_used(&self, key: Key) -> Result<(), DataStoreError> {
        self.write(&path(key, "used"), Vec::new()).await
    }

    /// Whether this replica is to do the work. Two that take over the same expired claim may both
    /// be told so, which wastes a transcode and harms nothing.
    pub async fn claim(&self, key: Key, now: Timestamp) -> Result<bool, DataStoreError> {
        let claim = path(key, "claim");
        if self.create(&claim, Vec::new()).await? {
            return Ok(true);
        }
        match found(self.objects.head(&claim).await)? {
            Some(held) if age(&held, now) < CLAIM_LIFETIME => return Ok(false),
            Some(_) => self.release(key).await?,
            None => {}
        }
        self.create(&claim, Vec::new()).await
    }

    pub async fn renew(&self, key: Key) -> Result<(), DataStoreError> {
        self.write(&path(key, "claim"), Vec::new()).await
    }

    pub async fn release(&self, key: Key) -> Result<(), DataStoreError> {
        self.delete(&path(key, "claim")).await
    }

    /// Uploads the files, then `ready.json`. If another encode got there first, this one is swept up later.
    pub async fn publish(
        &self,
        key: Key,
        entry: &Published,
        files: Vec<PathBuf>,
    ) -> Result<(), DataStoreError> {
        let upload = |file: PathBuf| async move {
            let bytes = tokio::fs::read(&file).await.map_err(file_error(&file))?;
            let name = file.file_name().unwrap_or_default().display();
            self.write(&path(key, &format!("{}/{name}", entry.encode)), bytes).await
        };
        stream::iter(files).map(upload).buffer_unordered(4).try_collect::<()>().await?;
        self.create_json(&path(key, READY), entry).await.map(drop)
    }

    /// A job's working folder, which goes when it is dropped.
    pub fn scratch(&self) -> Result<TempDir, DataStoreError> {
        let parent = self.scratch_parent();
        std::fs::create_dir_all(&parent)
            .and_then(|()| TempDir::with_prefix_in(SCRATCH_PREFIX, &parent))
            .map_err(file_error(&parent))
    }

    pub(super) fn scratch_parent(&self) -> PathBuf {
        self.folder.as_ref().map_or_else(std::env::temp_dir, |folder| folder.join("scratch"))
    }

    pub(super) async fn delete(&self, path: &Path) -> Result<(), DataStoreError> {
        found(self.objects.delete(path).await).map(drop)
    }

    async fn read(&self, path: &Path) -> Result<Option<Bytes>, DataStoreError> {
        found(async { self.objects.get(path).await?.bytes().await }.await)
    }

    async fn read_json<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>, DataStoreError> {
        let parsed = self.read(path).await?.map(|bytes| serde_json::from_slice(&bytes)).transpose();
        parsed.map_err(|source| DataStoreError::Damaged { path: path.to_string(), source })
    }

    async fn write(&self, path: &Path, bytes: Vec<u8>) -> Result<(), DataStoreError> {
        self.objects.put(path, bytes.into()).await?;
        Ok(())
    }

    /// Whether the object is new.
    async fn create(&self, path: &Path, bytes: Vec<u8>) -> Result<bool, DataStoreError> {
        match self.objects.put_opts(path, bytes.into(), PutMode::Create.into()).await {
            Ok(_) => Ok(true),
            Err(Error::AlreadyExists { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    async fn create_json(&self, path: &Path, value: &impl Serialize) -> Result<bool, DataStoreError> {
        let damaged = |source| DataStoreError::Damaged { path: path.to_string(), source };
        self.create(path, serde_json::to_vec(value).map_err(damaged)?).await
    }
}

pub fn path(key: Key, below: &str) -> Path {
    Path::from(format!("{CREATIVES}/{key}/{below}"))
}

/// The time since an object was written.
pub fn age(object: &ObjectMeta, now: Timestamp) -> Duration {
    let written = Timestamp::from_millisecond(object.last_modified.timestamp_millis()).unwrap_or(now);
    Time::between(written, now).to_std()
}

fn found<T>(result: Result<T, Error>) -> Result<Option<T>, DataStoreError> {
    match result {
        Err(Error::NotFound { .. }) => Ok(None),
        result => Ok(Some(result?)),
    }
}

fn file_error(path: impl Into<PathBuf>) -> impl FnOnce(std::io::Error) -> DataStoreError {
    |source| DataStoreError::File { path: path.into(), source }
}
