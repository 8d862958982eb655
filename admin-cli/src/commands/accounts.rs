//! `accounts`.

use anyhow::Result;
use serde_json::json;
use tidegate::client::Client;

use super::{add_account, patch};
use crate::args::{Accounts, Global};
use crate::output;

pub fn run(command: Accounts, client: &Client, global: &Global) -> Result<()> {
    match command {
        Accounts::Add(args) => add_account::add(&args, client, global),
        Accounts::Federate(args) => add_account::federate(&args, client, global),
        Accounts::Import(args) => add_account::import(&args, client, global),
        Accounts::Login(args) => add_account::login(&args, client, global),
        Accounts::List => {
            let accounts = client.pool()?.accounts;
            global.show(&json!({"accounts": accounts}), &output::accounts(&accounts))
        }
        Accounts::Set { id, fields, unset } => global.show(
            &client.change_account(&id, &patch(add_account::flags(&fields), &unset))?,
            &format!("Changed account {id}."),
        ),
        Accounts::Remove { id } => global.show(&client.remove_account(&id)?, &format!("Removed account {id}.")),
        Accounts::Enable { id } => {
            global.show(&client.change_account(&id, &json!({"enabled": true}))?, &format!("Enabled account {id}."))
        }
        Accounts::Disable { id } => {
            global.show(&client.change_account(&id, &json!({"enabled": false}))?, &format!("Disabled account {id}."))
        }
    }
}
