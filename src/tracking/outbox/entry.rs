//! A beacon as an entry of a stream: plain JSON, since it lives for seconds and deflating it costs more than
//! sending it.

use serde::{Deserialize, Serialize};

/// Other releases read this, so a new field needs a default.
#[derive(Serialize, Deserialize)]
pub struct Entry<B> {
    pub beacon: B,
    pub claim: Option<EntryClaim>,
}

/// An entry is sent only if its mark is the one in its field.
///
/// A Cluster cannot write to a stream and to a session in one step. So the entry comes first, and whoever holds
/// it makes the claim. A replica that dies between the two leaves the claim to the one that takes over.
#[derive(Serialize, Deserialize)]
pub struct EntryClaim {
    pub key: String,
    pub field: String,
    pub mark: String,
    pub began_field: String,
}
