//! Seals records with AES-256-GCM under the master key.

use alloc::format;
use alloc::string::{String, ToString};

use aes_gcm::aead::{Aead, KeyInit, Payload};
use aes_gcm::{Aes256Gcm, Nonce};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::base::error::ApiError;
use crate::base::secret::Secret;

const FORMAT: u32 = 1;
pub const MASTER_KEY: &str = "TIDEGATE_MASTER_KEY";
pub const PREVIOUS_MASTER_KEY: &str = "TIDEGATE_PREVIOUS_MASTER_KEY";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum VaultError {
    #[error("{0} must be set to 32 bytes in base64")]
    BadKey(&'static str),
    #[error(
        "TIDEGATE_MASTER_KEY does not open the stored record {0}; restore the master key that sealed it. Nothing was changed"
    )]
    WrongKey(String),
    #[error("the stored record {0} is damaged, or was written by a newer Tidegate. Nothing was changed")]
    Unreadable(String),
    #[error("the record {0} could not be sealed")]
    Unsealable(String),
}

impl From<VaultError> for ApiError {
    fn from(error: VaultError) -> Self {
        Self::new(500, error.to_string())
    }
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    format: u32,
    version: u64,
    nonce: String,
    data: String,
}

pub struct Vault {
    current: Aes256Gcm,
    /// During a rotation. It opens, and never seals.
    previous: Option<Aes256Gcm>,
    /// Tells master keys apart without revealing them.
    pub fingerprint: String,
}

impl Vault {
    pub fn new(master_key: &Secret, previous: Option<&Secret>) -> Result<Self, VaultError> {
        let bytes = |key: &Secret| STANDARD.decode(key.expose()).ok().map(Zeroizing::new);
        let cipher = |key: &Secret, name| {
            bytes(key).and_then(|bytes| Aes256Gcm::new_from_slice(&bytes).ok()).ok_or(VaultError::BadKey(name))
        };
        Ok(Self {
            current: cipher(master_key, MASTER_KEY)?,
            previous: previous.map(|key| cipher(key, PREVIOUS_MASTER_KEY)).transpose()?,
            fingerprint: format!("{:.16x}", Sha256::digest(bytes(master_key).unwrap_or_default())),
        })
    }

    pub fn is_rotating(&self) -> bool {
        self.previous.is_some()
    }

    /// Whether a record has yet to be sealed under the current key.
    pub fn is_stale(&self, name: &str, record: &str) -> bool {
        self.is_rotating() && open_with::<IgnoredAny>(&self.current, name, record).is_err()
    }

    /// `nonce` must be fresh random bytes. The record opens only under the same `name`.
    pub fn seal(
        &self,
        name: &str,
        version: u64,
        value: &impl Serialize,
        nonce: [u8; 12],
    ) -> Result<String, VaultError> {
        let failed = || VaultError::Unsealable(name.into());
        let plain = Zeroizing::new(serde_json::to_vec(value).map_err(|_| failed())?);
        let binding = binding(name, version);
        let data = self
            .current
            .encrypt(&Nonce::from(nonce), Payload { msg: &plain, aad: binding.as_bytes() })
            .map_err(|_| failed())?;
        let sealed = Sealed { format: FORMAT, version, nonce: STANDARD.encode(nonce), data: STANDARD.encode(data) };
        serde_json::to_string(&sealed).map_err(|_| failed())
    }

    /// Gives the record and its version.
    pub fn open<T: DeserializeOwned>(&self, name: &str, record: &str) -> Result<(T, u64), VaultError> {
        match (open_with(&self.current, name, record), &self.previous) {
            (Err(VaultError::WrongKey(_)), Some(previous)) => open_with(previous, name, record),
            (opened, _) => opened,
        }
    }
}

fn open_with<T: DeserializeOwned>(cipher: &Aes256Gcm, name: &str, record: &str) -> Result<(T, u64), VaultError> {
    let unreadable = || VaultError::Unreadable(name.into());
    let sealed =
        serde_json::from_str::<Sealed>(record).ok().filter(|sealed| sealed.format == FORMAT).ok_or_else(unreadable)?;
    let nonce: [u8; 12] =
        STANDARD.decode(sealed.nonce).ok().and_then(|bytes| bytes.try_into().ok()).ok_or_else(unreadable)?;
    let data = STANDARD.decode(sealed.data).map_err(|_| unreadable())?;
    let binding = binding(name, sealed.version);
    let plain = cipher.decrypt(&Nonce::from(nonce), Payload { msg: &data, aad: binding.as_bytes() });
    let plain = Zeroizing::new(plain.map_err(|_| VaultError::WrongKey(name.into()))?);
    Ok((serde_json::from_slice(&plain).map_err(|_| unreadable())?, sealed.version))
}

fn binding(name: &str, version: u64) -> String {
    format!("tidegate/{FORMAT}/{name}/{version}")
}
