//! Gateway keys: what agents hold. Only their hashes are stored.

use alloc::format;
use alloc::string::String;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::limits::{Balance, Limits};
use crate::accounts::scope;
use crate::base::error::{ApiError, FieldError};
use crate::base::fields::Fields;
use crate::base::secret::Secret;
use crate::base::time::Millis;
use crate::wire::headers::{self, Headers};

const PREFIX: &str = "tg_";
const ENCODED_LENGTH: usize = 43;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyRecord {
    pub id: String,
    pub name: String,
    pub created_at: Millis,
    #[serde(flatten)]
    pub limits: Limits,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct KeyView {
    #[serde(flatten)]
    pub record: KeyRecord,
    #[serde(flatten)]
    pub balance: Balance,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NewKey {
    pub key: Secret,
    #[serde(flatten)]
    pub record: KeyRecord,
}

/// Tells gateway keys apart, cheaply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Caller(pub(crate) u32);

impl Caller {
    pub fn of(id_or_hash: &str) -> Self {
        Self(checksum(id_or_hash))
    }
}

impl KeyRecord {
    fn parse(request: Value, id: String, created_at: Millis) -> Result<Self, FieldError> {
        let mut fields = Fields::of("", request)?;
        let name = fields.required::<String>("name", "1 to 100 characters, with no control characters", |name| {
            !name.trim().is_empty() && name.chars().count() <= 100 && !name.chars().any(char::is_control)
        })?;
        let limits = Limits::parse(&mut fields)?;
        fields.finish().map(|()| Self { id, name, created_at, limits })
    }

    pub fn patched(&self, patch: Value) -> Result<Self, FieldError> {
        let stored = Fields::patched(json!(self.limits), json!({"name": self.name}))?;
        Self::parse(Fields::patched(stored, patch)?, self.id.clone(), self.created_at)
    }
}

impl NewKey {
    pub fn mint(request: Value, key_bytes: [u8; 32], id_bytes: [u8; 8], now: Millis) -> Result<Self, FieldError> {
        let record = KeyRecord::parse(request, format!("key_{:016x}", u64::from_be_bytes(id_bytes)), now)?;
        if record.limits.check_expiry(now).is_err() {
            return Err(FieldError::new("expires_at", "is in the past"));
        }
        Ok(Self { key: Secret::new(format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(key_bytes))), record })
    }
}

/// The token of scrapers and the dashboard. It follows from the admin token, which cannot be had back from it.
pub fn read_only_token(admin_token: &Secret) -> Secret {
    let digest = Sha256::new_with_prefix("tidegate/read-only/").chain_update(admin_token.expose()).finalize();
    Secret::new(format!("tgr_{}", URL_SAFE_NO_PAD.encode(digest)))
}

/// Keys hold 256 random bits, so a fast unsalted hash is enough.
pub fn hash(key: &str) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(key))
}

/// Enough of a hash to turn nearly every wrong key away.
pub fn checksum(hash: &str) -> u32 {
    crc32fast::hash(hash.as_bytes())
}

pub(crate) fn is_key(text: &str) -> bool {
    text.strip_prefix(PREFIX).is_some_and(|rest| rest.len() == ENCODED_LENGTH)
}

/// The hash of the gateway key in a request. Text of another shape is refused without asking the Pool.
pub fn presented_hash(request: &Headers) -> Result<String, ApiError> {
    let header = |name| request.get(name).map(String::as_str);
    let offered = [header(headers::GATEWAY_KEY), header("x-api-key"), headers::bearer(request)];
    let mut offered = offered.iter().flatten();
    match offered.clone().find(|text| is_key(text)) {
        Some(key) => Ok(hash(key)),
        None if offered.any(|text| scope::is_subscription_token(text)) => Err(ApiError::new(
            401,
            "this is a Claude.ai subscription token, which is reserved for Anthropic's own applications; \
             set ANTHROPIC_AUTH_TOKEN to a gateway key from `tidegate keys create`",
        )),
        None => Err(invalid_key()),
    }
}

pub fn invalid_key() -> ApiError {
    ApiError::new(
        401,
        "missing, unknown or revoked gateway key; send one as x-api-key, a Bearer token or x-tidegate-key",
    )
}
