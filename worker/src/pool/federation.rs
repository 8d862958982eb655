//! The gateway's own signing key, for Anthropic's workload identity federation.

use serde_json::Value;
use tidegate_core::accounts::auth::Auth;
use tidegate_core::accounts::oauth::federation::{Identity, IdentityRequest};
use tidegate_core::base::error::ApiError;
use tidegate_core::telemetry::audit::{Actor, Event};

use super::runtime::Runtime;
use super::state::{IDENTITY, PoolState};
use super::unavailable;
use crate::{js, signing};

impl PoolState {
    /// KV holds only accounts, so a Pool that was rebuilt from it finds the identity in one of them.
    pub(super) fn identity(&self) -> Result<Option<Identity>, ApiError> {
        let in_use = self.coordinator.pool.members.values().find_map(|member| match &member.account.auth {
            Auth::Federation(link) => Some(link.identity.clone()),
            _ => None,
        });
        Ok(self.unseal(IDENTITY)?.or(in_use))
    }

    pub(super) fn with_identity(&self, mut account: Value) -> Result<Value, ApiError> {
        if let Some(identity) = self.identity()? {
            identity.lend_to(&mut account);
        }
        Ok(account)
    }

    fn identity_that_meets(&self, wanted: &IdentityRequest) -> Result<Option<Value>, ApiError> {
        let Some(identity) = self.identity()? else { return Ok(None) };
        Ok(wanted.is_met_by(&identity)?.then(|| identity.public()))
    }
}

impl Runtime {
    /// The public half of the identity, which is made on first use.
    pub(super) async fn federation(&self, request: Value, actor: Actor) -> Result<Value, ApiError> {
        let wanted = IdentityRequest::parse(request)?;
        if let Some(public) = self.with(|state| state.identity_that_meets(&wanted))? {
            return Ok(public);
        }
        let made = signing::new_identity(wanted.issuer.clone()).await;
        let made = made.map_err(|error| unavailable("key generation", &format!("{error:?}")))?;
        self.with(|state| match state.identity_that_meets(&wanted)? {
            // Another request got there while the key was being made.
            Some(public) => Ok(public),
            None => {
                let before = state.identity()?.map(|identity| identity.public()).unwrap_or_default();
                state.seal(IDENTITY, &made)?;
                state.audit(&Event::new(actor, ("federation.key_made", None), (&before, &made.public()), js::now()))?;
                Ok(made.public())
            }
        })
    }
}
