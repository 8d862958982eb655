//! OAuth 2.0 as a client: what to send to a token server, and what its reply means.

pub mod import;
pub mod sign_in;

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use url::form_urlencoded::Serializer;
use zeroize::Zeroizing;

use crate::auth::{Auth, Token};
use crate::scope;
use crate::secret::Secret;
use crate::time::Millis;

pub(crate) const GOOGLE_TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const GOOGLE_SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const ENTRA_SCOPE: &str = "https://ai.azure.com/.default";
const DEFAULT_LIFE_SECS: u64 = 3600;
pub const MAX_REPLY_BYTES: usize = 256 << 10;
pub const TIMEOUT_SECS: u64 = 20;

/// A form POST.
#[derive(Debug)]
pub struct TokenRequest {
    pub url: String,
    pub form: Secret,
}

impl TokenRequest {
    fn new(url: &str, fields: &[(&str, Option<&str>)]) -> Self {
        let present = fields.iter().filter_map(|(name, value)| Some((name, (*value)?)));
        Self { url: url.into(), form: Secret::new(Serializer::new(String::new()).extend_pairs(present).finish()) }
    }
}

/// How to get an account's next access token.
pub enum Renewal {
    Send(TokenRequest),
    SignFirst(Assertion),
}

/// A JWT (RFC 7523) that awaits its RS256 signature.
pub struct Assertion {
    pub signing_input: String,
    pub pkcs8: Zeroizing<Vec<u8>>,
    url: String,
}

impl Assertion {
    pub fn signed(&self, signature: &[u8]) -> TokenRequest {
        let jwt = Zeroizing::new(format!("{}.{}", self.signing_input, URL_SAFE_NO_PAD.encode(signature)));
        TokenRequest::new(
            &self.url,
            &[("grant_type", Some("urn:ietf:params:oauth:grant-type:jwt-bearer")), ("assertion", Some(&jwt))],
        )
    }
}

#[derive(Debug)]
pub struct Tokens {
    pub(crate) access: Secret,
    pub(crate) expires: Millis,
    pub(crate) refresh: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    /// The grant or the client is no good, and asking again will not help.
    #[error("the token server refused the credential ({code})")]
    Refused { code: String, description: String },
    #[error("the token server rejected the request ({code})")]
    Rejected { code: String, description: String },
    #[error("the token server is unavailable ({0})")]
    Transient(String),
}

impl TokenError {
    /// With the vendor's own words, for the person who is signing in. They are not stored or logged.
    pub fn in_full(&self) -> String {
        match self {
            Self::Refused { description, .. } | Self::Rejected { description, .. } if !description.is_empty() => {
                format!("{self}: {description}")
            }
            _ => self.to_string(),
        }
    }
}

impl Tokens {
    /// Reads a token server's reply (RFC 6749, section 5). `sent` is when the request left.
    pub fn read(status: u16, body: &[u8], sent: Millis) -> Result<Self, TokenError> {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let text = |name| body.get(name).and_then(Value::as_str);
        let secret = |name| text(name).map(Secret::new).filter(Secret::is_token);
        if let (200, Some(access)) = (status, secret("access_token")) {
            if scope::is_subscription_token(access.expose()) {
                return Err(TokenError::Refused {
                    code: "subscription_token".into(),
                    description: scope::REFUSAL.into(),
                });
            }
            let life = body.get("expires_in").and_then(Value::as_u64).or_else(|| text("expires_in")?.parse().ok());
            let expires = sent.plus_secs(life.unwrap_or(DEFAULT_LIFE_SECS).clamp(1, 86_400));
            return Ok(Self { access, expires, refresh: secret("refresh_token") });
        }
        let code = text("error").filter(crate::is_name).map_or_else(|| format!("HTTP {status}"), String::from);
        let description = text("error_description").unwrap_or_default().chars().take(500).collect();
        Err(match (status, code.as_str()) {
            (200 | 408 | 429 | 500.., _) | (_, "internal_failure" | "server_error" | "temporarily_unavailable") => {
                TokenError::Transient(code)
            }
            (_, "invalid_grant" | "invalid_client" | "interaction_required") => {
                TokenError::Refused { code, description }
            }
            _ => TokenError::Rejected { code, description },
        })
    }
}

impl Auth {
    /// `None` for an API key.
    pub fn renewal(&self, now: Millis) -> Option<Renewal> {
        Some(match self {
            Self::ApiKey { .. } => return None,
            Self::Oauth(oauth) => Renewal::Send(TokenRequest::new(
                &oauth.token_url,
                &[
                    ("grant_type", Some("refresh_token")),
                    ("refresh_token", Some(oauth.grant.refresh.expose())),
                    ("client_id", Some(&oauth.grant.client_id)),
                    ("client_secret", oauth.grant.client_secret.as_ref().map(Secret::expose)),
                    ("scope", oauth.scope.as_deref()),
                ],
            )),
            Self::ClientCredentials(client) => Renewal::Send(TokenRequest::new(
                &client.token_url,
                &[
                    ("grant_type", Some("client_credentials")),
                    ("client_id", Some(&client.grant.client_id)),
                    ("client_secret", Some(client.grant.client_secret.expose())),
                    ("scope", client.scope.as_deref().or(Some(ENTRA_SCOPE))),
                ],
            )),
            Self::ServiceAccount(account) => {
                let header = match &account.grant.private_key_id {
                    Some(id) => json!({"alg": "RS256", "typ": "JWT", "kid": id}),
                    None => json!({"alg": "RS256", "typ": "JWT"}),
                };
                let claims = json!({
                    "iss": account.grant.client_email,
                    "scope": account.scope.as_deref().unwrap_or(GOOGLE_SCOPE),
                    // Google wants this audience whichever of its endpoints gets the request.
                    "aud": GOOGLE_TOKEN_URL,
                    "iat": now.0 / 1000,
                    "exp": now.0 / 1000 + DEFAULT_LIFE_SECS,
                });
                Renewal::SignFirst(Assertion {
                    signing_input: [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join("."),
                    pkcs8: pkcs8(&account.grant.private_key)?,
                    url: account.token_url.clone(),
                })
            }
        })
    }

    /// The old refresh token is kept unless the server sent a new one.
    pub(crate) fn accept(&mut self, tokens: Tokens, now: Millis) {
        if let (Self::Oauth(oauth), Some(rotated)) = (&mut *self, tokens.refresh) {
            oauth.grant.refresh = rotated;
        }
        if let Some(token) = self.token_mut() {
            *token = Token { access: Some(tokens.access), expires: Some(tokens.expires), obtained: Some(now) };
        }
    }
}

pub(crate) fn pkcs8(pem: &Secret) -> Option<Zeroizing<Vec<u8>>> {
    let inner =
        pem.expose().trim().strip_prefix("-----BEGIN PRIVATE KEY-----")?.strip_suffix("-----END PRIVATE KEY-----")?;
    STANDARD.decode(Zeroizing::new(inner.split_whitespace().collect::<String>())).ok().map(Zeroizing::new)
}

/// `leaf` is `authorize` or `token`.
fn entra_url(tenant: &str, leaf: &str) -> String {
    format!("https://login.microsoftonline.com/{tenant}/oauth2/v2.0/{leaf}")
}
