//! `accounts` and `status`.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use tidegate::client::Client;
use tidegate_core::admin::PoolStatus;

use super::enrol;
use crate::args::{Accounts, Global};
use crate::{exit, output};

pub fn run(command: Accounts, client: &Client, global: &Global) -> Result<()> {
    match command {
        Accounts::Add(args) => enrol::add(&args, client, global),
        Accounts::Federate(args) => enrol::federate(&args, client, global),
        Accounts::Import(args) => enrol::import(&args, client, global),
        Accounts::Login(args) => enrol::login(&args, client, global),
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
