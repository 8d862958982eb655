//! A reply as a response, or as its events. Each block is an item.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::mem;

use serde_json::json;

use super::dialect::{DONE, Dialect, Progress, last_block};
use super::message::{Block, BlockKind, Call, Stop, Usage};
use crate::base::json;
use crate::openai::error::ErrorObject;
use crate::openai::plan::{ItemKind, ToolKind};
use crate::openai::thinking::Notes;

#[derive(Default)]
pub(super) struct Responses {
    next_number: u64,
    /// The members that say which item, and which part of it, an event is about.
    place: String,
    /// A summary begins with its first text, since thinking can come without any.
    has_summary: bool,
}

enum Status<'a> {
    InProgress,
    Ended,
    Failed(&'a ErrorObject),
}

impl Responses {
    /// `members` each begin with a comma.
    fn event<const N: usize>(&mut self, events: &mut String, kind: &str, members: [&str; N]) {
        events.extend(["event: ", kind, "\ndata: {\"type\":\"", kind, "\",\"sequence_number\":"]);
        let _never_fails = write!(events, "{}", self.next_number);
        self.next_number += 1;
        events.extend(members);
        *events += "}\n\n";
    }

    fn placed_event<const N: usize>(&mut self, events: &mut String, kind: &str, members: [&str; N]) {
        let place = mem::take(&mut self.place);
        self.event(events, kind, [&place, &members.concat()]);
        self.place = place;
    }

