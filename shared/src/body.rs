//! Finds the few spans of a Messages body that routing needs, and edits them without touching the rest.

use alloc::borrow::Cow;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;
use memchr::memmem;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::json;
use serde_json::value::RawValue;

use crate::error::ApiError;
use crate::features::{self, Feature, Features};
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
    pub stream: bool,
    pub features: Features,
    model_member: Member<'a>,
    version: Option<Member<'a>>,
    system: Option<&'a str>,
    /// The key ahead of which a missing `system` goes.
    system_goes_before: &'a str,
}

/// What to change. Anything that is already so is left alone.
pub struct Edits<'a> {
    pub model: &'a str,
    pub prefix: Option<&'a str>,
    pub keep_first_block: bool,
    pub version: Option<Version<'a>>,
}

/// `anthropic_version`, for a cloud that takes it in the body.
pub struct Version<'a> {
    pub value: &'a str,
    /// The model is in the URL, and has to leave the body.
    pub replaces_model: bool,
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
    stream: Option<Member<'a>>,
    version: Option<Member<'a>>,
    features: Features,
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
            features::note(&mut self.features, &name, value.get());
            let slot = match name.as_str() {
                "model" => &mut self.model,
                "system" => &mut self.system,
                "messages" => &mut self.messages,
                "speed" => &mut self.speed,
                "stream" => &mut self.stream,
                "anthropic_version" => &mut self.version,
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
        let mut members = reader
            .deserialize_map(Members::default())
            .and_then(|members| reader.end().map(|()| members))
            .map_err(|error| match error.is_data() {
                true => BodyError::NotAnObject,
                false => BodyError::Malformed { line: error.line(), column: error.column() },
            })?;
        if let Some(name) = members.repeated {
            return Err(BodyError::Repeated(name));
        }
        members.features.extend((bytes.len() > 30_000_000).then_some(Feature::BodyOver30Mb));
        let model = members.model.ok_or(BodyError::NoModel)?;
        Ok(Self {
            bytes,
            model: decode(model.value).filter(is_model).ok_or(BodyError::NoModel)?,
            fast: members.speed.and_then(|speed| decode(speed.value)).as_deref() == Some("fast"),
            stream: members.stream.is_some_and(|stream| stream.value == "true"),
            features: members.features,
            model_member: model,
            version: members.version,
            system: members.system.map(|system| system.value),
            system_goes_before: members.messages.unwrap_or(model).key,
        })
    }

    pub fn edited(&self, edits: &Edits<'_>) -> Cow<'a, [u8]> {
        let prefix = edits.prefix.and_then(|prefix| self.prefix_splice(prefix, edits.keep_first_block));
        let mut splices: Vec<Splice> = self.model_splices(edits).into_iter().chain(prefix).collect();
        if splices.is_empty() {
            return Cow::Borrowed(self.bytes);
        }
        splices.sort_by_key(|splice| (splice.span.start, splice.span.end));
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

    /// Whether a `cache_control` has a `scope`. Quotes inside strings are escaped, so prose does not match.
    pub(crate) fn has_cache_scope(&self) -> bool {
        let mut rest = self.bytes;
        while let Some(from_key) = memmem::find(rest, b"\"cache_control\"").and_then(|at| rest.get(at..)) {
            let Some((object, after)) = memchr::memchr(b'}', from_key).and_then(|end| from_key.split_at_checked(end))
            else {
                break;
            };
            if memmem::find(object, b"\"scope\"").is_some() {
                return true;
            }
            rest = after;
        }
        false
    }

    fn model_splices(&self, edits: &Edits<'_>) -> Vec<Splice> {
        let (key, value) = (self.span(self.model_member.key), self.span(self.model_member.value));
        let mut splices = Vec::new();
        if let Some(version) = &edits.version {
            splices.extend(self.version.map(|clients_own| self.removal(clients_own)));
            let member = format!("\"anthropic_version\":{}", quote(version.value));
            if version.replaces_model {
                splices.push(Splice { span: key.start..value.end, text: member });
                return splices;
            }
            splices.push(insert(key.start, member + ","));
        }
        splices.extend((edits.model != self.model).then(|| Splice { span: value, text: quote(edits.model) }));
        splices
    }

    /// Takes a member out with one of its commas. There is always another member, `model`.
    fn removal(&self, member: Member<'_>) -> Splice {
        let (start, end) = (self.span(member.key).start, self.span(member.value).end);
        let (before, after) = (self.bytes.get(..start).unwrap_or_default(), self.bytes.get(end..).unwrap_or_default());
        let span = match memchr::memchr(b',', after) {
            Some(comma) => start..end + comma + 1,
            None => memchr::memrchr(b',', before).unwrap_or(start)..end,
        };
        Splice { span, text: String::new() }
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
