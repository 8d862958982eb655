//! `webhooks`.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use tidegate::client::Client;
use tidegate_core::telemetry::alerts::{Format, WebhookView};

use crate::args::Global;
use crate::args::telemetry::Webhooks;
use crate::exit::Failure;
use crate::output::json_text;
use crate::{input, output};

const NONE: &str = "No webhooks yet. Add one with `tidegate webhooks add ID`.";

pub fn run(command: Webhooks, client: &Client, global: &Global) -> Result<ExitCode> {
    match command {
        Webhooks::Add { id, url_env, format, events } => {
            let url = input::secret("webhook's URL", url_env.as_deref())?;
            let new = client.add_webhook(&json!({"id": id, "url": url, "format": format, "events": events}))?;
            let secret = match new.view.format {
                Format::Standard => format!("\nIts signing secret, shown only this once: {}", new.secret.expose()),
                _ => String::new(),
            };
            global.show(&new, &format!("Added webhook {id}. Try it with `tidegate webhooks test {id}`.{secret}"))?;
        }
        Webhooks::List => {
            let webhooks = client.webhooks()?;
            let table = output::table(
                ["ID", "TO", "FORMAT", "EVENTS", "WAITING", "DROPPED", "LAST CALL"],
                webhooks.iter().map(row),
            );
            global.show(&json!({"webhooks": webhooks}), if webhooks.is_empty() { NONE } else { &table })?;
        }
        Webhooks::Test { id } => return test(id, client, global),
        Webhooks::Remove { id } => global.show(&client.remove_webhook(&id)?, &format!("Removed webhook {id}."))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn row(WebhookView { id, origin, format, events, pending, status, .. }: &WebhookView) -> [String; 7] {
    let events =
        events.as_ref().map(|events| events.iter().map(|event| json_text(&json!(event))).collect::<Vec<_>>().join(" "));
    let gone = if status.is_gone { "; off until a test succeeds" } else { "" };
    let last = status
        .last_result
        .as_ref()
        .map(|last| format!("{} at {} UTC{gone}", last.describe(), output::clock(last.time)));
    [
        id.clone(),
        origin.clone(),
        json_text(&json!(format)),
        events.unwrap_or_else(|| "all".into()),
        pending.to_string(),
        status.dropped.to_string(),
        last.unwrap_or_default(),
    ]
}

fn test(id: Option<String>, client: &Client, global: &Global) -> Result<ExitCode> {
    let ids = match id {
        Some(id) => vec![id],
        None => client.webhooks()?.into_iter().map(|webhook| webhook.id).collect(),
    };
    if ids.is_empty() {
        return Err(Failure::NotFound(NONE.into()).into());
    }
    let (mut results, mut lines, mut code) = (Vec::new(), Vec::new(), ExitCode::SUCCESS);
    for id in ids {
        let result = client.test_webhook(&id)?;
        if !result.delivered {
            code = ExitCode::FAILURE;
        }
        lines.push(format!(
            "{id}: {} ({})",
            if result.delivered { "delivered" } else { "not delivered" },
            result.describe()
        ));
        results.push(json!({"id": id, "delivered": result.delivered, "status": result.status}));
    }
    global.show(&json!({"results": results}), &lines.join("\n")).map(|()| code)
}
