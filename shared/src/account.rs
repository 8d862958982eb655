//! An upstream account, as the operator describes it.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Host, Url};

use crate::auth::Auth;
use crate::error::FieldError;
use crate::features::Features;
use crate::fields::{Fields, NAME_RULE, is_model, is_name};
use crate::provider::ProviderKind;
use crate::provider::bedrock::Route;
use crate::scope;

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
    pub rpm: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workspace_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<Route>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inference_profile: Option<String>,
    /// What this account serves, whatever its provider is believed to lack.
    #[serde(default, skip_serializing_if = "Features::is_empty")]
    pub has: Features,
    /// What this account is never sent.
    #[serde(default, skip_serializing_if = "Features::is_empty")]
    pub lacks: Features,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drop_betas: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota_group: Option<String>,
    /// The allow-list: the name that clients use, to the name that the upstream knows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub models: Option<BTreeMap<String, String>>,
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
        let provider = fields.required("provider", "`anthropic`, `vertex`, `foundry` or `bedrock`", |_| true)?;
        let (mut workspace_id, mut project, mut location, mut resource) = (None, None, None, None);
        let (mut region, mut route, mut inference_profile) = (None, None, None);
        match provider {
            ProviderKind::Anthropic => workspace_id = fields.optional("workspace_id", NAME_RULE, is_name)?,
            ProviderKind::Vertex => {
                project = Some(fields.required::<String>("project", "a Google Cloud project id", |id| {
                    id.split(':').all(|part| is_name(&part))
                })?);
                location = Some(fields.optional("location", LABEL_RULE, is_label)?.unwrap_or_else(|| "global".into()));
            }
            ProviderKind::Foundry => resource = Some(fields.required("resource", LABEL_RULE, is_label)?),
            ProviderKind::Bedrock => {
                region = Some(fields.required("region", LABEL_RULE, is_label)?);
                route = fields.optional("route", "`messages`, `mantle` or `invoke`", |_| true)?;
                inference_profile =
                    fields.optional("inference_profile", "a prefix such as `us`, or `none`", is_label)?;
            }
        }
        let settings = Settings {
            id: fields.required("id", NAME_RULE, is_name)?,
            provider,
            priority: fields.number("priority", 0..=1000, 0)?,
            weight: fields.number("weight", 1..=1000, 1)?,
            rpm: fields.optional_number("rpm", 1..=1_000_000)?,
            base_url: fields
                .optional::<String>("base_url", "a URL", |_| true)?
                .map(|url| origin("base_url", &url))
                .transpose()?,
            workspace_id,
            project,
            location,
            resource,
            region,
            route,
            inference_profile,
            has: fields.optional("has", FEATURES_RULE, |_| true)?.unwrap_or_default(),
            lacks: fields.optional("lacks", FEATURES_RULE, |_| true)?.unwrap_or_default(),
            drop_betas: fields
                .optional::<Vec<String>>("drop_betas", "a list of beta names", |all| all.iter().all(is_name))?
                .unwrap_or_default(),
            quota_group: fields.optional("quota_group", NAME_RULE, is_name)?,
            models: fields
                .optional(
                    "models",
                    "a non-empty list of model names, or a map of them to upstream names",
                    Models::is_valid,
                )?
                .map(Models::into_map),
        };
        if !settings.has.is_disjoint(&settings.lacks) {
            return Err(FieldError::new("has", "names a feature that `lacks` names too"));
        }
        let auth = Auth::parse(fields.required("auth", "an object", |_| true)?, provider)?;
        let enabled = fields.optional("enabled", "true or false", |_| true)?.unwrap_or(true);
        fields.finish()?;
        Ok(Self { auth, enabled, settings })
    }

    /// The account as `parse` takes it. A federation token is left out, and is simply obtained again.
    pub fn portable(&self) -> Value {
        let mut account = json!(self);
        if let (Auth::Federation(_), Some(Value::Object(auth))) = (&self.auth, account.get_mut("auth")) {
            auth.retain(|name, _| !["access", "expires", "obtained"].contains(&name.as_str()));
        }
        account
    }

    pub fn patched(&self, patch: Value) -> Result<Self, FieldError> {
        let changed = Self::parse(Fields::patched(self.portable(), patch.clone())?)?;
        if changed.settings.id != self.settings.id {
            return Err(FieldError::new("id", "cannot change; add a new account instead"));
        }
        // Otherwise the admin token alone could have a stored key sent to any server.
        let (old, new) = (&self.settings, &changed.settings);
        let moves = [
            ("provider", old.provider != new.provider),
            ("base_url", old.base_url != new.base_url),
            ("resource", old.resource != new.resource),
            ("region", old.region != new.region),
        ];
        match moves.into_iter().find(|(_, moved)| *moved && patch.get("auth").is_none()) {
            Some((field, _)) => Err(FieldError::new(field, "can change only together with `auth`")),
            None => Ok(changed),
        }
    }
}

const FEATURES_RULE: &str = "a list of feature names, such as `web_search` or `structured_outputs`";
const LABEL_RULE: &str = "a name of letters, digits and `-`, not a URL";

/// One label of a host name.
fn is_label(text: &impl AsRef<str>) -> bool {
    is_name(text) && !text.as_ref().contains(['.', '_'])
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
    let url = secure_url(field, text)?;
    if url.query().is_some() || !matches!(url.path().trim_end_matches('/'), "" | "/v1") {
        return Err(FieldError::new(field, "must hold a scheme, host and port only"));
    }
    Ok(url.origin().ascii_serialization())
}

/// A whole URL that a secret may be sent to.
pub(crate) fn endpoint(field: &str, text: &str) -> Result<String, FieldError> {
    secure_url(field, text).map(Into::into)
}

fn secure_url(field: &str, text: &str) -> Result<Url, FieldError> {
    let refuse = |problem| Err(FieldError::new(field, problem));
    let Ok(url) = Url::parse(text.trim()) else {
        return refuse("must be a URL such as https://host.example");
    };
    if url.scheme() != "https" && !(url.scheme() == "http" && is_loopback(&url)) {
        return refuse("must be https, or http on loopback");
    }
    if url.fragment().or(url.password()).is_some() || !url.username().is_empty() {
        return refuse("must not hold a user, a password or a fragment");
    }
    Ok(url)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
