//! Calls to OAuth token servers.

use std::time::Duration;

use js_sys::{Array, JSON, Promise, Uint8Array};
use tidegate_core::headers;
use tidegate_core::oauth::{Assertion, MAX_REPLY_BYTES, Renewal, TIMEOUT_SECS, TokenError, TokenRequest, Tokens};
use tidegate_core::provider::UpstreamCall;
use wasm_bindgen::prelude::*;
use worker::Fetch;
use worker::wasm_bindgen_futures::JsFuture;
use worker::web_sys::AbortController;

use crate::js::{self, Reader};
use crate::upstream::{self, AbortOnDrop};

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(catch, js_namespace = ["crypto", "subtle"], js_name = importKey)]
    fn import_key(
        format: &str,
        key: &Uint8Array,
        algorithm: &JsValue,
        extractable: bool,
        usages: &Array,
    ) -> Result<Promise, JsValue>;

    #[wasm_bindgen(catch, js_namespace = ["crypto", "subtle"])]
    fn sign(algorithm: &JsValue, key: &JsValue, data: &Uint8Array) -> Result<Promise, JsValue>;
}

pub(crate) async fn renew(renewal: Renewal) -> Result<Tokens, TokenError> {
    match renewal {
        Renewal::Send(request) => send(&request).await,
        Renewal::SignFirst(assertion) => {
            let unusable =
                |_| TokenError::Rejected { code: "the private key cannot sign".into(), description: String::new() };
            send(&assertion.signed(&rs256(&assertion).await.map_err(unusable)?)).await
        }
    }
}

pub(crate) async fn send(request: &TokenRequest) -> Result<Tokens, TokenError> {
    let sent = js::now();
    let limit = Duration::from_secs(TIMEOUT_SECS);
    let headers = [
        ("accept", "application/json"),
        ("content-type", "application/x-www-form-urlencoded"),
        ("user-agent", headers::USER_AGENT),
    ];
    let call = UpstreamCall {
        url: request.url.clone(),
        headers: headers.map(|(name, value)| (name.into(), value.into())).into(),
        body: Some(request.form.expose().as_bytes().into()),
    };
    let exchange = async {
        let guard = AbortOnDrop(AbortController::new().ok()?);
        let response =
            Fetch::Request(upstream::request(call).ok()?).send_with_signal(&guard.0.signal().into()).await.ok()?;
        Some((response.status_code(), Reader::of(&response).ok()?.collect(MAX_REPLY_BYTES, limit).await.ok()?))
    };
    let (status, body) =
        js::within(limit, exchange).await.flatten().ok_or_else(|| TokenError::Transient("no reply".into()))?;
    Tokens::read(status, &body, sent)
}

async fn rs256(assertion: &Assertion) -> Result<Vec<u8>, JsValue> {
    let algorithm = JSON::parse(r#"{"name":"RSASSA-PKCS1-v1_5","hash":"SHA-256"}"#)?;
    let importing =
        import_key("pkcs8", &assertion.pkcs8.as_slice().into(), &algorithm, false, &Array::of1(&"sign".into()))?;
    let key = JsFuture::from(importing).await?;
    let signature = JsFuture::from(sign(&algorithm, &key, &assertion.signing_input.as_bytes().into())?).await?;
    Ok(Uint8Array::new(&signature).to_vec())
}
