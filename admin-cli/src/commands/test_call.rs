//! `test-call`: one streamed message, by the way that agents take.

use std::io::{self, BufRead, BufReader, Write};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use tidegate::client::Client;
use tidegate_core::base::secret::Secret;
use tidegate_core::wire::headers::ACCOUNT;
use tidegate_core::wire::usage::Usage;

use crate::args::{Global, TestCall};
use crate::{input, output};

pub fn run(call: &TestCall, client: &Client, global: &Global) -> Result<()> {
    if let Some(name) = &call.key_env {
        return stream(call, client, &input::secret("gateway key", Some(name))?, global);
    }
    let temporary = client.create_key("test-call")?;
    let called = stream(call, client, &temporary.key, global);
    let id = &temporary.record.id;
    client.revoke_key(id).with_context(|| format!("the temporary key was left; run `tidegate keys revoke {id}`"))?;
    called
}

fn stream(call: &TestCall, client: &Client, key: &Secret, global: &Global) -> Result<()> {
    let started = Instant::now();
    let body = json!({"model": call.model, "max_tokens": 256, "stream": true, "messages": [{"role": "user", "content": call.prompt}]});
    let response = client.message(key, &body)?;
    let header =
        |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().to_owned();
    let (account, request_id) = (header(ACCOUNT), header("request-id"));

    let (mut text, mut usage) = (String::new(), Usage::default());
    for line in BufReader::new(response).lines() {
        let line = line?;
        let Some(data) = line.strip_prefix("data:") else { continue };
        usage.update(data.as_bytes());
        let event: Value = serde_json::from_str(data)?;
        let text_at = |pointer| event.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        match text_at("/type") {
            "content_block_delta" => {
                let delta = text_at("/delta/text");
                text.push_str(delta);
                if !global.json {
                    write!(io::stdout(), "{}", output::printable(delta))?;
                    io::stdout().flush()?;
                }
            }
            "error" => bail!("the stream from account {account} failed: {}", text_at("/error/message")),
            "message_stop" => {
                let ms = started.elapsed().as_millis();
                return global.show(
                    &json!({"account": account, "request_id": request_id, "text": text, "usage": usage, "duration_ms": ms}),
                    &format!("\n\nServed by account {account} in {ms} ms (request {request_id})."),
                );
            }
            _ => {}
        }
    }
    bail!("the stream from account {account} ended early")
}
