//! Places cache markers for a client that has none. They go on blocks: older Bedrock models refuse one at the top.

use alloc::format;
use alloc::vec::Vec;

use super::Body;
use crate::base::json::{self, Member};
use crate::base::splice::Splice;

pub(crate) const MARKER: &str = r#","cache_control":{"type":"ephemeral"}"#;
pub(crate) const MAX_MARKERS: usize = 4;
/// Opens a block that the gateway adds to a translated turn, and that the next turn may not have.
pub(crate) const TOOL_PROMPT: &str = "Your next reply must call";
/// Thinking takes no marker, and of other types it is not known.
const MARKABLE: [&str; 6] = ["text", "image", "document", "search_result", "tool_use", "tool_result"];
/// A marker can be in a document's content, in a tool result, in a message.
const MAX_DEPTH: usize = 8;

impl<'a> Body<'a> {
    /// Marks the end of the system prompt or else of the tools, which other conversations share, and the end of the
    /// last message. A marker finds an entry only within 20 blocks, so the last turn's place is marked again too.
    pub(crate) fn add_cache_markers(&mut self) {
        if self.may_have_marker && self.has_marker() {
            return;
        }
        let value = |member: Option<Member<'a>>| member.map_or("", |member| member.value);
        let (mut last, mut last_turn) = (None, None);
        for message in json::items(value(self.known.messages)) {
            let [role, content] = json::pick(message, ["role", "content"]);
            match role.and_then(json::text).as_deref() {
                Some("assistant") => last_turn = last.take().or(last_turn),
                Some("user") => last = content,
                _ => {}
            }
        }
        let last_tool = || json::items(value(self.known.tools)).filter(|tool| is_loaded_at_once(tool)).last();
        let shared = self.marking(value(self.known.system)).or_else(|| self.marking_block(last_tool()?));
        let turns = [last_turn, last].into_iter().flatten().filter_map(|content| self.marking(content));
        self.added_markers = turns.chain(shared).flatten().collect();
    }

    /// For markers among the insertions, which the scan does not see.
    pub(crate) fn note_inserted_markers(&mut self) {
        self.may_have_marker = true;
    }

    fn has_marker(&self) -> bool {
        let lists = [self.known.tools, self.known.system, self.known.messages];
        json::get(self.text, "cache_control").is_some()
            || lists.into_iter().flatten().any(|list| holds_marker(list.value, MAX_DEPTH))
    }

    /// A string is the same to the cache as the one text block that it becomes.
    fn marking(&self, content: &str) -> Option<Vec<Splice>> {
        let Some(text) = json::escaped(content) else {
            return self.marking_block(json::items(content).filter(|block| is_markable(block)).last()?);
        };
        let (span, opening) = (self.span(content), r#"[{"type":"text","text":"#);
        let wrapping = [Splice::insert(span.start, opening.into()), Splice::insert(span.end, format!("{MARKER}}}]"))];
        (!json::is_blank(text)).then(|| wrapping.into())
    }

    fn marking_block(&self, block: &str) -> Option<Vec<Splice>> {
        let splice = match json::all(block, "cache_control").last() {
            Some(null) => Splice { span: self.span(null), text: MARKER.split_once(':')?.1.into() },
            None => Splice::insert(self.span(json::members(block).last()?.value).end, MARKER.into()),
        };
        Some([splice].into())
    }
}

fn is_markable(block: &str) -> bool {
    let [kind, text] = json::pick(block, ["type", "text"]);
    kind.and_then(json::text).is_some_and(|kind| MARKABLE.contains(&&*kind))
        && !text.and_then(json::escaped).is_some_and(|text| json::is_blank(text) || text.starts_with(TOOL_PROMPT))
}

/// A deferred tool is no part of the prefix, and takes no marker.
fn is_loaded_at_once(tool: &str) -> bool {
    json::get(tool, "defer_loading") != Some("true")
}

fn holds_marker(value: &str, depth: usize) -> bool {
    let holds = |inner| depth > 0 && holds_marker(inner, depth - 1);
    json::items(value).any(holds)
        || json::members(value).any(|member| match &*member.name() {
            "cache_control" => member.value != "null",
            "input" | "input_schema" | "input_examples" => false,
            _ => holds(member.value),
        })
}