    fn response_event(&mut self, reply: &mut Progress, kind: &str, status: &Status<'_>) {
        let response = response(reply, status);
        self.event(&mut reply.events, kind, [r#","response":"#, &response]);
    }

    fn item_event(&mut self, reply: &mut Progress, kind: &str, is_done: bool) {
        if let Some((index, block)) = last_block(&reply.message) {
            let members = format!(r#","output_index":{index},"item":{}"#, item(reply, index, block, is_done));
            self.event(&mut reply.events, kind, [&members]);
        }
    }
}

impl Dialect for Responses {
    fn whole(&self, reply: &Progress) -> String {
        response(reply, &Status::Ended)
    }

    fn begin(&mut self, reply: &mut Progress) {
        if self.next_number == 0 {
            self.response_event(reply, "response.created", &Status::InProgress);
            self.response_event(reply, "response.in_progress", &Status::InProgress);
        }
    }

    fn begin_block(&mut self, reply: &mut Progress) {
        self.item_event(reply, "response.output_item.added", false);
        let Some((index, block)) = last_block(&reply.message) else { return };
        let part = match item_kind(block) {
            ItemKind::Message => r#","content_index":0"#,
            ItemKind::Reasoning => r#","summary_index":0"#,
            ItemKind::Call => "",
        };
        self.place = format!(r#","item_id":"{}","output_index":{index}{part}"#, item_id(reply, index, block));
        self.has_summary = false;
        if item_kind(block) == ItemKind::Message {
            self.placed_event(&mut reply.events, "response.content_part.added", [r#","part":"#, &text_part("")]);
        }
    }

    fn piece(&mut self, Progress { message, events, .. }: &mut Progress, piece: &str) {
        let (kind, closing) = match message.blocks.last().map(|block| &block.kind) {
            Some(BlockKind::Text) => ("response.output_text.delta", r#"","logprobs":[]"#),
            Some(BlockKind::Call(Call { kind: ToolKind::Function, .. })) => {
                ("response.function_call_arguments.delta", "\"")
            }
            Some(BlockKind::Thinking { .. }) => {
                if !mem::replace(&mut self.has_summary, true) {
                    self.placed_event(
                        events,
                        "response.reasoning_summary_part.added",
                        [r#","part":"#, &summary_part("")],
                    );
                }
                ("response.reasoning_summary_text.delta", "\"")
            }
            _ => return,
        };
        self.placed_event(events, kind, [r#","delta":""#, piece, closing]);
    }

    fn end_block(&mut self, reply: &mut Progress) {
        let Progress { message, events, .. } = reply;
        let Some(block @ Block { text, .. }) = message.blocks.last() else { return };
        match &block.kind {
            BlockKind::Text => {
                self.placed_event(events, "response.output_text.done", [r#","text":""#, text, r#"","logprobs":[]"#]);
                self.placed_event(events, "response.content_part.done", [r#","part":"#, &text_part(text)]);
            }
            BlockKind::Thinking { .. } if self.has_summary => {
                self.placed_event(events, "response.reasoning_summary_text.done", [r#","text":""#, text, "\""]);
                self.placed_event(events, "response.reasoning_summary_part.done", [r#","part":"#, &summary_part(text)]);
            }
            BlockKind::Call(Call { kind: ToolKind::Function, name, .. }) => {
                let members = [r#","name":"#, &json::quote(&name.name), r#","arguments":""#, text, "\""];
                self.placed_event(events, "response.function_call_arguments.done", members);
            }
            // Codex runs a call as soon as its item is done, and half of a free text does not look broken.
            BlockKind::Call(Call { kind: ToolKind::Custom | ToolKind::Search, .. }) if block.is_cut => return,
            BlockKind::Call(Call { kind: ToolKind::Custom, .. }) => {
                let input = block.custom_input();
                self.placed_event(events, "response.custom_tool_call_input.delta", [r#","delta":""#, &input, "\""]);
                self.placed_event(events, "response.custom_tool_call_input.done", [r#","input":""#, &input, "\""]);
            }
            _ => {}
        }
        self.item_event(reply, "response.output_item.done", true);
    }

    fn end(&mut self, reply: &mut Progress) {
        let kind = if reply.message.stop == Stop::Ended { "response.completed" } else { "response.incomplete" };
        self.response_event(reply, kind, &Status::Ended);
        reply.events += DONE;
    }

    /// A comment would not reset Codex's idle timer.
    fn ping(&mut self, reply: &mut Progress) {
        self.begin(reply);
        self.event(&mut reply.events, "keepalive", []);
    }

    /// OpenAI's type has the error's members flat, and Open Responses under `error`.
    fn fail(&mut self, reply: &mut Progress, error: &ErrorObject) {
        self.begin(reply);
        let (code, message, param, nested) =
            (json!(error.code), json!(error.message), json!(error.param), json!(error));
        let members = format!(r#","code":{code},"message":{message},"param":{param},"error":{nested}"#);
        self.event(&mut reply.events, "error", [&members]);
        self.response_event(reply, "response.failed", &Status::Failed(error));
        reply.events += DONE;
    }
}

fn response(reply: &Progress, status: &Status<'_>) -> String {
    let Progress { id, created, now, plan, message, .. } = reply;
    let null = || String::from("null");
    let incomplete = |reason| ("incomplete", null(), format!(r#"{{"reason":"{reason}"}}"#));
    let (name, completed_at, details) = match (status, message.stop) {
        (Status::InProgress, _) => ("in_progress", null(), null()),
        (Status::Failed(_), _) => ("failed", null(), null()),
        (_, Stop::Ended) => ("completed", format!("{}", now.0 / 1000), null()),
        (_, Stop::Length) => incomplete("max_output_tokens"),
        (_, Stop::Refusal) => incomplete("content_filter"),
    };
    let (error, usage) = match status {
        Status::InProgress => (null(), null()),
        Status::Ended => (null(), usage(&message.usage)),
        Status::Failed(error) => {
            (format!("{}", json!({"code": error.code_in_stream(), "message": error.message})), null())
        }
    };
    let output: Vec<_> =
        message.blocks.iter().enumerate().map(|(index, block)| item(reply, index, block, true)).collect();
    format!(
        concat!(
            r#"{{"id":"resp_{}","object":"response","created_at":{},"completed_at":{},"status":"{}","#,
            r#""incomplete_details":{},"error":{},"model":{},"output":[{}],"usage":{},{}}}"#,
        ),
        id,
        created.0 / 1000,
        completed_at,
        name,
        details,
        error,
        json::quote(&plan.model),
        output.join(","),
        usage,
        plan.echo,
    )
}

fn item_kind(block: &Block) -> ItemKind {
    match block.kind {
        BlockKind::Text => ItemKind::Message,
        BlockKind::Thinking { .. } | BlockKind::Redacted { .. } => ItemKind::Reasoning,
        BlockKind::Call(_) => ItemKind::Call,
    }
}

fn item_id(reply: &Progress, index: usize, block: &Block) -> String {
    format!("{}{}{index:x}", item_kind(block).id_prefix(), reply.id)
}

fn item(reply: &Progress, index: usize, block: &Block, is_done: bool) -> String {
    let status = match (is_done, block.is_cut) {
        (false, _) => "in_progress",
        (true, true) => "incomplete",
        (true, false) => "completed",
    };
    let (kind, members) = match &block.kind {
        BlockKind::Text => {
            let part = if is_done { text_part(&block.text) } else { String::new() };
            ("message", format!(r#""role":"assistant","status":"{status}","content":[{part}]"#))
        }
        BlockKind::Call(call) => {
            let (kind, members) = call_members(block, call, is_done);
            (kind, format!(r#""call_id":"{}",{members},"status":"{status}""#, call.id))
        }
        BlockKind::Thinking { .. } | BlockKind::Redacted { .. } => {
            let part = if block.text.is_empty() { String::new() } else { summary_part(&block.text) };
            let is_first = || reply.message.blocks.iter().position(|block| block.thought().is_some()) == Some(index);
            let notes = if block.thought().is_some() && is_first() { reply.notes() } else { Notes::default() };
            let packed = block
                .thought()
                .filter(|_| is_done)
                .map(|thought| format!(r#","encrypted_content":"{}""#, thought.packed(notes)));
            ("reasoning", format!(r#""summary":[{part}]{}"#, packed.unwrap_or_default()))
        }
    };
    format!(r#"{{"id":"{}","type":"{kind}",{members}}}"#, item_id(reply, index, block))
}

fn call_members(block: &Block, Call { kind, name, .. }: &Call, is_done: bool) -> (&'static str, String) {
    let namespace = name.namespace.as_ref().map(|namespace| format!(r#","namespace":{}"#, json::quote(namespace)));
    let named = format!(r#""name":{}{}"#, json::quote(&name.name), namespace.unwrap_or_default());
    match kind {
        ToolKind::Function => ("function_call", format!(r#"{named},"arguments":"{}""#, block.text)),
        ToolKind::Custom => (
            "custom_tool_call",
            format!(r#"{named},"input":"{}""#, if is_done { block.custom_input() } else { "".into() }),
        ),
        ToolKind::Search => {
            let arguments =
                block.decoded().filter(|text| json::is_object(text)).map(|text| text.replace(['\n', '\r'], " "));
            (
                "tool_search_call",
                format!(r#""execution":"client","arguments":{}"#, arguments.as_deref().unwrap_or("{}")),
            )
        }
    }
}

fn text_part(text: &str) -> String {
    format!(r#"{{"type":"output_text","text":"{text}","annotations":[],"logprobs":[]}}"#)
}

fn summary_part(text: &str) -> String {
    format!(r#"{{"type":"summary_text","text":"{text}"}}"#)
}

fn usage(usage: &Usage) -> String {
    let (input, output, total) = (usage.input(), usage.output, usage.total());
    let Usage { cache_reads, cache_writes, reasoning, .. } = usage;
    let cached = format!(r#"{{"cached_tokens":{cache_reads},"cache_write_tokens":{cache_writes}}}"#);
    let details =
        format!(r#""input_tokens_details":{cached},"output_tokens_details":{{"reasoning_tokens":{reasoning}}}"#);
    format!(r#"{{"input_tokens":{input},"output_tokens":{output},"total_tokens":{total},{details}}}"#)
}
