//! Accounts, keys and settings in a form that another gateway can take in. It travels sealed.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::access::keys::KeyRecord;
use crate::access::limits::KeyCounters;
use crate::accounts::oauth::federation::Identity;
use crate::accounts::vault::{Vault, VaultError};
use crate::base::error::{ApiError, FieldError};
use crate::base::fields::Fields;
use crate::base::secret::Secret;

const RECORD: &str = "backup";
const FORMAT: u64 = 1;
pub const MAX_BYTES: usize = 8 << 20;

#[derive(Serialize, Deserialize)]
pub struct Backup {
    /// As `Account::parse` and `Config::parse` take them, so that a restore checks all that an upload does.
    pub accounts: Vec<Value>,
    pub config: Value,
    pub keys: Vec<SavedKey>,
    pub identity: Option<Identity>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedKey {
    pub hash: String,
    pub record: KeyRecord,
    pub standing: KeyCounters,
}

/// The vault for the `key` of a request, which the CLI derives from a passphrase.
fn vault(fields: &mut Fields) -> Result<Vault, FieldError> {
    let key: Secret = fields.secret("key")?;
    Vault::new(&key, None).map_err(|_| FieldError::new("key", "must be 32 bytes in base64"))
}

impl Backup {
    pub fn sealed_for(&self, request: Value, nonce: [u8; 12]) -> Result<String, ApiError> {
        let mut fields = Fields::of("", request)?;
        let vault = vault(&mut fields)?;
        fields.finish()?;
        Ok(vault.seal(RECORD, FORMAT, self, nonce)?)
    }

    /// The backup in a request to restore, and whether it may replace what the gateway has.
    pub fn opened(request: Value) -> Result<(Self, bool), FieldError> {
        let mut fields = Fields::of("", request)?;
        let (vault, sealed) = (vault(&mut fields)?, fields.required::<String>("sealed", "text", |_| true)?);
        let replace = fields.optional("replace", "true or false", |_| true)?.unwrap_or(false);
        fields.finish()?;
        match vault.open(RECORD, &sealed) {
            Ok((backup, FORMAT)) => Ok((backup, replace)),
            Err(VaultError::WrongKey(_)) => {
                Err(FieldError::new("key", "does not open the backup: the passphrase is wrong, or the file is damaged"))
            }
            _ => Err(FieldError::new("sealed", "is damaged, or was written by a newer Tidegate")),
        }
    }
}
