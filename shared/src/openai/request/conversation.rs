//! Writes `system` and `messages` from a flat run of messages, calls and results, as the upstream requires them: roles
//! take turns, a user opens and ends, and a turn's results lead the very next message.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use super::call_ids::CallIds;
use super::content::{Part, write_own_text, write_text};
use super::values::{self, Result, shown};
use super::writer::{Marker, Writer};
use crate::base::json;
use crate::openai::error::RequestError;
use crate::openai::plan::{CUSTOM_INPUT, NAME_OVERHEAD};
use crate::openai::thinking::{Notes, Thought};

/// Stand where the upstream needs a user's message and the client has none.
const NO_MESSAGE: &str = "(no message)";
const GO_ON: &str = "(continue)";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    Start,
    System,
    User,
    Assistant,
}

#[derive(Clone, Copy)]
pub(super) enum CallInput<'a> {
    /// The JSON value that a function's `arguments` had, if any.
    Arguments(Option<&'a str>),
    /// Still escaped.
    Custom(&'a str),
}

/// Whether an item was written, or has to wait for the open calls' results.
pub(super) enum Progress {
    Written,
    Deferred,
}

/// What the written conversation has of thinking.
#[derive(Clone, Copy, Default)]
pub(super) struct Thoughts {
    pub(super) are_replayed: bool,
    /// How many come before the last one that [restarts](Notes::restarts).
    pub(super) before_restart: usize,
    /// It ends within a tool loop that opened without any.
    pub(super) lack_in_open_turn: bool,
}

pub(super) struct Conversation<'a> {
    pub(super) out: Writer<'a>,
    section: Section,
    /// The gateway's own, which ends the system prompt.
    instruction: Option<String>,
    ids: CallIds,
    has_blank_user_message: bool,
    /// The last user message had results, so the assistant's turn goes on.
    continues_turn: bool,
    /// Thinking blocks that nothing has followed yet. The upstream refuses a message that ends in one.
    unwritten_thoughts: String,
    /// The [prompt](Notes::prompt) of the first of those.
    unwritten_prompt: Option<String>,
    thoughts_seen: usize,
    thoughts_to_skip: usize,
    thoughts: Thoughts,
}

impl<'a> Conversation<'a> {
    pub(super) fn new(out: Writer<'a>, instruction: Option<String>, thoughts_to_skip: usize) -> Self {
        Self {
            out,
            section: Section::Start,
            instruction,
            ids: CallIds::default(),
            has_blank_user_message: false,
            continues_turn: false,
            unwritten_thoughts: String::new(),
            unwritten_prompt: None,
            thoughts_seen: 0,
            thoughts_to_skip,
            thoughts: Thoughts::default(),
        }
    }

