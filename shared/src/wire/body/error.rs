//! Why a body cannot be routed.

use alloc::string::{String, ToString};

use crate::base::error::ApiError;
use crate::base::json;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("the body is not valid UTF-8 (byte {0})")]
    NotUtf8(usize),
    #[error("the body is not valid JSON (line {line}, column {column})")]
    Malformed { line: usize, column: usize },
    #[error("the body must be a JSON object")]
    NotAnObject,
    /// Tidegate and the upstream might each read a different one.
    #[error("{0}: appears more than once")]
    Repeated(String),
    #[error("{0}: is required, as {1}")]
    Missing(&'static str, &'static str),
    #[error("the body has more than {0} {1}")]
    TooMany(usize, &'static str),
    #[error("requests.{0}: {1}")]
    InBatch(usize, alloc::boxed::Box<BodyError>),
}

impl BodyError {
    pub(crate) fn in_json(text: &str, error: json::Error) -> Self {
        match error {
            json::Error::TooDeep => Self::TooMany(json::MAX_DEPTH, "levels of nesting"),
            json::Error::Malformed(_) if text.trim_start().starts_with(['[', '"']) => Self::NotAnObject,
            json::Error::Malformed(at) => {
                let lines = text.as_bytes().get(..at).unwrap_or_default().rsplit(|byte| *byte == b'\n');
                Self::Malformed { column: lines.clone().next().map_or(0, <[u8]>::len) + 1, line: lines.count() }
            }
        }
    }
}

impl From<BodyError> for ApiError {
    fn from(error: BodyError) -> Self {
        Self::new(400, error.to_string())
    }
}
