//! Why a call to the store failed.

/// Why the store did not answer. No variant holds a password.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store's URL is not usable: {0}")]
    Url(String),
    #[error("Redis at {place} refused the credentials: {cause}")]
    Denied { place: String, cause: String },
    /// A write that ends so may still have been applied.
    #[error("Redis at {place} is away: {cause}")]
    Away { place: String, cause: String },
    /// Only this call failed. Others may succeed.
    #[error("Redis at {place} refused a call: {cause}")]
    Refused { place: String, cause: String },
    #[error("the memory store keeps no queues or claims")]
    NotShared,
    #[error("a stored value has format {0}, which only a later release reads")]
    LaterFormat(u8),
    #[error("a stored value is damaged: {0}")]
    Damaged(String),
}

impl StoreError {
    pub(super) fn away(place: impl ToString, cause: impl ToString) -> Self {
        Self::Away { place: place.to_string(), cause: cause.to_string() }
    }

    pub(super) fn refused(place: impl ToString, cause: impl ToString) -> Self {
        Self::Refused { place: place.to_string(), cause: cause.to_string() }
    }

    /// Redis words this differently inside a script and outside one, but always names the setting.
    pub(super) fn is_out_of_memory(&self) -> bool {
        matches!(self, Self::Refused { cause, .. } if cause.contains("maxmemory"))
    }

    /// Refused credentials outrank other errors, since waiting will not mend them.
    pub(super) fn gravest(errors: impl IntoIterator<Item = Self>) -> Option<Self> {
        errors.into_iter().max_by_key(|error| matches!(error, Self::Denied { .. }))
    }
}
