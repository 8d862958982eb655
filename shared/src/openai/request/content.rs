//! The parts of a message or of a tool's result. Either API's names are taken in both.

use alloc::format;

use super::media::Media;
use super::values::{self, Result};
use super::writer::{Marker, Writer};
use crate::base::json;
use crate::openai::error::RequestError;

#[derive(Clone, Copy)]
pub(super) enum Part<'a> {
    /// Still escaped.
    Text(&'a str),
    Media(Media<'a>),
    /// The JSON of a thinking block, which some clients keep among the parts.
    Thought(&'a str),
}

impl<'a> Part<'a> {
    /// Visits a string as one part, and a list part by part. Blank text is left out, as the upstream refuses it.
    pub(super) fn each(
        name: &str,
        content: Option<&'a str>,
        mut visit: impl FnMut(Self, Option<Marker>) -> Result,
    ) -> Result {
        let mut visit = |part, marker| match part {
            Self::Text(text) if json::is_blank(text) => Ok(()),
            part => visit(part, marker),
        };
        match content.map(|content| (json::escaped(content), content)) {
            Some((Some(text), _)) => visit(Self::Text(text), None),
            Some((_, other)) if !other.starts_with('[') => {
                Err(RequestError::must_be(name, "a string or a list of parts"))
            }
            _ => values::each(name, content, |part| Self::read(part).and_then(|(part, marker)| visit(part, marker))),
        }
    }

    fn read(part: &'a str) -> Result<(Self, Option<Marker>)> {
        let names = ["type", "text", "refusal", "cache_control", "prompt_cache_breakpoint"];
        let [kind, text, refusal, cache_control, breakpoint] = json::pick(part, names);
        let text_in = |name, value| values::required(name, values::escaped(name, value)?).map(Self::Text);
        let read = match values::word("type", kind)?.as_deref() {
            None | Some("text" | "input_text" | "output_text") => text_in("text", text)?,
            Some("refusal") => text_in("refusal", refusal)?,
            Some("image_url" | "input_image") => Self::Media(Media::image(part)?),
            Some("file" | "input_file") => Self::Media(Media::file(part)?),
            Some("thinking" | "redacted_thinking" | "reasoning" | "reasoning_text") => Self::Thought(part),
            Some(other) => {
                let why = format!("Claude takes no `{}` part", values::shown(other));
                return Err(RequestError::unsupported("type", &why, "send text, images and PDFs, or a transcript"));
            }
        };
        Ok((read, Marker::of(cache_control.or(breakpoint))))
    }

    /// As a block of the open list.
    pub(super) fn write(self, out: &mut Writer<'a>) -> Result {
        match self {
            Self::Text(text) => write_text(text, out),
            Self::Media(media) => media.write(out)?,
            Self::Thought(_) => {
                return Err(RequestError::invalid("type", "thinking belongs in an assistant message".into()));
            }
        }
        Ok(())
    }
}

pub(super) fn write_text<'a>(escaped: &'a str, out: &mut Writer<'a>) {
    out.entry(r#"{"type":"text","text":"#);
    out.string(escaped);
    out.end_markable();
}

/// For text that is not in the client's body as it stands.
pub(super) fn write_own_text(text: &str, out: &mut Writer<'_>) {
    out.entry(r#"{"type":"text","text":"#);
    out.own_string(text);
    out.end_markable();
}
