//! Seals records with AES-256-GCM under the master key.

use aes_gcm::aead::{Aead, KeyInit, Payload};
use aes_gcm::{Aes256Gcm, Nonce};
use alloc::format;
use alloc::string::{String, ToString};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::error::ApiError;
use crate::secret::Secret;

const FORMAT: u32 = 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum VaultError {
    #[error("TIDEGATE_MASTER_KEY must be set to 32 bytes in base64")]
    BadKey,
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

pub struct Vault(Aes256Gcm);

impl Vault {
    pub fn new(master_key: &Secret) -> Result<Self, VaultError> {
        let bytes = Zeroizing::new(STANDARD.decode(master_key.expose()).map_err(|_| VaultError::BadKey)?);
        Aes256Gcm::new_from_slice(&bytes).map(Self).map_err(|_| VaultError::BadKey)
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
            .0
            .encrypt(&Nonce::from(nonce), Payload { msg: &plain, aad: binding.as_bytes() })
            .map_err(|_| failed())?;
        let sealed = Sealed { format: FORMAT, version, nonce: STANDARD.encode(nonce), data: STANDARD.encode(data) };
        serde_json::to_string(&sealed).map_err(|_| failed())
    }

    /// Gives the record and its version.
    pub fn open<T: DeserializeOwned>(&self, name: &str, record: &str) -> Result<(T, u64), VaultError> {
        let unreadable = || VaultError::Unreadable(name.into());
        let sealed = serde_json::from_str::<Sealed>(record)
            .ok()
            .filter(|sealed| sealed.format == FORMAT)
            .ok_or_else(unreadable)?;
        let nonce: [u8; 12] =
            STANDARD.decode(sealed.nonce).ok().and_then(|bytes| bytes.try_into().ok()).ok_or_else(unreadable)?;
        let data = STANDARD.decode(sealed.data).map_err(|_| unreadable())?;
        let binding = binding(name, sealed.version);
        let plain = self.0.decrypt(&Nonce::from(nonce), Payload { msg: &data, aad: binding.as_bytes() });
        let plain = Zeroizing::new(plain.map_err(|_| VaultError::WrongKey(name.into()))?);
        Ok((serde_json::from_slice(&plain).map_err(|_| unreadable())?, sealed.version))
    }
}

fn binding(name: &str, version: u64) -> String {
    format!("tidegate/{FORMAT}/{name}/{version}")
}
