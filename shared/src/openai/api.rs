//! The two routes.

use crate::wire::headers::Headers;
use crate::wire::operation::unversioned;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Api {
    Chat,
    Responses,
}

impl Api {
    pub fn route(method: &str, path: &str) -> Option<Self> {
        match (method, unversioned(path)?) {
            ("POST", "chat/completions") => Some(Self::Chat),
            ("POST", "responses") => Some(Self::Responses),
            _ => None,
        }
    }

    /// Its name in the log.
    pub fn label(self) -> &'static str {
        match self {
            Self::Chat => "chat_completions",
            Self::Responses => "responses",
        }
    }
}

/// Has a request ask for the version of the Messages API that the translation writes, whatever the settings say.
pub fn pin_version(request: &mut Headers) {
    request.insert("anthropic-version".into(), "2023-06-01".into());
}
