//! Text that must not reach a log.

use alloc::string::String;
use core::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroize;

use super::error::FieldError;

/// Redacted in `Debug` and wiped on drop. It serialises in the clear, for sealing and transport.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// Drops the white space and quotes that come along with a paste.
    pub fn pasted(text: &str) -> Self {
        Self::new(text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\"'".contains(c)))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether the text can stand alone in a header.
    pub fn is_token(&self) -> bool {
        (1..=4096).contains(&self.0.len()) && self.0.bytes().all(|b| b.is_ascii_graphic())
    }

    /// Refuses a line of a `.env` file. Base64 has `=` at its end only.
    pub fn check_bare(&self, field: &str) -> Result<(), FieldError> {
        match self.0.split_once('=') {
            Some((name, value)) if name.contains('_') && !name.contains('-') && !value.trim_matches('=').is_empty() => {
                Err(FieldError::new(field, "holds NAME=value; give the key alone"))
            }
            _ => Ok(()),
        }
    }

    /// Compares digests, so that timing reveals neither content nor length.
    pub fn matches(&self, other: &Self) -> bool {
        Sha256::digest(&self.0).ct_eq(&Sha256::digest(&other.0)).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[redacted]")
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}
