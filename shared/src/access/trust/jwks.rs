//! An issuer's public keys (RFC 7517), and the algorithms that they may be used with.

use alloc::string::String;
use alloc::vec::Vec;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const MAX_KEYS: usize = 100;
const MAX_KID_BYTES: usize = 256;
/// 2048 to 8192 bits.
const MODULUS_BYTES: core::ops::RangeInclusive<usize> = 256..=1024;
/// With the bytes of a coordinate.
const CURVES: [(&str, usize); 3] = [("P-256", 32), ("P-384", 48), ("P-521", 66)];

/// A token cannot choose `none` or an HMAC, since they are not here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Algorithm {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    Es512,
}

impl Algorithm {
    fn curve(self) -> Option<&'static str> {
        match self {
            Self::Es256 => Some("P-256"),
            Self::Es384 => Some("P-384"),
            Self::Es512 => Some("P-521"),
            _ => None,
        }
    }

    /// As WebCrypto takes it, both to import a key and to verify.
    pub fn web_crypto(self) -> Value {
        let (hash, hash_bytes) = match self {
            Self::Rs256 | Self::Ps256 | Self::Es256 => ("SHA-256", 32),
            Self::Rs384 | Self::Ps384 | Self::Es384 => ("SHA-384", 48),
            Self::Rs512 | Self::Ps512 | Self::Es512 => ("SHA-512", 64),
        };
        match (self, self.curve()) {
            (_, Some(curve)) => json!({"name": "ECDSA", "hash": hash, "namedCurve": curve}),
            (Self::Ps256 | Self::Ps384 | Self::Ps512, _) => {
                json!({"name": "RSA-PSS", "hash": hash, "saltLength": hash_bytes})
            }
            _ => json!({"name": "RSASSA-PKCS1-v1_5", "hash": hash}),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kty")]
#[non_exhaustive]
pub enum PublicKey {
    #[serde(rename = "RSA")]
    Rsa { n: String, e: String },
    #[serde(rename = "EC")]
    Ec { crv: String, x: String, y: String },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Jwk {
    #[serde(skip_serializing_if = "Option::is_none")]
    kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alg: Option<Algorithm>,
    #[serde(flatten)]
    key: PublicKey,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeySet {
    keys: Vec<Jwk>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeySetError {
    #[error("is not a key set, which has the form {{\"keys\":[…]}}")]
    Malformed,
    #[error("holds a private or a symmetric key; only public keys belong here")]
    Secret,
    #[error("holds no key for signatures that is RSA of 2048 to 8192 bits, or EC on P-256, P-384 or P-521")]
    NoUsableKey,
    #[error("holds more than {MAX_KEYS} keys")]
    TooManyKeys,
}

impl KeySet {
    /// Keys of other kinds and uses are passed over, as the RFC asks.
    pub fn parse(set: &Value) -> Result<Self, KeySetError> {
        let given = set.get("keys").and_then(Value::as_array).ok_or(KeySetError::Malformed)?;
        if given.iter().any(|key| key.get("d").or(key.get("k")).is_some()) {
            return Err(KeySetError::Secret);
        }
        let keys: Vec<Jwk> = given.iter().filter_map(Jwk::parse).collect();
        match keys.len() {
            0 => Err(KeySetError::NoUsableKey),
            1..=MAX_KEYS => Ok(Self { keys }),
            _ => Err(KeySetError::TooManyKeys),
        }
    }

    /// The keys that a token with this header could have been signed with.
    pub(super) fn fitting(&self, algorithm: Algorithm, kid: Option<&str>) -> impl Iterator<Item = &PublicKey> {
        let fits = move |jwk: &&Jwk| {
            let curve = if let PublicKey::Ec { crv, .. } = &jwk.key { Some(crv.as_str()) } else { None };
            curve == algorithm.curve()
                && jwk.alg.is_none_or(|own| own == algorithm)
                && jwk.kid.as_deref().zip(kid).is_none_or(|(own, asked)| own == asked)
        };
        self.keys.iter().filter(fits).map(|jwk| &jwk.key)
    }
}

impl Jwk {
    fn parse(given: &Value) -> Option<Self> {
        let verifies = |operations: &Vec<Value>| operations.iter().any(|operation| operation == "verify");
        if given.get("use").is_some_and(|purpose| purpose != "sig")
            || !given.get("key_ops").and_then(Value::as_array).is_none_or(verifies)
        {
            return None;
        }
        let Self { kid, alg, key } = Self::deserialize(given).ok()?;
        let key = match key {
            PublicKey::Rsa { n, e } => {
                let (n, e) = (number(&n)?, number(&e)?);
                let is_sound = MODULUS_BYTES.contains(&n.len()) && (1..=4).contains(&e.len()) && e != [1];
                is_sound.then(|| PublicKey::Rsa { n: URL_SAFE_NO_PAD.encode(n), e: URL_SAFE_NO_PAD.encode(e) })?
            }
            PublicKey::Ec { crv, x, y } => {
                let (_, size) = CURVES.into_iter().find(|(name, _)| *name == crv)?;
                PublicKey::Ec { crv, x: coordinate(&x, size)?, y: coordinate(&y, size)? }
            }
        };
        kid.as_ref().is_none_or(|kid| kid.len() <= MAX_KID_BYTES).then_some(Self { kid, alg, key })
    }
}

/// Some issuers pad, use base64's other alphabet, or add or drop leading zeros. WebCrypto takes none of that.
fn number(text: &str) -> Option<Vec<u8>> {
    let bytes = URL_SAFE_NO_PAD.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()?;
    Some(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
}

fn coordinate(text: &str, size: usize) -> Option<String> {
    let bytes = number(text)?;
    Some(URL_SAFE_NO_PAD.encode([alloc::vec![0; size.checked_sub(bytes.len())?], bytes].concat()))
}
