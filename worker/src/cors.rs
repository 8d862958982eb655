//! Admits web pages to agents' routes. Only a request with an `origin` comes here.

use futures_util::future::join;
use tidegate_core::base::error::ApiError;
use tidegate_core::wire::headers::Headers;
use tidegate_core::wire::reply::Reply;
use worker::Env;
use worker::web_sys::Response;

use crate::throttle;

pub(crate) async fn preflight(request: &Headers, env: &Env) -> Result<Reply, ApiError> {
    throttle::cors_origins(env).await?.answer_preflight(request)
}

/// Lets the page read what `serving` gives, if its origin is allowed. A page is refused while that cannot be known.
pub(crate) async fn shared(
    request: &Headers,
    env: &Env,
    serving: impl Future<Output = worker::Result<Response>>,
) -> worker::Result<Response> {
    let (origins, response) = join(throttle::cors_origins(env), serving).await;
    let response = response?;
    for (name, value) in origins.ok().and_then(|origins| origins.reply_headers(request)).unwrap_or_default() {
        response.headers().set(&name, &value)?;
    }
    Ok(response)
}
