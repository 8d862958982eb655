//! `keys`.

use anyhow::Result;
use serde_json::json;
use tidegate::client::Client;
use tidegate::system::now;
use tidegate_core::access::keys::NewKey;

use super::{agents_url, set_up};
use crate::args::Global;
use crate::args::access::{Keys, SetUp};
use crate::{input, output};

/// `admin` is not called for `delegate`, which needs no admin token.
pub fn run(command: Keys, admin: impl Fn() -> Result<Client>, global: &Global) -> Result<()> {
    match command {
        Keys::Create { name, set_up, limits } => {
            let client = admin()?;
            let new = client.create_limited_key(&limits.with(json!({"name": name}), &[]))?;
            show_new("Gateway", &new, (&client, set_up), global)
        }
        Keys::List => {
            let keys = admin()?.keys()?;
            global.show(&json!({"keys": keys}), &output::keys(&keys, output::NO_KEYS, now()))
        }
        Keys::Set { id, name, limits, unset } => {
            let changed = admin()?.change_key(&id, &limits.with(json!({"name": name}), &unset))?;
            global.show(&changed, &format!("Changed key {id}."))
        }
        Keys::Rotate { id, grace, revoke_tasks, set_up } => {
            let (client, secs) = (admin()?, grace.unwrap_or_default().as_secs());
            let new = client.rotate_key(&id, &json!({"grace_secs": secs, "revoke_tasks": revoke_tasks}))?;
            match secs {
                0 => eprintln!("The old secret no longer works."),
                _ => eprintln!("The old secret works for another {}.", output::duration(secs)),
            }
            if new.record.limits.can_delegate && !revoke_tasks {
                eprintln!("Its task keys still work. If the old secret has leaked, rotate with --revoke-tasks.");
            }
            show_new("Gateway", &new, (&client, set_up), global)
        }
        Keys::Delegate { name, ttl, key_env, set_up, limits } => {
            let usual =
                ["ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN"].into_iter().find(|name| input::variable(name).is_some());
            let parent = input::secret("parent key", key_env.as_deref().or(usual))?;
            let client = Client::new(&agents_url(global)?, parent)?.with_debug(global.debug);
            let task = limits.with(json!({"name": name, "ttl_secs": ttl.as_secs()}), &[]);
            show_new("Task", &client.delegate(&task)?, (&client, set_up), global)
        }
        Keys::Tasks { parent } => {
            let listing = admin()?.tasks(parent.as_deref())?;
            if listing.truncated {
                eprintln!("warning: only the task keys that last longest are shown");
            }
            global.show(&listing, &output::keys(&listing.tasks, "No task key is in force.", now()))
        }
        Keys::Revoke { id } => global.show(&admin()?.revoke_key(&id)?, &format!("Revoked key {id}.")),
    }
}

fn show_new(kind: &str, new: &NewKey, (gateway, set_up): (&Client, SetUp), global: &Global) -> Result<()> {
    let lines = set_up::lines(set_up.client, gateway.url(), new);
    global.show(new, &format!("# {kind} key {}, shown only this once. On the agent's machine:\n{lines}", new.record.id))
}
