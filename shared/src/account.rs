//! An upstream account, as the operator describes it.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Host, Url};

use crate::error::FieldError;
use crate::fields::{Fields, NAME_RULE, is_model, is_name};
use crate::provider::ProviderKind;
use crate::scope;
use crate::secret::Secret;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Account {
    pub auth: Auth,
    pub enabled: bool,
    #[serde(flatten)]
    pub settings: Settings,
}

/// The part of an account that may be shown.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub id: String,
    pub provider: ProviderKind,
    pub priority: u64,
    pub weight: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workspace_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota_group: Option<String>,
    /// The allow-list: the name that clients use, to the name that the upstream knows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub models: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Auth {
    ApiKey { key: Secret },
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Models {
    Same(Vec<String>),
    Renamed(BTreeMap<String, String>),
}

impl Account {
    pub fn parse(value: Value) -> Result<Self, FieldError> {
        scope::check_account(&value)?;
        let mut fields = Fields::of("", value)?;
        let settings = Settings {
            id: fields.required("id", NAME_RULE, is_name)?,
            provider: fields.required("provider", "`anthropic`", |_| true)?,
            priority: fields.number("priority", 0..=1000, 0)?,
            weight: fields.number("weight", 1..=1000, 1)?,
            base_url: fields
                .optional::<String>("base_url", "a URL", |_| true)?
                .map(|url| origin("base_url", &url))
                .transpose()?,
            workspace_id: fields.optional("workspace_id", NAME_RULE, is_name)?,
            quota_group: fields.optional("quota_group", NAME_RULE, is_name)?,
            models: fields
                .optional(
                    "models",
                    "a non-empty list of model names, or a map of them to upstream names",
                    Models::is_valid,
                )?
                .map(Models::into_map),
        };
        let auth = Auth::parse(fields.required("auth", "an object", |_| true)?)?;
        let enabled = fields.optional("enabled", "true or false", |_| true)?.unwrap_or(true);
        fields.finish()?;
        Ok(Self { auth, enabled, settings })
    }

    pub fn patched(&self, patch: Value) -> Result<Self, FieldError> {
        let changed = Self::parse(Fields::patched(json!(self), patch.clone())?)?;
        if changed.settings.id != self.settings.id {
            return Err(FieldError::new("id", "cannot change; add a new account instead"));
        }
        // Otherwise the admin token alone could have a stored key sent to any server.
        if changed.settings.base_url != self.settings.base_url && patch.get("auth").is_none() {
            return Err(FieldError::new("base_url", "can change only together with `auth`"));
        }
        Ok(changed)
    }

    pub(crate) fn allows(&self, model: &str) -> bool {
        self.settings.models.as_ref().is_none_or(|models| models.contains_key(model))
    }

    pub(crate) fn upstream_model<'a>(&'a self, model: &'a str) -> &'a str {
        self.settings.models.as_ref().and_then(|models| models.get(model)).map_or(model, String::as_str)
    }
}

impl Auth {
    fn parse(value: Value) -> Result<Self, FieldError> {
        let mut fields = Fields::of("auth.", value)?;
        fields.required::<String>("type", "`api_key`", |kind| kind == "api_key")?;
        let key: Secret = fields.required("key", "an API key: printable ASCII without spaces", |key: &Secret| {
            Secret::pasted(key.expose()).is_token()
        })?;
        fields.finish()?;
        Ok(Self::ApiKey { key: Secret::pasted(key.expose()) })
    }

    pub fn secret(&self) -> &Secret {
        let Self::ApiKey { key } = self;
        key
    }
}

impl Models {
    fn is_valid(&self) -> bool {
        match self {
            Self::Same(names) => !names.is_empty() && names.iter().all(is_model),
            Self::Renamed(names) => !names.is_empty() && names.keys().chain(names.values()).all(is_model),
        }
    }

    fn into_map(self) -> BTreeMap<String, String> {
        match self {
            Self::Same(names) => names.into_iter().map(|name| (name.clone(), name)).collect(),
            Self::Renamed(names) => names,
        }
    }
}

/// The scheme, host and port of a URL that a secret may be sent to. A trailing `/` or `/v1` is dropped.
pub fn origin(field: &str, text: &str) -> Result<String, FieldError> {
    let refuse = |problem| Err(FieldError::new(field, problem));
    let Ok(url) = Url::parse(text.trim()) else {
        return refuse("must be a URL such as https://host.example");
    };
    let loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    if url.scheme() != "https" && !(url.scheme() == "http" && loopback) {
        return refuse("must be https, or http on loopback");
    }
    let extras = url.query().or(url.fragment()).or(url.password()).is_some() || !url.username().is_empty();
    if extras || !matches!(url.path().trim_end_matches('/'), "" | "/v1") {
        return refuse("must hold a scheme, host and port only");
    }
    Ok(url.origin().ascii_serialization())
}
