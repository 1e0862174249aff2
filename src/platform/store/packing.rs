//! The form of a stored value: a format byte, then JSON in raw deflate.

use std::cell::RefCell;
use std::io::Read;

use flate2::bufread::DeflateDecoder;
use flate2::{Compress, Compression, FlushCompress, Status};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::StoreError;

const FORMAT: u8 = 1;

/// Room for the largest MPD, escaped as a JSON string.
const MAX_UNPACKED: u64 = 64 << 20;

thread_local! {
    // Making a compressor costs far more than packing a session.
    static COMPRESSOR: RefCell<Compress> = RefCell::new(Compress::new(Compression::fast(), false));
}

/// Packs a value for the store. One that JSON cannot express is logged, and will not unpack.
pub fn pack<T: Serialize>(value: &T) -> Vec<u8> {
    let packed = serde_json::to_vec(value).map_err(std::io::Error::from).and_then(|json| deflate(&json));
    packed.unwrap_or_else(|error| {
        tracing::error!(%error, kind = std::any::type_name::<T>(), "a value cannot be stored");
        vec![FORMAT]
    })
}

fn deflate(json: &[u8]) -> std::io::Result<Vec<u8>> {
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.reset();
        let mut packed = vec![FORMAT];
        loop {
            let rest = &json[compressor.total_in() as usize..];
            packed.reserve(rest.len() / 2 + 256);
            if compressor.compress_vec(rest, &mut packed, FlushCompress::Finish)? == Status::StreamEnd {
                // A copy, since shrinking in place would leave a hole behind every long-lived value.
                return Ok(packed.as_slice().to_vec());
            }
        }
    })
}

/// Reads what [`pack`] wrote.
pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    let damaged = |cause: &dyn std::fmt::Display| StoreError::Damaged(cause.to_string());
    let deflated = match bytes {
        [FORMAT, deflated @ ..] => deflated,
        [] | [0, ..] => return Err(damaged(&"it has no format")),
        [later, ..] => return Err(StoreError::LaterFormat(*later)),
    };
    let mut json = Vec::new();
    let mut inflater = DeflateDecoder::new(deflated).take(MAX_UNPACKED + 1);
    inflater.read_to_end(&mut json).map_err(|error| damaged(&error))?;
    if inflater.limit() == 0 {
        return Err(damaged(&format_args!("it inflates beyond {} MiB", MAX_UNPACKED >> 20)));
    }
    serde_json::from_slice(&json).map_err(|error| damaged(&error))
}
