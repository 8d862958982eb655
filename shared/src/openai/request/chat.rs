//! Chat's `messages`.

use super::conversation::{CallInput, Conversation, Progress};
use super::tools::{Tools, name_in};
use super::values::{self, Result};
use super::writer::Marker;
use crate::base::json;
use crate::openai::error::RequestError;
use crate::openai::thinking::{Slot, Thought};

pub(super) fn write_message<'a>(
    conversation: &mut Conversation<'a>,
    tools: &Tools<'_>,
    message: &'a str,
) -> Result<Progress> {
    let names = ["role", "content", "tool_call_id", "name", "cache_control"];
    let [role, content, call_id, name, cache_control] = json::pick(message, names);
    let content = ("content", content);
    let mut result_of = |member, id| conversation.result((member, &values::call_id(member, id)?), content);
    match &*values::required_word("role", role)? {
        "tool" => result_of("tool_call_id", call_id)?,
        // The old form has no ids, so the function's name stands for one.
        "function" => result_of("name", name)?,
        "assistant" => write_assistant(conversation, tools, message)?,
        role @ ("system" | "developer" | "user") => {
            if matches!(conversation.message(role != "user", content)?, Progress::Deferred) {
                return Ok(Progress::Deferred);
            }
        }
        _ => return Err(RequestError::must_be("role", "`system`, `developer`, `user`, `assistant` or `tool`")),
    }
    conversation.mark(Marker::of(cache_control));
    Ok(Progress::Written)
}

fn write_assistant<'a>(conversation: &mut Conversation<'a>, tools: &Tools<'_>, message: &'a str) -> Result {
    let names = ["content", "refusal", "tool_calls", "function_call", "thinking_blocks", "reasoning_details", "audio"];
    let [content, refusal, calls, legacy_call, blocks, details, audio] = json::pick(message, names);
    if audio.is_some() {
        return Err(RequestError::unsupported("audio", "Claude does not speak", "send its transcript as `content`"));
    }
    let (content, calls) = (content.or(refusal), values::list("tool_calls", calls)?);
    let has_thought = |list: &&str| json::items(list).any(|item| Thought::read(item).is_some());
    let thoughts = blocks.filter(has_thought).or(details).unwrap_or_default();
    let write_call = |conversation: &mut Conversation<'a>, (index, call): (usize, &'a str)| {
        write_call(conversation, tools, call).map_err(|error| error.at(index).within("tool_calls"))
    };
    let order = json::items(thoughts).next().and_then(Thought::read).and_then(|(_, notes)| notes.order);
    let text =
        order.filter(|_| conversation.out.fits(message.len())).and_then(|_| json::text(content.unwrap_or("\"\"")));
    let (mut thoughts, mut calls) = (json::items(thoughts), json::items(calls).enumerate());
    if let Some((slots, text)) =
        order.map(Slot::read_order).zip(text).filter(|(slots, text)| is_cut_by(text, slots.clone()))
    {
        let mut rest = &*text;
        for slot in slots {
            match slot {
                Slot::Thought => thoughts.next().into_iter().for_each(|thought| conversation.thought(thought)),
                Slot::Call => calls.next().map_or(Ok(()), |call| write_call(conversation, call))?,
                Slot::Text(length) => {
                    let (piece, after) = rest.split_at_checked(length).unwrap_or_default();
                    conversation.assistant_text(piece)?;
                    rest = after;
                }
            }
        }
    } else {
        thoughts.for_each(|thought| conversation.thought(thought));
        conversation.assistant_content(content)?;
    }
    calls.try_for_each(|call| write_call(conversation, call))?;
    let Some(call) = values::object("function_call", legacy_call)? else { return Ok(()) };
    let name = name_in(call).map_err(|error| error.within("function_call"))?;
    conversation.call(&name.name, &tools.upstream_name(&name), CallInput::Arguments(json::get(call, "arguments")))
}

/// False if the client has changed the text since the reply gave its order.
fn is_cut_by(text: &str, mut slots: impl Iterator<Item = Slot>) -> bool {
    slots.try_fold(text, |rest, slot| if let Slot::Text(length) = slot { rest.get(length..) } else { Some(rest) })
        == Some("")
}

fn write_call<'a>(conversation: &mut Conversation<'a>, tools: &Tools<'_>, call: &'a str) -> Result {
    let [id, function, custom] = json::pick(call, ["id", "function", "custom"]);
    let id = values::call_id("id", id)?;
    let (member, details) = if custom.is_some() { ("custom", custom) } else { ("function", function) };
    let details = values::required(member, values::object(member, details)?)?;
    let mut write = || {
        let input = match custom {
            Some(_) => CallInput::Custom(values::escaped("input", json::get(details, "input"))?.unwrap_or_default()),
            None => CallInput::Arguments(json::get(details, "arguments")),
        };
        conversation.call(&id, &tools.upstream_name(&name_in(details)?), input)
    };
    write().map_err(|error: RequestError| error.within(member))
}
