//! Anthropic's workload identity federation, with the gateway as its own issuer.

use alloc::format;
use alloc::string::{String, ToString};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Assertion, Envelope, pkcs8};
use crate::accounts::token::Token;
use crate::base::error::FieldError;
use crate::base::fields::{Fields, NAME_RULE, is_name};
use crate::base::secret::Secret;
use crate::base::time::Millis;
use crate::wire::upstream_call::ANTHROPIC_URL;

/// The official SDKs send the first with each call, and both with the exchange.
pub(crate) const CALL_BETA: &str = "oauth-2025-04-20";
const SUBJECT: &str = "tidegate";
/// A token lives at most twice as long as its assertion has left.
const ASSERTION_LIFE_SECS: u64 = 1800;

/// The gateway's RSA signing key, and the issuer that it signs as.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    issuer: String,
    private_key: Secret,
    /// The public modulus and exponent, as a JWK has them.
    n: String,
    e: String,
}

/// An account's link to an organization. It holds the identity that it was added with, so that a new one
/// can be registered while the old one still serves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Federation {
    pub organization_id: String,
    pub service_account_id: String,
    pub federation_rule_id: String,
    pub identity: Identity,
    #[serde(flatten)]
    pub token: Token,
}

/// A request for the gateway's identity.
pub struct IdentityRequest {
    pub issuer: Option<String>,
    pub rotate: bool,
}

impl IdentityRequest {
    pub fn parse(request: Value) -> Result<Self, FieldError> {
        let mut fields = Fields::of("", request)?;
        let is_https = |url: &String| url.len() <= 256 && url::Url::parse(url).is_ok_and(|url| url.scheme() == "https");
        let issuer = fields.optional("issuer", "an https URL", is_https)?;
        let rotate = fields.optional("rotate", "true or false", |_| true)?.unwrap_or(false);
        fields.finish().map(|()| Self { issuer, rotate })
    }

    /// Whether `existing` is the answer. Its issuer is registered, so only a rotation may change that.
    pub fn is_met_by(&self, existing: &Identity) -> Result<bool, FieldError> {
        match &self.issuer {
            Some(issuer) if !self.rotate && *issuer != existing.issuer => {
                Err(FieldError::new("issuer", "differs from the one in use; change it together with `rotate`"))
            }
            _ => Ok(!self.rotate),
        }
    }
}

impl Identity {
    /// With inline keys the issuer is only compared, never fetched, so by default it is a name that cannot resolve.
    pub fn new(issuer: Option<String>, pkcs8: &[u8], n: String, e: String) -> Self {
        let pem = format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", STANDARD.encode(pkcs8));
        let unique = || format!("https://{:.16x}.tidegate.invalid", Sha256::digest(&n));
        Self { issuer: issuer.unwrap_or_else(unique), private_key: Secret::new(pem), n, e }
    }

    /// What the operator registers in the Console.
    pub fn public(&self) -> Value {
        let jwk = json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.key_id(), "n": self.n, "e": self.e});
        json!({"issuer": self.issuer, "subject": SUBJECT, "audience": ANTHROPIC_URL, "jwk": jwk})
    }

    /// The key's thumbprint (RFC 7638).
    fn key_id(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha256::digest(json!({"e": self.e, "kty": "RSA", "n": self.n}).to_string()))
    }

    pub(crate) fn private_key(&self) -> &Secret {
        &self.private_key
    }

    /// Gives a federation account, or a patch, this identity unless it brings its own.
    pub fn lend_to(&self, account: &mut Value) {
        if let Some(Value::Object(auth)) = account.get_mut("auth")
            && auth.get("type").is_some_and(|kind| kind == "federation")
        {
            auth.entry("identity").or_insert_with(|| json!(self));
        }
    }
}

impl Federation {
    /// No token can be supplied: only one that the Pool obtained itself is known not to be a subscription's.
    pub(crate) fn parse(fields: &mut Fields) -> Result<Self, FieldError> {
        Ok(Self {
            organization_id: fields.required("organization_id", NAME_RULE, is_name)?,
            service_account_id: fields.required("service_account_id", NAME_RULE, is_name)?,
            federation_rule_id: fields.required("federation_rule_id", NAME_RULE, is_name)?,
            identity: fields.required(
                "identity",
                "the signing key that `tidegate federation` makes",
                |identity: &Identity| pkcs8(&identity.private_key).is_some(),
            )?,
            token: Token::default(),
        })
    }

    /// The audience is the server that gets the assertion, so no other server could pass it on to Anthropic.
    pub(crate) fn assertion(
        &self,
        base: &str,
        workspace_id: Option<&str>,
        jti: [u8; 16],
        now: Millis,
    ) -> Option<Assertion> {
        let claims = json!({
            "iss": self.identity.issuer, "sub": SUBJECT, "aud": base, "jti": URL_SAFE_NO_PAD.encode(jti),
            "iat": now.0 / 1000, "exp": now.0 / 1000 + ASSERTION_LIFE_SECS,
        });
        let mut fields = serde_json::Map::new();
        let ids = [
            ("organization_id", Some(self.organization_id.as_str())),
            ("service_account_id", Some(&self.service_account_id)),
            ("federation_rule_id", Some(&self.federation_rule_id)),
            ("workspace_id", workspace_id),
        ];
        fields.extend(ids.into_iter().filter_map(|(name, id)| Some((name.into(), id?.into()))));
        let url = format!("{base}/v1/oauth/token");
        Assertion::new(
            &self.identity.private_key,
            Some(&self.identity.key_id()),
            &claims,
            url,
            Envelope::Federation(fields),
        )
    }
}
