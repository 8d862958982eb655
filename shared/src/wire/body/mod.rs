//! Finds the few spans of a Messages body that routing needs. Nothing else is validated.

mod batch;
mod cache;
mod edit;
mod error;
mod opening;
mod requirements;

use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use memchr::memmem;

pub use self::batch::Batch;
pub(crate) use self::cache::{MARKER, MAX_MARKERS, TOOL_PROMPT};
pub use self::edit::{Edits, Reshape};
pub use self::error::BodyError;
pub use self::requirements::Requirements;
use super::aliases::ModelAliases;
use super::features::Feature;
use super::shape::Shape;
use super::usage::{Charge, PriceModifiers, Tokens};
use crate::base::fields::is_model;
use crate::base::json::{self, Cursor, Member};
use crate::base::splice::{Insertion, Splice};

pub const MAX_BYTES: usize = 32 << 20;
/// Low for prose, and about right for code.
const BYTES_PER_TOKEN: u64 = 3;
const CONTEXT_TOKENS: u64 = 1_000_000;

/// A scanned body. It borrows the client's bytes.
pub struct Body<'a> {
    text: &'a str,
    /// Parts of strings that a translation left where the client had them, so as not to copy them.
    insertions: &'a [Insertion<'a>],
    /// With the insertions.
    pub(crate) size: usize,
    /// After any alias.
    pub model: String,
    is_aliased: bool,
    pub fast: bool,
    pub stream: bool,
    pub needs: Requirements,
    pub(crate) shape: Shape,
    /// The client's name for the conversation, if its own API has a member for that.
    pub(crate) session: Option<&'a str>,
    has_signature: bool,
    /// A member has that name, though perhaps only in a tool's input.
    may_have_marker: bool,
    added_markers: Vec<Splice>,
    /// The client asked for no stream, but the upstream is asked for one.
    adds_stream: bool,
    model_member: Member<'a>,
    known: Known<'a>,
}

/// The top-level members that Tidegate reads or edits.
#[derive(Default)]
struct Known<'a> {
    model: Option<Member<'a>>,
    system: Option<Member<'a>>,
    messages: Option<Member<'a>>,
    max_tokens: Option<Member<'a>>,
    speed: Option<Member<'a>>,
    stream: Option<Member<'a>>,
    thinking: Option<Member<'a>>,
    tools: Option<Member<'a>>,
    version: Option<Member<'a>>,
    betas: Option<Member<'a>>,
}

impl<'a> Known<'a> {
    fn slot(&mut self, name: &str) -> Option<&mut Option<Member<'a>>> {
        Some(match name {
            "model" => &mut self.model,
            "system" => &mut self.system,
            "messages" => &mut self.messages,
            "max_tokens" => &mut self.max_tokens,
            "speed" => &mut self.speed,
            "stream" => &mut self.stream,
            "thinking" => &mut self.thinking,
            "anthropic_version" => &mut self.version,
            "anthropic_beta" => &mut self.betas,
            _ => return None,
        })
    }
}

impl<'a> Body<'a> {
    pub fn scan(bytes: &'a [u8]) -> Result<Self, BodyError> {
        Self::scan_text(utf8(bytes)?, &[])
    }

    pub(crate) fn scan_text(text: &'a str, insertions: &'a [Insertion<'a>]) -> Result<Self, BodyError> {
        let (mut known, mut needs, mut shape) = (Known::default(), Requirements::default(), Shape::default());
        let (mut cursor, mut may_name_source) = (Cursor::new(text), false);
        let (mut has_signature, mut may_have_marker) = (false, false);
        loop {
            let next = cursor.next_member(|key| {
                if requirements::may_name_source(key) {
                    may_name_source = true;
                    may_have_marker |= json::text(key).is_some_and(|name| name == "cache_control");
                }
                has_signature |= key == "\"signature\"";
                may_have_marker |= key == "\"cache_control\"";
            });
            let Some(member) = next.map_err(|error| BodyError::in_json(text, error))? else { break };
            let name = member.name();
            needs.record(&name, member.value, mem::take(&mut may_name_source))?;
            shape.add_member(&name);
            may_have_marker |= name == "cache_control";
            known.tools = (name == "tools").then_some(member).or(known.tools);
            known.slot(&name).map_or(Ok(()), |slot| once(slot, member))?;
        }
        let size = insertions.iter().fold(text.len(), |size, insertion| size + insertion.text.len());
        let sizes = [(20_000_000, Feature::BodyOver20Mb), (30_000_000, Feature::BodyOver30Mb)];
        needs.features.extend(sizes.into_iter().filter(|(limit, _)| size > *limit).map(|(_, feature)| feature));
        let no_model = || BodyError::Missing("model", "a string of 1 to 256 bytes");
        let model_member = known.model.ok_or_else(no_model)?;
        Ok(Self {
            text,
            insertions,
            size,
            is_aliased: false,
            model: json::text(model_member.value).filter(is_model).ok_or_else(no_model)?.into(),
            fast: needs.features.contains(&Feature::FastMode),
            stream: known.stream.is_some_and(|stream| stream.value == "true"),
            needs,
            shape,
            session: None,
            has_signature,
            may_have_marker,
            added_markers: Vec::new(),
            adds_stream: false,
            model_member,
            known,
        })
    }

    pub(crate) fn apply_alias(&mut self, aliases: &ModelAliases) {
        if let Some(model) = aliases.target_of(&self.model) {
            (self.model, self.is_aliased) = (model.into(), true);
        }
    }

    /// The most that it is likely to be charged: all of its input written to the cache, and all of its output.
    pub(crate) fn estimate(&self, batch: bool) -> Charge {
        let tokens = Tokens {
            cache_write_5m_tokens: (self.size as u64).div_ceil(BYTES_PER_TOKEN).min(CONTEXT_TOKENS),
            output_tokens: self.max_tokens().min(CONTEXT_TOKENS),
            ..Tokens::default()
        };
        Charge::new(&self.model, tokens, PriceModifiers { fast: self.fast, batch, ..PriceModifiers::default() })
    }

    pub(crate) fn max_tokens(&self) -> u64 {
        let count = self.known.max_tokens.and_then(|member| member.value.trim_matches('"').parse::<f64>().ok());
        count.map_or(0, |count| count as u64)
    }

    /// Has a body that asks for no stream and for over so many tokens go upstream as a stream. True if it does, from
    /// now on. A `stream` that is no boolean is left for the upstream to refuse.
    pub(crate) fn stream_if_over(&mut self, tokens: Option<u64>) -> bool {
        let is_whole = self.known.stream.is_none_or(|stream| matches!(stream.value, "false" | "null"));
        self.adds_stream |= is_whole && tokens.is_some_and(|tokens| self.max_tokens() > tokens);
        self.stream |= self.adds_stream;
        self.adds_stream
    }

    /// Whether a `cache_control` has a `scope`. Quotes inside strings are escaped, so prose does not match.
    pub(crate) fn has_cache_scope(&self) -> bool {
        let mut rest = self.text.as_bytes();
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
}

pub(crate) fn utf8(bytes: &[u8]) -> Result<&str, BodyError> {
    // The quicker check does not say where it failed.
    (simdutf8::basic::from_utf8(bytes).or_else(|_| str::from_utf8(bytes)))
        .map_err(|error| BodyError::NotUtf8(error.valid_up_to()))
}

fn once<'a>(slot: &mut Option<Member<'a>>, member: Member<'a>) -> Result<(), BodyError> {
    slot.replace(member).map_or(Ok(()), |_| Err(BodyError::Repeated(member.name().into())))
}
