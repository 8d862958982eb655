//! Finds the few spans of a Messages body that routing needs, and edits them without touching the rest.

use alloc::borrow::Cow;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::json;
use serde_json::value::RawValue;

use crate::error::ApiError;
use crate::fields::is_model;

pub const MAX_BYTES: usize = 32 << 20;

/// Opens the block that Anthropic removes by position, which therefore has to stay first.
const ATTRIBUTION: &str = "x-anthropic-billing-header";

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is not valid JSON (line {line}, column {column})")]
    Malformed { line: usize, column: usize },
    #[error("the body must be a JSON object")]
    NotAnObject,
    /// Tidegate and the upstream might each read a different one.
    #[error("{0}: appears more than once")]
    Repeated(String),
    #[error("model: is required, as a string of 1 to 256 bytes")]
    NoModel,
}

impl From<BodyError> for ApiError {
    fn from(error: BodyError) -> Self {
        Self::new(400, error.to_string())
    }
}

/// A scanned body. It borrows the client's bytes.
pub struct Body<'a> {
    bytes: &'a [u8],
    pub model: String,
    pub fast: bool,
    model_value: &'a str,
    system: Option<&'a str>,
    /// The key ahead of which a missing `system` goes.
    system_goes_before: &'a str,
}

/// What to change. Anything that is already so is left alone.
pub struct Edits<'a> {
    pub model: &'a str,
    pub prefix: Option<&'a str>,
    pub keep_first_block: bool,
}

struct Splice {
    span: Range<usize>,
    text: String,
}

#[derive(Clone, Copy)]
struct Member<'a> {
    key: &'a str,
    value: &'a str,
}

#[derive(Default)]
struct Members<'a> {
    model: Option<Member<'a>>,
    system: Option<Member<'a>>,
    messages: Option<Member<'a>>,
    speed: Option<Member<'a>>,
    repeated: Option<String>,
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            let name = decode(key.get()).unwrap_or_default();
            let slot = match name.as_str() {
                "model" => &mut self.model,
                "system" => &mut self.system,
                "messages" => &mut self.messages,
                "speed" => &mut self.speed,
                _ => continue,
            };
            if slot.replace(Member { key: key.get(), value: value.get() }).is_some() {
                self.repeated = Some(name);
            }
        }
        Ok(self)
    }
}

impl<'a> Body<'a> {
    pub fn scan(bytes: &'a [u8]) -> Result<Self, BodyError> {
        let mut reader = serde_json::Deserializer::from_slice(bytes);
        let members = reader
            .deserialize_map(Members::default())
            .and_then(|members| reader.end().map(|()| members))
            .map_err(|error| match error.is_data() {
                true => BodyError::NotAnObject,
                false => BodyError::Malformed { line: error.line(), column: error.column() },
            })?;
        if let Some(name) = members.repeated {
            return Err(BodyError::Repeated(name));
        }
        let model = members.model.ok_or(BodyError::NoModel)?;
        Ok(Self {
            bytes,
            model: decode(model.value).filter(is_model).ok_or(BodyError::NoModel)?,
            fast: members.speed.and_then(|speed| decode(speed.value)).as_deref() == Some("fast"),
            model_value: model.value,
            system: members.system.map(|system| system.value),
            system_goes_before: members.messages.unwrap_or(model).key,
        })
    }

    pub fn edited(&self, edits: &Edits<'_>) -> Cow<'a, [u8]> {
        let rename =
            (edits.model != self.model).then(|| Splice { span: self.span(self.model_value), text: quote(edits.model) });
        let prefix = edits.prefix.and_then(|prefix| self.prefix_splice(prefix, edits.keep_first_block));
        let mut splices: Vec<Splice> = rename.into_iter().chain(prefix).collect();
        if splices.is_empty() {
            return Cow::Borrowed(self.bytes);
        }
        splices.sort_by_key(|splice| splice.span.start);
        let added: usize = splices.iter().map(|splice| splice.text.len()).sum();
        let mut edited = Vec::with_capacity(self.bytes.len() + added);
        let mut copied = 0;
        for Splice { span, text } in splices {
            edited.extend_from_slice(self.bytes.get(copied..span.start).unwrap_or_default());
            edited.extend_from_slice(text.as_bytes());
            copied = span.end;
        }
        edited.extend_from_slice(self.bytes.get(copied..).unwrap_or_default());
        Cow::Owned(edited)
    }

    fn prefix_splice(&self, prefix: &str, keep_first_block: bool) -> Option<Splice> {
        let Some(system) = self.system else {
            return Some(insert(self.span(self.system_goes_before).start, format!("\"system\":{},", quote(prefix))));
        };
        let span = self.span(system);
        if system == "null" || system == "\"\"" {
            return Some(Splice { span, text: quote(prefix) });
        }
        if system.starts_with('"') {
            if decode(system).is_some_and(|text| opens_with(&text, prefix)) {
                return None;
            }
            let mut opening = quote(&format!("{prefix}\n\n"));
            opening.pop();
            return Some(Splice { span: span.start..span.start + 1, text: opening });
        }
        // Any other shape is the upstream's to refuse.
        let blocks: Vec<&RawValue> = serde_json::from_str(system).ok()?;
        let mut texts = blocks.iter().filter_map(|block| block_text(block));
        if texts.any(|text| opens_with(&text, prefix)) {
            return None;
        }
        let block = format!("{{\"type\":\"text\",\"text\":{}}}", quote(prefix));
        Some(match blocks.first() {
            None => insert(span.start + 1, block),
            Some(first) if keep_first_block || block_text(first).is_some_and(|text| text.starts_with(ATTRIBUTION)) => {
                insert(self.span(first.get()).end, format!(",{block}"))
            }
            Some(_) => insert(span.start + 1, format!("{block},")),
        })
    }

    /// `part` must be borrowed from this body.
    fn span(&self, part: &str) -> Range<usize> {
        let start = part.as_ptr().addr().saturating_sub(self.bytes.as_ptr().addr());
        start..start + part.len()
    }
}

fn insert(at: usize, text: String) -> Splice {
    Splice { span: at..at, text }
}

fn opens_with(text: &str, prefix: &str) -> bool {
    text.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('\n'))
}

fn block_text(block: &RawValue) -> Option<String> {
    #[derive(Deserialize)]
    struct Block {
        text: String,
    }
    serde_json::from_str::<Block>(block.get()).ok().map(|block| block.text)
}

fn decode(string: &str) -> Option<String> {
    serde_json::from_str(string).ok()
}

fn quote(text: &str) -> String {
    json!(text).to_string()
}
