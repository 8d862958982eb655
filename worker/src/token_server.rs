//! Calls to OAuth token servers.

use std::time::Duration;

use tidegate_core::oauth::{MAX_REPLY_BYTES, Renewal, TIMEOUT_SECS, TokenError, TokenRequest, Tokens};
use worker::Fetch;
use worker::web_sys::AbortController;

use crate::js::{self, Reader};
use crate::signing;
use crate::upstream::{self, AbortOnDrop};

pub(crate) async fn renew(renewal: Renewal) -> Result<Tokens, TokenError> {
    match renewal {
        Renewal::Send(request) => send(&request).await,
        Renewal::SignFirst(assertion) => {
            let unusable =
                |_| TokenError::Rejected { code: "the private key cannot sign".into(), description: String::new() };
            let signature = signing::signature(&assertion).await.map_err(unusable)?;
            send(&assertion.signed(&signature)).await
        }
    }
}

pub(crate) async fn send(request: &TokenRequest) -> Result<Tokens, TokenError> {
    let sent = js::now();
    let limit = Duration::from_secs(TIMEOUT_SECS);
    let exchange = async {
        let guard = AbortOnDrop(AbortController::new().ok()?);
        let fetch = Fetch::Request(upstream::request(request.call(), None).ok()?);
        let response = fetch.send_with_signal(&guard.0.signal().into()).await.ok()?;
        Some((response.status_code(), Reader::of(&response).ok()?.collect(MAX_REPLY_BYTES, limit).await.ok()?))
    };
    let (status, body) =
        js::within(limit, exchange).await.flatten().ok_or_else(|| TokenError::Transient("no reply".into()))?;
    request.read(status, &body, sent)
}
