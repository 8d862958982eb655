//! A reply as a chat completion, or as its chunks.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde_json::json;

use super::dialect::{DONE, Dialect, Progress};
use super::message::{Block, BlockKind, Call, Message, Stop};
use crate::base::json;
use crate::openai::error::ErrorObject;
use crate::openai::plan::ToolKind;
use crate::openai::thinking::{Notes, Slot};

#[derive(Default)]
pub(super) struct Chat {
    /// How every chunk begins and ends.
    opening: String,
    closing: &'static str,
    calls: usize,
}

impl Chat {
    fn chunk<const N: usize>(&self, events: &mut String, delta: [&str; N], finish_reason: &str) {
        events.extend([&self.opening, r#"{"index":0,"delta":{"#]);
        events.extend(delta);
        events.extend([r#"},"logprobs":null,"finish_reason":"#, finish_reason, "}]", self.closing]);
    }

    /// Adds to the last call. `members` are those beside its `function` or `custom`.
    fn call_chunk(&self, reply: &mut Progress, members: &str, kind: ToolKind, details: &str) {
        let delta = match reply.plan.is_legacy {
            true if self.calls > 1 => return,
            true => format!(r#""function_call":{{{details}}}"#),
            false => {
                let (index, (kind, _)) = (self.calls.saturating_sub(1), names(kind));
                format!(r#""tool_calls":[{{"index":{index},{members}"{kind}":{{{details}}}}}]"#)
            }
        };
        self.chunk(&mut reply.events, [&delta], "null");
    }
}

impl Dialect for Chat {
    fn whole(&self, reply: &Progress) -> String {
        let (message, is_legacy) = (&reply.message, reply.plan.is_legacy);
        let joined = |is: fn(&BlockKind) -> bool| -> String {
            message.blocks.iter().filter(|block| is(&block.kind)).map(|block| block.text.as_str()).collect()
        };
        let text = joined(|kind| matches!(kind, BlockKind::Text));
        let mut calls = message.calls().peekable();
        let content = if text.is_empty() && calls.peek().is_some() { "null".into() } else { format!("\"{text}\"") };
        let mut members = format!(r#""role":"assistant","content":{content},"refusal":null"#);
        match calls.peek() {
            None => {}
            Some((block, call)) if is_legacy => {
                members += &format!(r#","function_call":{{{}}}"#, details(call, &block.text))
            }
            Some(_) => {
                members += &format!(r#","tool_calls":[{}]"#, calls.map(whole_call).collect::<Vec<_>>().join(","))
            }
        }
        let reasoning = joined(|kind| matches!(kind, BlockKind::Thinking { .. }));
        if !reasoning.is_empty() {
            members += &format!(r#","reasoning_content":"{reasoning}""#);
        }
        members.extend(thoughts(reply).iter().flat_map(|thoughts| [",", thoughts]));
        let (head, reason, usage) = (head(reply, "chat.completion"), finish_reason(reply), usage(message));
        format!(
            r#"{head}{{"index":0,"message":{{{members}}},"logprobs":null,"finish_reason":{reason}}}],"usage":{usage}}}"#
        )
    }

    fn begin(&mut self, reply: &mut Progress) {
        self.opening = format!("data: {}", head(reply, "chat.completion.chunk"));
        self.closing = if reply.plan.includes_usage { ",\"usage\":null}\n\n" } else { "}\n\n" };
        self.chunk(&mut reply.events, [r#""role":"assistant","content":"""#], "null");
    }

    fn begin_block(&mut self, reply: &mut Progress) {
        if let Some(call) = reply.message.blocks.last().and_then(Block::call) {
            self.calls += 1;
            let (members, kind, details) = (identity(call), call.kind, details(call, ""));
            self.call_chunk(reply, &members, kind, &details);
        }
    }

    fn piece(&mut self, reply: &mut Progress, piece: &str) {
        match reply.message.blocks.last().map(|block| &block.kind) {
            Some(BlockKind::Text) => self.chunk(&mut reply.events, [r#""content":""#, piece, "\""], "null"),
            Some(BlockKind::Thinking { .. }) => {
                self.chunk(&mut reply.events, [r#""reasoning_content":""#, piece, "\""], "null")
            }
            Some(BlockKind::Call(call)) if call.kind != ToolKind::Custom => {
                self.call_chunk(reply, "", ToolKind::Function, &format!(r#""arguments":"{piece}""#));
            }
            _ => {}
        }
    }

    fn end_block(&mut self, reply: &mut Progress) {
        let is_custom = |block: &&Block| block.call().is_some_and(|call| call.kind == ToolKind::Custom);
        if let Some(block) = reply.message.blocks.last().filter(is_custom) {
            let details = format!(r#""input":"{}""#, block.custom_input());
            self.call_chunk(reply, "", ToolKind::Custom, &details);
        }
    }

    fn end(&mut self, reply: &mut Progress) {
        // Once and whole: of a member that it does not know, one SDK keeps only the last value and another adds them up.
        if let Some(thoughts) = thoughts(reply) {
            self.chunk(&mut reply.events, [&thoughts], "null");
        }
        let reason = finish_reason(reply);
        self.chunk(&mut reply.events, [], reason);
        if reply.plan.includes_usage {
            reply.events.extend([&self.opening, r#"],"usage":"#, &usage(&reply.message), "}\n\n"]);
        }
        reply.events += DONE;
    }

    fn ping(&mut self, reply: &mut Progress) {
        reply.events += ": ping\n\n";
    }

    /// No `[DONE]` follows, so a client that overlooks the error cannot take the reply for whole.
    fn fail(&mut self, reply: &mut Progress, error: &ErrorObject) {
        reply.events += &format!("data: {}\n\n", json!({"error": error}));
    }
}

/// Up to the first choice.
fn head(Progress { id, created, plan, .. }: &Progress, object: &str) -> String {
    let (created, model) = (created.0 / 1000, json::quote(&plan.model));
    format!(r#"{{"id":"chatcmpl-{id}","object":"{object}","created":{created},"model":{model},"choices":["#)
}

/// Of a call's type, and of the member that has its input.
fn names(kind: ToolKind) -> (&'static str, &'static str) {
    if kind == ToolKind::Custom { ("custom", "input") } else { ("function", "arguments") }
}

fn identity(call: &Call) -> String {
    format!(r#""id":"{}","type":"{}","#, call.id, names(call.kind).0)
}

fn details(call: &Call, input: &str) -> String {
    let namespace = call.name.namespace.as_ref().map(|name| format!(r#""namespace":{},"#, json::quote(name)));
    format!(
        r#"{}"name":{},"{}":"{input}""#,
        namespace.unwrap_or_default(),
        json::quote(&call.name.name),
        names(call.kind).1
    )
}

fn whole_call((block, call): (&Block, &Call)) -> String {
    let input = if call.kind == ToolKind::Custom { block.custom_input() } else { block.text.as_str().into() };
    format!(r#"{{{}"{}":{{{}}}}}"#, identity(call), names(call.kind).0, details(call, &input))
}

/// The members that carry the thinking to the next turn.
fn thoughts(reply: &Progress) -> Option<String> {
    let thoughts = || reply.message.blocks.iter().filter_map(Block::thought).enumerate();
    thoughts().next()?;
    let slots = reply.message.blocks.iter().filter_map(|block| match block.kind {
        BlockKind::Text => Some(Slot::Text(block.decoded()?.len())),
        BlockKind::Call(_) => Some(Slot::Call),
        _ => block.thought().map(|_| Slot::Thought),
    });
    let order = Slot::write_order(&slots.collect::<Vec<_>>());
    let notes = |index| if index == 0 { Notes { order: order.as_deref(), ..reply.notes() } } else { Notes::default() };
    let blocks: Vec<_> = thoughts().map(|(index, thought)| thought.block(notes(index))).collect();
    let details: Vec<_> = thoughts().map(|(index, thought)| thought.detail(index, notes(index))).collect();
    Some(format!(r#""thinking_blocks":[{}],"reasoning_details":[{}]"#, blocks.join(","), details.join(",")))
}

fn finish_reason(reply: &Progress) -> &'static str {
    match reply.message.stop {
        Stop::Length => "\"length\"",
        Stop::Refusal => "\"content_filter\"",
        Stop::Ended if reply.message.calls().next().is_none() => "\"stop\"",
        Stop::Ended if reply.plan.is_legacy => "\"function_call\"",
        Stop::Ended => "\"tool_calls\"",
    }
}

fn usage(Message { usage, .. }: &Message) -> String {
    format!(
        concat!(
            r#"{{"prompt_tokens":{},"completion_tokens":{},"total_tokens":{},"#,
            r#""prompt_tokens_details":{{"cached_tokens":{},"cache_write_tokens":{}}},"#,
            r#""completion_tokens_details":{{"reasoning_tokens":{}}}}}"#,
        ),
        usage.input(),
        usage.output,
        usage.total(),
        usage.cache_reads,
        usage.cache_writes,
        usage.reasoning,
    )
}
