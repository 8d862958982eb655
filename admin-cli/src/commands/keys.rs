//! `keys`.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use serde_json::json;
use tidegate::client::Client;

use crate::args::{Global, Keys};
use crate::output;

pub fn run(command: Keys, client: &Client, global: &Global) -> Result<()> {
    match command {
        Keys::Create { name } => {
            let new = client.create_key(&name)?;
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
            let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
            let rows = keys.iter().map(|key| {
                [key.id.clone(), key.name.clone(), output::duration(now.saturating_sub(key.created_at.0 / 1000))]
            });
            let text = match keys.is_empty() {
                true => "No keys yet. Make one with `tidegate keys create NAME`.".into(),
                false => output::table(["ID", "NAME", "AGE"], rows),
            };
            global.show(&json!({"keys": keys}), &text)
        }
        Keys::Revoke { id } => global.show(&client.revoke_key(&id)?, &format!("Revoked key {id}.")),
    }
}
