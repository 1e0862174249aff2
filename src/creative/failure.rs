//! The reason that an ad is skipped for, when its media cannot be fetched.

use crate::format::reason::{Reason, Skip};
use crate::platform::fetch::{Cause, FetchError};

pub fn of_fetch(error: FetchError) -> Skip {
    let reason = match error.cause {
        Cause::Timeout => Reason::MediaTimeout,
        Cause::Refused(_) => Reason::AddressRefused,
        Cause::TooLarge { .. } => Reason::Unplayable,
        Cause::Disk(_) => Reason::StoreUnavailable,
        _ => Reason::MediaUnavailable,
    };
    Skip::new(reason, error)
}
