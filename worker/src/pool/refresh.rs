//! Refreshes an account's access token, once for all that need it.

use std::rc::Rc;

use tidegate_core::base::error::ApiError;

use super::runtime::{Runtime, SingleFlight};
use crate::{js, log, token_server};

impl Runtime {
    /// Joins the account's refresh, starting it if need be.
    pub(super) async fn refresh(self: &Rc<Self>, id: String) {
        self.run(SingleFlight::Refresh(id.clone()), async move |runtime| {
            let stored = runtime.renew(&id).await.inspect_err(|error| log::failure("storing a refreshed token", error));
            runtime.after_change();
            runtime.spawn(async |runtime| {
                let _already_logged = runtime.mirror().await;
            });
            stored.is_ok()
        })
        .await;
    }

    async fn renew(&self, id: &str) -> Result<(), ApiError> {
        let account =
            self.with(|state| Ok(state.coordinator.pool.members.get(id).map(|member| member.account.clone())))?;
        let jti = js::random()?;
        let Some((renewal, auth)) = account.and_then(|account| Some((account.renewal(jti, js::now())?, account.auth)))
        else {
            return Ok(());
        };
        let result = token_server::renew(renewal).await;
        log::refresh(id, result.as_ref().err());
        self.with(|state| state.refreshed(id, &auth, result))
    }
}
