//! `accounts` and `status`.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::{Value, json};
use tidegate::client::Client;
use tidegate_core::account::Account;
use tidegate_core::admin::PoolStatus;

use crate::args::{Accounts, AddAccount, Global};
use crate::{exit, input, output};

pub fn run(command: Accounts, client: &Client, global: &Global) -> Result<()> {
    match command {
        Accounts::Add(add) => {
            let account = client.add_account(&describe(&add)?)?;
            global.show(&account, &format!("Added account {}. Try it with `tidegate test-call`.", add.id))
        }
        Accounts::List => {
            let accounts = client.pool()?.accounts;
            global.show(&json!({"accounts": accounts}), &output::accounts(&accounts))
        }
        Accounts::Remove { id } => global.show(&client.remove_account(&id)?, &format!("Removed account {id}.")),
        Accounts::Enable { id } => {
            global.show(&client.change_account(&id, &json!({"enabled": true}))?, &format!("Enabled account {id}."))
        }
        Accounts::Disable { id } => {
            global.show(&client.change_account(&id, &json!({"enabled": false}))?, &format!("Disabled account {id}."))
        }
    }
}

pub fn status(client: &Client, global: &Global) -> Result<ExitCode> {
    let pool = client.pool()?;
    let (word, code) = match pool.status {
        PoolStatus::Healthy => ("healthy", 0),
        PoolStatus::Degraded => ("degraded", 0),
        PoolStatus::Unhealthy => ("unhealthy", exit::CANNOT_SERVE),
    };
    let summary = format!(
        "{} is {word}: {} of {} accounts available",
        client.url(),
        pool.counts.accounts_available,
        pool.counts.accounts_total
    );
    global.show(&pool, &format!("{summary}\n\n{}", output::accounts(&pool.accounts)))?;
    Ok(code.into())
}

fn describe(add: &AddAccount) -> Result<Value> {
    let models: BTreeMap<&str, &str> =
        add.models.iter().map(|model| model.split_once('=').unwrap_or((model, model))).collect();
    let account = json!({
        "id": add.id,
        "provider": add.provider,
        "auth": {"type": "api_key", "key": input::secret("API key", add.key_env.as_deref())?},
        "base_url": add.base_url,
        "priority": add.priority,
        "weight": add.weight,
        "quota_group": add.quota_group,
        "workspace_id": add.workspace_id,
        "models": (!models.is_empty()).then_some(models),
    });
    // Checked here too, so that a refused credential never leaves this machine.
    Account::parse(account.clone())?;
    Ok(account)
}
