//! An identity token: a signed JWT. Nothing in it can be believed before its signature is verified.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde_json::Value;

use super::check::{Check, Failure, shown};
use super::issuer::TrustedKeys;
use super::jwks::{Algorithm, PublicKey};
use crate::base::time::Millis;

const MAX_BYTES: usize = 16 << 10;
const MAX_SUBJECT_BYTES: usize = 512;
const SKEW_SECS: f64 = 30.0;
/// Azure's tokens for managed identities last a little over a day.
const MAX_LIFE_HOURS: f64 = 25.0;
/// A token with no `kid` fits many keys, and each costs a verification.
const MAX_KEYS_TRIED: usize = 4;

/// No `Debug`: it is a credential.
#[non_exhaustive]
pub struct Assertion<'a> {
    pub algorithm: Algorithm,
    pub signing_input: &'a str,
    pub signature: Vec<u8>,
    header: Value,
    claims: Value,
}

impl<'a> Assertion<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Failure> {
        if text.len() > MAX_BYTES {
            return Err(Check::Size.fails(format!("the token has {} bytes, and may have {MAX_BYTES}", text.len())));
        }
        let parts = || {
            let (signing_input, signature) = text.rsplit_once('.')?;
            let (header, claims) = signing_input.split_once('.')?;
            Some((signing_input, object(header)?, object(claims)?, bytes(signature)?))
        };
        let (signing_input, header, claims, signature) =
            parts().ok_or_else(|| Check::Format.fails("the token is not a JWT of three parts in base64url"))?;
        let named = header.get("alg").unwrap_or(&Value::Null);
        let algorithm = Algorithm::deserialize(named).ok().filter(|_| named.is_string()).ok_or_else(|| {
            Check::Algorithm.fails(format!("`alg` is {}, and must be RS, PS or ES with 256, 384 or 512", shown(named)))
        })?;
        Ok(Self { algorithm, signing_input, signature, header, claims })
    }

    /// A name that starts with `/` is a JSON pointer, for a claim inside another.
    pub(super) fn claim(&self, name: &str) -> Option<&Value> {
        if name.starts_with('/') { self.claims.pointer(name) } else { self.claims.get(name) }
    }

    /// As a failure words it.
    pub(super) fn stated(&self, name: &str) -> String {
        format!("`{name}` is {}", self.claim(name).map_or("absent".into(), shown))
    }

    /// Cloudflare Access leaves `sub` empty for a service token, and names it in `common_name`.
    pub(super) fn subject(&self) -> Result<&str, Failure> {
        let mut named = ["sub", "common_name"].into_iter().filter_map(|name| self.claim(name)?.as_str());
        let subject = named.find(|subject| !subject.is_empty());
        subject.filter(|subject| subject.len() <= MAX_SUBJECT_BYTES && !subject.contains(char::is_control)).ok_or_else(
            || {
                let rule = format!("must be text of 1 to {MAX_SUBJECT_BYTES} bytes, with no control characters");
                Check::Subject.fails(format!("{}, and {rule}", self.stated("sub")))
            },
        )
    }

    /// A header never says where keys come from (RFC 8725, 3.10). One that tries to is refused.
    pub fn check_header(&self, trusted: &TrustedKeys) -> Result<(), Failure> {
        if self.header.get("crit").is_some() {
            return Err(Check::Header.fails("`crit` asks for extensions, and none is supported"));
        }
        let is_foreign = |url: &&Value| trusted.url.as_deref().is_none_or(|own| **url != own);
        match ["jku", "x5u"].into_iter().find_map(|name| Some((name, self.header.get(name).filter(is_foreign)?))) {
            Some((name, url)) => {
                Err(Check::Header.fails(format!("`{name}` is {}, which the rule's keys do not come from", shown(url))))
            }
            None => Ok(()),
        }
    }

    /// The keys to verify the signature with. There is at least one.
    pub fn keys<'k>(&self, trusted: &'k TrustedKeys) -> Result<Vec<&'k PublicKey>, Failure> {
        let kid = self.header.get("kid").unwrap_or(&Value::Null);
        let keys: Vec<_> = trusted.keys.fitting(self.algorithm, kid.as_str()).take(MAX_KEYS_TRIED).collect();
        if !keys.is_empty() {
            return Ok(keys);
        }
        let cause = match (&trusted.error, &trusted.url) {
            _ if trusted.is_fetching => "the issuer has not answered yet".into(),
            (Some(error), _) => format!("the last fetch failed: {error}"),
            (None, Some(url)) => format!("the keys come from {url}"),
            (None, None) => "the rule's keys are inline, and do not follow a rotation".into(),
        };
        let algorithm = serde_json::json!(self.algorithm);
        Err(Check::Key.fails(format!("no key fits `kid` {} and `alg` {algorithm}; {cause}", shown(kid))))
    }

    pub(super) fn check_time(&self, now: Millis) -> Result<(), Failure> {
        let now = now.0 as f64 / 1000.0;
        let time = |name: &str| {
            let not_a_time = || Check::Time.fails(format!("{}, and must be Unix seconds", self.stated(name)));
            self.claim(name).map(|time| time.as_f64().ok_or_else(not_a_time)).transpose()
        };
        let (issued, begins) = (time("iat")?, time("nbf")?);
        let ends = time("exp")?.ok_or_else(|| Check::Time.fails("`exp` is absent"))?;
        let early = [issued, begins].into_iter().flatten().fold(0.0, |most, time| f64::max(most, time - now));
        let life_hours = (ends - issued.unwrap_or(now)) / 3600.0;
        Err(Check::Time.fails(if now - ends > SKEW_SECS {
            format!("the token expired {} s ago", shown(format_args!("{:.0}", now - ends)))
        } else if early > SKEW_SECS {
            format!("the token is not valid for another {} s", shown(format_args!("{early:.0}")))
        } else if life_hours > MAX_LIFE_HOURS {
            format!("the token lasts {} hours, and may last {MAX_LIFE_HOURS}", shown(format_args!("{life_hours:.1}")))
        } else {
            return Ok(());
        }))
    }
}

/// Some issuers pad, though the RFC says not to.
fn bytes(part: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()
}

fn object(part: &str) -> Option<Value> {
    serde_json::from_slice(&bytes(part)?).ok().filter(Value::is_object)
}
