//! Responses' `input`.

use alloc::format;

use super::conversation::{CallInput, Conversation, Progress};
use super::options::Reasoning;
use super::tools::{SEARCH, Tools, name_in};
use super::values::{self, Result, shown};
use super::writer::Marker;
use crate::base::json;
use crate::openai::error::RequestError;
use crate::openai::plan::{ItemKind, ToolName};
use crate::openai::thinking::unpacked;

/// What the items say beside the conversation.
pub(super) struct Input<'t, 'a> {
    tools: &'t mut Tools<'a>,
    pub(super) reasoning: Option<Reasoning>,
    /// A reference to one of the assistant's messages has had no call after it yet.
    lacks_message: bool,
}

impl<'t, 'a> Input<'t, 'a> {
    pub(super) fn new(tools: &'t mut Tools<'a>) -> Self {
        Self { tools, reasoning: None, lacks_message: false }
    }

    pub(super) fn write(&mut self, conversation: &mut Conversation<'a>, input: Option<&'a str>) -> Result {
        if input.is_some_and(|input| input.starts_with('"')) {
            return conversation.message(false, ("input", input)).map(drop);
        }
        conversation.each_item("input", input, |conversation, item| self.write_item(conversation, item))?;
        self.require_message().map_err(|error| error.within("input"))
    }

    fn write_item(&mut self, conversation: &mut Conversation<'a>, item: &'a str) -> Result<Progress> {
        let names = ["type", "role", "id", "content", "call_id", "output", "cache_control"];
        let [kind, role, id, content, call_id, output, cache_control] = json::pick(item, names);
        let call_id = || values::call_id("call_id", call_id);
        let untyped = if role.is_none() && id.is_some() { "item_reference" } else { "message" };
        match values::word("type", kind)?.as_deref().unwrap_or(untyped) {
            "message" => match &*values::required_word("role", role)? {
                "assistant" => conversation.assistant_content(content)?,
                role @ ("system" | "developer" | "user") => {
                    self.require_message()?;
                    if matches!(conversation.message(role != "user", ("content", content))?, Progress::Deferred) {
                        return Ok(Progress::Deferred);
                    }
                }
                _ => return Err(RequestError::must_be("role", "`system`, `developer`, `user` or `assistant`")),
            },
            "reasoning" => {
                let packed = json::get(item, "encrypted_content").filter(|packed| conversation.out.fits(packed.len()));
                packed.and_then(|packed| unpacked(&json::text(packed)?)).inspect(|block| conversation.thought(block));
            }
            kind @ ("function_call" | "custom_tool_call" | "tool_search_call") => {
                let [arguments, text] = json::pick(item, ["arguments", "input"]);
                let (name, input) = match kind {
                    "function_call" => (name_in(item)?, CallInput::Arguments(arguments)),
                    "custom_tool_call" => {
                        (name_in(item)?, CallInput::Custom(values::escaped("input", text)?.unwrap_or_default()))
                    }
                    _ => (ToolName { namespace: None, name: SEARCH.into() }, CallInput::Arguments(arguments)),
                };
                conversation.call(&call_id()?, &self.tools.upstream_name(&name), input)?;
                self.lacks_message = false;
            }
            "function_call_output" | "custom_tool_call_output" => {
                conversation.result(("call_id", &call_id()?), ("output", output))?
            }
            "tool_search_output" => {
                let found = self.tools.add(("tools", json::get(item, "tools")), &mut conversation.out)?;
                let text = format!("Tools that can now be called too: [{}]", found.join(", "));
                conversation.own_result(("call_id", &call_id()?), &text)?;
            }
            "additional_tools" => drop(self.tools.add(("tools", json::get(item, "tools")), &mut conversation.out)?),
            "configuration_update" => {
                let effort = json::get(item, "reasoning").and_then(|reasoning| json::get(reasoning, "effort"));
                self.reasoning = effort
                    .map(|effort| Reasoning::of_effort("reasoning.effort", effort))
                    .transpose()?
                    .or(self.reasoning);
            }
            // The AI SDK sends these unless told not to. Its tool loop works without the thinking, and without the words
            // that led up to a call; a conversation does not work without its answers.
            "item_reference" => match ItemKind::of_id(&values::required_word("id", id)?) {
                Some(ItemKind::Reasoning) => {}
                Some(ItemKind::Message) => self.lacks_message = true,
                _ => return Err(unresolved()),
            },
            other => {
                let why = format!("a `{}` item has no meaning for Claude", shown(other));
                return Err(RequestError::unsupported("type", &why, "leave it out, or begin a new conversation"));
            }
        }
        conversation.mark(Marker::of(cache_control));
        Ok(Progress::Written)
    }

    fn require_message(&self) -> Result {
        if self.lacks_message { Err(unresolved()) } else { Ok(()) }
    }
}

fn unresolved() -> RequestError {
    let remedy = "send the item itself (in the AI SDK, set providerOptions: { openai: { store: false } })";
    RequestError::unsupported("", "the gateway stores no items, so it cannot resolve an `item_reference`", remedy)
}
