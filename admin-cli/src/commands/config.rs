//! `config`.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};
use tidegate::client::{Client, Error};

use crate::args::{Config, Global};
use crate::exit::Failure;
use crate::input;

pub fn run(command: Config, client: &Client, global: &Global) -> Result<()> {
    let config = match command {
        Config::Show => client.config()?,
        Config::Set { name, value } => change(client, &json!({&name: setting(&name, value)}))?,
        Config::Apply { file } => apply(client, &file)?,
    };
    // TOML has no null.
    let mut set = config.as_object().cloned().unwrap_or_default();
    set.retain(|_, value| !value.is_null());
    global.show(&config, toml::to_string(&set)?.trim_end())
}

fn apply(client: &Client, file: &Path) -> Result<Value> {
    let text = input::text_file(file)?;
    let table: toml::Table = text.parse().map_err(|error| Failure::BadInput(format!("{}: {error}", file.display())))?;
    change(client, &serde_json::to_value(table)?).map_err(|error| match error.downcast_ref() {
        Some(Error::Refused { status: 400, message }) => {
            let place = line_of(message.split([':', '.']).next().unwrap_or_default(), &text)
                .map(|line| format!(", line {line}"));
            Failure::BadInput(format!("{}{}: {message}", file.display(), place.unwrap_or_default())).into()
        }
        _ => error,
    })
}

fn line_of(setting: &str, text: &str) -> Option<usize> {
    let table = toml::de::DeTable::parse(text).ok()?;
    let name = table.get_ref().keys().find(|name| name.get_ref() == setting)?;
    Some(text.get(..name.span().start)?.matches('\n').count() + 1)
}

/// A prefix is text even when it looks like a number or a list.
fn setting(name: &str, text: String) -> Value {
    serde_json::from_str(&text)
        .ok()
        .filter(|value: &Value| name != "system_prefix" || value.is_null())
        .unwrap_or(Value::String(text))
}

fn change(client: &Client, patch: &Value) -> Result<Value> {
    let before = client.config()?;
    let after = client.change_config(patch)?;
    if ["system_prefix", "system_prefix_exempt_models"].iter().any(|name| before.get(name) != after.get(name)) {
        eprintln!(
            "warning: the system prefix changed. Live conversations lose their prompt caches, and those with \
             thinking blocks may be refused until they start again."
        );
    }
    Ok(after)
}
