//! The clouds' own ids for models.

use alloc::format;
use alloc::string::String;

use super::settings::{AccountSettings, Route};
use crate::wire::model::ModelName;

/// `None` if the account cannot be asked for this model. Only the operator may name a profile or an ARN: a
/// client that did could leave the account's region, or reach another vendor's models.
pub(crate) fn bedrock_id(settings: &AccountSettings, model: &str, counting: bool) -> Option<String> {
    let name = settings.upstream_name(model);
    let route = bedrock_route(settings, counting);
    if !name.starts_with("claude-") {
        settings.models.as_ref()?;
        // Counting takes the model itself, not a profile of it.
        let bare = || name.find("anthropic.claude-").and_then(|at| name.get(at..));
        return if counting { bare() } else { Some(&*name) }.map(String::from);
    }
    if !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-') {
        return None;
    }
    let parsed = ModelName::parse(&name);
    let bare = match (route, parsed.snapshot().map(|date| (parsed.alias, date))) {
        (Route::Mantle, Some((undated, _))) => format!("anthropic.{undated}"),
        (_, Some((undated, date))) => format!("anthropic.{undated}-{date}-v1:0"),
        (Route::Messages | Route::Invoke, None) if name == "claude-opus-4-6" => format!("anthropic.{name}-v1"),
        (_, None) => format!("anthropic.{name}"),
    };
    Some(match settings.inference_profile() {
        profile if profile == "none" || counting || route == Route::Mantle => bare,
        profile => format!("{profile}.{bare}"),
    })
}

/// Models before 4.7 know only the first API version. An ARN may show none; the client's name then tells.
pub(crate) fn is_before_4_7(id: &str, asked: &str) -> bool {
    [id, asked].into_iter().find_map(|name| ModelName::parse(name).version()).is_some_and(|version| version < (4, 7))
}

/// The runtime's Messages route cannot count, so Mantle counts for it.
pub(crate) fn bedrock_route(settings: &AccountSettings, counting: bool) -> Route {
    match settings.route.unwrap_or_default() {
        Route::Messages if counting => Route::Mantle,
        route => route,
    }
}

/// Before 4.6, Vertex knows a model only with its date.
pub(crate) fn vertex_id(settings: &AccountSettings, model: &str) -> String {
    let name = settings.upstream_name(model);
    let parsed = ModelName::parse(&name);
    match parsed.snapshot().filter(|_| settings.renamed(model).is_none() && parsed.place().is_none()) {
        Some(date) => format!("{}@{date}", parsed.alias),
        None => name.into(),
    }
}
