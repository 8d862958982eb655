//! `backup` and `restore`. The gateway seals and opens; the passphrase never leaves this machine.

use std::io::{self, IsTerminal};

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidegate::client::{Client, Error};
use tidegate::system;
use tidegate_core::base::secret::Secret;

use crate::args::{BackupFile, Global};
use crate::exit::Failure;
use crate::input;

const FORMAT: u32 = 1;
/// With r = 8 and p = 1, scrypt takes 128 MiB at this cost. Format 1 fixes all three.
const SCRYPT_LOG_N: u8 = 17;
const SHORTEST_PASSPHRASE: usize = 12;

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    salt: String,
    sealed: String,
}

pub fn back_up(BackupFile { file, passphrase_env }: &BackupFile, client: &Client, global: &Global) -> Result<()> {
    if file.exists() {
        return Err(Failure::Exists(format!("{} already exists; choose another name", file.display())).into());
    }
    let passphrase = input::secret("passphrase", passphrase_env.as_deref())?;
    if passphrase.expose().chars().count() < SHORTEST_PASSPHRASE {
        return Err(
            Failure::BadInput(format!("the passphrase must have at least {SHORTEST_PASSPHRASE} characters")).into()
        );
    }
    if passphrase_env.is_none()
        && io::stdin().is_terminal()
        && !passphrase.matches(&input::secret("passphrase again", None)?)
    {
        return Err(Failure::BadInput("the two passphrases differ".into()).into());
    }
    let mut salt = [0; 16];
    getrandom::fill(&mut salt).map_err(io::Error::other)?;
    let salt = STANDARD.encode(salt);
    let backup = client.back_up_in_full(&key(&passphrase, &salt)?)?;
    system::private_json(file, &File { format: FORMAT, salt, sealed: backup.base.sealed })
        .and_then(|whole| Ok(whole.persist_noclobber(file)?))
        .with_context(|| file.display().to_string())?;
    if backup.task_keys_truncated {
        eprintln!("warning: of the task keys, only the {} that last longest are in the backup", backup.task_keys);
    }
    let counts = json!({
        "file": file, "accounts": backup.base.accounts, "keys": backup.base.keys, "groups": backup.groups,
        "trust_rules": backup.trust_rules, "task_keys": backup.task_keys,
    });
    global.show(&counts, &format!("Wrote {} to {}.", contents(&counts), file.display()))
}

fn contents(counts: &Value) -> String {
    let count = |name: &str| counts.get(name).and_then(Value::as_u64).unwrap_or(0);
    let others = ["groups", "trust_rules", "task_keys"].into_iter().filter(|name| count(name) > 0);
    let others: String = others.map(|name| format!(", {} {}", count(name), name.replace('_', " "))).collect();
    format!("the settings{others}, {} accounts and {} keys", count("accounts"), count("keys"))
}

pub fn restore(
    BackupFile { file, passphrase_env }: &BackupFile,
    replace: bool,
    client: &Client,
    global: &Global,
) -> Result<()> {
    let saved = serde_json::from_str::<File>(&input::text_file(file)?).ok().filter(|saved| saved.format == FORMAT);
    let saved = saved
        .ok_or_else(|| Failure::BadInput(format!("{} is not a backup, or is from a newer tidegate", file.display())))?;
    let key = key(&input::secret("passphrase", passphrase_env.as_deref())?, &saved.salt)?;
    let restored = match client.restore(&key, &saved.sealed, replace) {
        Err(Error::Refused { status: 409, message }) => {
            Err(Failure::Exists(format!("{message}; nothing was changed at {}. Pass --replace", client.url())))?
        }
        restored => restored?,
    };
    global.show(&restored, &format!("Restored {} to {}.", contents(&restored), client.url()))
}

fn key(passphrase: &Secret, salt: &str) -> Result<Secret> {
    let mut key = [0; 32];
    scrypt::scrypt(
        passphrase.expose().as_bytes(),
        salt.as_bytes(),
        &scrypt::Params::new(SCRYPT_LOG_N, 8, 1, key.len())?,
        &mut key,
    )?;
    Ok(Secret::new(STANDARD.encode(key)))
}
