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
    let backup = client.back_up(&key(&passphrase, &salt)?)?;
    system::private_json(file, &File { format: FORMAT, salt, sealed: backup.sealed })
        .and_then(|whole| Ok(whole.persist_noclobber(file)?))
        .with_context(|| file.display().to_string())?;
    let (accounts, keys) = (backup.accounts, backup.keys);
    global.show(
        &json!({"file": file, "accounts": accounts, "keys": keys}),
        &format!("Wrote the settings, {accounts} accounts and {keys} keys to {}.", file.display()),
    )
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
    let count = |name| restored.get(name).and_then(Value::as_u64).unwrap_or(0);
    let (accounts, keys, url) = (count("accounts"), count("keys"), client.url());
    global.show(&restored, &format!("Restored the settings, {accounts} accounts and {keys} keys to {url}."))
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
