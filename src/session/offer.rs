//! Which source a break's ads come from: a push, else the ad server's answer.

use std::sync::Arc;

use super::decision::AdResponse;
use crate::channel::Push;
use crate::channel::rules::Action;
use crate::format::reason::Reason;

/// What there is for a break, beside the rules' own ads.
#[derive(Clone)]
pub(super) enum Offered {
    Push(Arc<Push>),
    Response(Arc<AdResponse>),
    /// There should have been a response.
    Missing(Reason),
    Nothing,
}

/// All that is known of a break's sources as it is decided.
#[derive(Default)]
pub(super) struct Sources {
    pub own_push: Option<Arc<Push>>,
    /// The narrowest of the pushes for an audience that the session is in.
    pub shared_push: Option<Arc<Push>>,
    pub action: Action,
    pub has_ad_server: bool,
    pub response: Option<Arc<AdResponse>>,
    /// The break began while the store was away.
    pub is_unshared: bool,
    /// The store could not be read, or did not answer the claim to the ad call.
    pub has_store_failed: bool,
    /// Its title has more breaks than are asked about.
    pub is_past_cap: bool,
}

impl Sources {
    pub fn choose(self) -> Offered {
        // A push for a crowd gives no ads to a viewer whom a rule spares.
        if let Some(push) = self.own_push.or(self.shared_push.filter(|_| self.action == Action::Fill)) {
            return Offered::Push(push);
        }
        match self.response {
            _ if !self.has_ad_server => Offered::Nothing,
            // Replicas agree on such a break by using only what all of them know.
            _ if self.is_unshared => Offered::Missing(Reason::StoreUnavailable),
            Some(response) => Offered::Response(response),
            None if self.has_store_failed => Offered::Missing(Reason::StoreUnavailable),
            None if self.is_past_cap => Offered::Missing(Reason::RateLimited),
            None => Offered::Missing(Reason::DecisionLate),
        }
    }
}

impl Offered {
    /// Whether it is a push that `earlier` was not. An answer that came meanwhile is too late to count.
    pub fn overrules(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Push(push), Self::Push(earlier)) => push != earlier,
            (Self::Push(_), _) => true,
            _ => false,
        }
    }
}
