//! Calls to OAuth token servers.

use std::time::Duration;

use tidegate_core::accounts::oauth::{MAX_REPLY_BYTES, TIMEOUT_SECS, TokenError, TokenRequest, Tokens};
use tidegate_core::accounts::renewal::Renewal;

use crate::js::{self, Fetch, ReadError};
use crate::{signing, upstream};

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
        let fetch = Fetch::new(None, Duration::ZERO, false);
        let (status, _) = upstream::send(&fetch, &request.call(), None, limit).await?;
        Ok((status, fetch.collect(MAX_REPLY_BYTES, limit).await?))
    };
    let (status, body) = exchange.await.map_err(|_: ReadError| TokenError::Transient("no reply".into()))?;
    request.read(status, &body, sent)
}
