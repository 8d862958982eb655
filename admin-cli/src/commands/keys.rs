//! `keys`.

use anyhow::Result;
use serde_json::{Value, json};
use tidegate::client::Client;
use tidegate::system::now;

use super::patch;
use crate::args::{Global, KeyLimits, Keys};
use crate::output;

pub fn run(command: Keys, client: &Client, global: &Global) -> Result<()> {
    match command {
        Keys::Create { name, limits } => {
            let new = client.create_limited_key(&fields(Some(name), &limits, &[]))?;
            let lines = format!(
                "# Gateway key {}, shown only this once. On the agent's machine:\n\
                 export ANTHROPIC_BASE_URL={}\nexport ANTHROPIC_API_KEY={}",
                new.record.id,
                client.url(),
                new.key.expose()
            );
            global.show(&new, &lines)
        }
        Keys::List => {
            let keys = client.keys()?;
            global.show(&json!({"keys": keys}), &output::keys(&keys, now()))
        }
        Keys::Set { id, name, limits, unset } => {
            global.show(&client.change_key(&id, &fields(name, &limits, &unset))?, &format!("Changed key {id}."))
        }
        Keys::Revoke { id } => global.show(&client.revoke_key(&id)?, &format!("Revoked key {id}.")),
    }
}

fn fields(name: Option<String>, limits: &KeyLimits, unset: &[String]) -> Value {
    let expiry = limits.expires_in.map(|life| json!(now().plus_secs(life.as_secs())));
    let given = json!({
        "name": name, "rpm": limits.rpm, "max_concurrent": limits.max_concurrent, "models": limits.models,
        "budget_usd": limits.budget_usd, "budget_period": limits.budget_period,
        "expires_at": expiry.unwrap_or_else(|| json!(limits.expires_at)),
    });
    patch(given, unset)
}