    /// Has `write` take each item of the client's list, and again those that it deferred.
    pub(super) fn each_item(
        &mut self,
        name: &str,
        list: Option<&'a str>,
        mut write: impl FnMut(&mut Self, &'a str) -> Result<Progress>,
    ) -> Result {
        let (mut deferred, list) = (Vec::new(), values::list(name, list)?);
        let mut write = |this: &mut Self, index, item| {
            values::object("", Some(item)).and_then(|_| write(this, item)).map_err(|error| error.at(index).within(name))
        };
        for (index, item) in json::items(list).enumerate() {
            if matches!(write(self, index, item)?, Progress::Deferred) && self.out.charge(NAME_OVERHEAD) {
                deferred.push((index, item));
            }
            if self.out.is_full() {
                return Ok(());
            }
            if self.ids.unanswered().is_none() {
                deferred.drain(..).try_for_each(|(index, item)| write(self, index, item).map(drop))?;
            }
        }
        self.require_results().map_err(|error| error.within(name))
    }

    /// A message that is not the assistant's. A system message after the opening becomes the user's text where it
    /// stands: in the system prompt it would change the prefix of every turn before it.
    pub(super) fn message(&mut self, is_system: bool, (name, content): (&str, Option<&'a str>)) -> Result<Progress> {
        if self.ids.unanswered().is_some() {
            return Ok(Progress::Deferred);
        }
        self.unwritten_thoughts.clear();
        self.has_blank_user_message |= !is_system && self.section != Section::User;
        Part::each(name, content, |part, marker| {
            match part {
                Part::Text(_) if is_system && matches!(self.section, Section::Start | Section::System) => {
                    self.enter_system()
                }
                _ => self.enter_user(false),
            }
            part.write(&mut self.out).map(|()| self.out.mark(marker))
        })?;
        Ok(Progress::Written)
    }

    pub(super) fn assistant_content(&mut self, content: Option<&'a str>) -> Result {
        Part::each("content", content, |part, marker| match part {
            Part::Text(text) => self.enter_assistant().map(|()| {
                write_text(text, &mut self.out);
                self.out.mark(marker);
            }),
            Part::Thought(block) => {
                self.thought(block);
                Ok(())
            }
            Part::Media(_) => {
                Err(RequestError::unsupported("type", "an assistant message takes only text", "send it as the user"))
            }
        })
    }

    /// For text that is not in the client's body as it stands.
    pub(super) fn assistant_text(&mut self, text: &str) -> Result {
        if !text.trim().is_empty() {
            self.enter_assistant()?;
            write_own_text(text, &mut self.out);
        }
        Ok(())
    }

    /// Takes the JSON of a thinking block in any of its forms.
    pub(super) fn thought(&mut self, object: &str) {
        let Some((thought, Notes { restarts, prompt, .. })) = Thought::read(object) else { return };
        if restarts {
            self.thoughts.before_restart = self.thoughts_seen;
        }
        self.thoughts_seen += 1;
        if self.thoughts_seen > self.thoughts_to_skip && self.out.fits(self.unwritten_thoughts.len() + object.len()) {
            if self.unwritten_thoughts.is_empty() {
                self.unwritten_prompt = prompt.and_then(json::unescaped).filter(|prompt| !prompt.trim().is_empty());
            } else {
                self.unwritten_thoughts.push(',');
            }
            self.unwritten_thoughts += &thought.block(Notes::default());
        }
    }

    /// `name` is the upstream's.
    pub(super) fn call(&mut self, id: &str, name: &str, input: CallInput<'a>) -> Result {
        self.enter_assistant()?;
        if !self.out.charge(3 * (id.len() + NAME_OVERHEAD)) {
            return Ok(());
        }
        self.out.entry(r#"{"type":"tool_use","id":""#);
        self.out.push_all([&self.ids.call(id), r#"","name":""#, name, r#"","input":"#]);
        match input {
            CallInput::Custom(text) => self.wrapped(CUSTOM_INPUT, text),
            CallInput::Arguments(None) => self.out.push("{}"),
            CallInput::Arguments(Some(object)) if object.starts_with('{') => self.out.push(object),
            CallInput::Arguments(value) => self.arguments(values::escaped("arguments", value)?.zip(value)),
        }
        self.out.end_markable();
        Ok(())
    }

    /// They keep their text, and so the order of their keys and all their digits.
    fn arguments(&mut self, given: Option<(&'a str, &'a str)>) {
        let Some((escaped, string)) = given.filter(|(escaped, _)| !json::is_blank(escaped)) else {
            return self.out.push("{}");
        };
        match self.out.fits(escaped.len()).then(|| json::text(string)).flatten() {
            Some(text) if json::is_object(&text) => self.out.push(text.trim()),
            // As when a limit cut them. This is how Anthropic says to show the model that.
            _ => self.wrapped("INVALID_JSON", escaped),
        }
    }

    fn wrapped(&mut self, member: &str, escaped: &'a str) {
        self.out.push_all(["{\"", member, "\":"]);
        self.out.string(escaped);
        self.out.push("}");
    }

    /// Each argument has the name that it has in the client's API.
    pub(super) fn result(&mut self, (id_name, id): (&str, &str), (name, content): (&str, Option<&'a str>)) -> Result {
        self.begin_result((id_name, id))?;
        let (mut is_open, mut last_marker) = (false, None);
        // Some clients send a tool's value as it is.
        if let Some(value) = content.filter(|content| !content.starts_with('"') && !is_list_of_parts(content)) {
            self.out.push(r#","content":["#);
            write_own_text(value, &mut self.out);
            is_open = true;
        } else {
            Part::each(name, content, |part, marker| {
                self.out.push(if mem::replace(&mut is_open, true) { "" } else { r#","content":["# });
                last_marker = marker.or(last_marker);
                part.write(&mut self.out)
            })?;
        }
        self.out.push(if is_open { "]" } else { "" });
        self.out.end_markable();
        // The upstream takes none inside a result.
        self.out.mark(last_marker);
        Ok(())
    }

    pub(super) fn own_result(&mut self, id: (&str, &str), text: &str) -> Result {
        self.begin_result(id)?;
        self.out.push(r#","content":"#);
        self.out.own_string(text);
        self.out.end_markable();
        Ok(())
    }

    fn begin_result(&mut self, (name, given): (&str, &str)) -> Result {
        let Some(id) = self.ids.result(given).or_else(|| self.out.is_full().then(String::new)) else {
            let problem = format!("no call with the id `{}` awaits a result; send the call before it", shown(given));
            return Err(RequestError::invalid(name, problem));
        };
        self.unwritten_thoughts.clear();
        self.enter_user(true);
        self.out.entry(r#"{"type":"tool_result","tool_use_id":""#);
        self.out.push_all([&id, "\""]);
        Ok(())
    }

    pub(super) fn mark(&mut self, marker: Option<Marker>) {
        self.out.mark(marker);
    }

    /// Ends it with `prompt`, if there is one. From Claude 4.6 on a conversation cannot end with the assistant, and OpenAI
    /// answers such a one with a new message, so that gets a prompt too. Gives the one that it wrote.
    pub(super) fn finish(mut self, prompt: Option<String>) -> (Writer<'a>, Thoughts, Option<String>) {
        self.stand_in_for_user();
        let prompt = prompt.or_else(|| (self.section == Section::Assistant).then(|| GO_ON.into()));
        prompt.iter().for_each(|prompt| self.write_as_user(prompt));
        self.out.push("]}]");
        self.thoughts.lack_in_open_turn &= self.continues_turn;
        (self.out, self.thoughts, prompt)
    }

    fn require_results(&self) -> Result {
        self.ids.unanswered().map_or(Ok(()), |id| {
            let problem =
                format!("the call `{}` has no result; send one before the assistant's next message", shown(id));
            Err(RequestError::invalid("", problem))
        })
    }

    fn enter_system(&mut self) {
        if mem::replace(&mut self.section, Section::System) == Section::Start {
            self.out.entry(r#""system":["#);
        }
    }

    fn enter_user(&mut self, for_result: bool) {
        self.has_blank_user_message = false;
        if let Some(instruction) = self.instruction.take() {
            self.enter_system();
            write_own_text(&instruction, &mut self.out);
        }
        match mem::replace(&mut self.section, Section::User) {
            Section::User => return,
            Section::Start => self.out.entry(r#""messages":["#),
            Section::System => self.out.push(r#"],"messages":["#),
            Section::Assistant => self.out.push("]},"),
        }
        self.out.push(r#"{"role":"user","content":["#);
        self.continues_turn = for_result;
    }

    fn write_as_user(&mut self, text: &str) {
        self.enter_user(false);
        write_own_text(text, &mut self.out);
    }

    fn stand_in_for_user(&mut self) {
        if self.has_blank_user_message || matches!(self.section, Section::Start | Section::System) {
            self.write_as_user(NO_MESSAGE);
        }
    }

    fn enter_assistant(&mut self) -> Result {
        self.stand_in_for_user();
        let thoughts = mem::take(&mut self.unwritten_thoughts);
        if let Some(prompt) = self.unwritten_prompt.take().filter(|_| !thoughts.is_empty()) {
            self.write_as_user(&prompt);
        }
        if mem::replace(&mut self.section, Section::Assistant) == Section::User {
            self.require_results()?;
            self.out.push(r#"]},{"role":"assistant","content":["#);
            if !self.continues_turn {
                self.thoughts.lack_in_open_turn = thoughts.is_empty();
            }
        }
        if !thoughts.is_empty() {
            self.out.entry(&thoughts);
            self.thoughts.are_replayed = true;
        }
        Ok(())
    }
}

fn is_list_of_parts(content: &str) -> bool {
    content.starts_with('[') && json::items(content).all(|item| json::get(item, "type").is_some())
}
