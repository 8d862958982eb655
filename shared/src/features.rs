//! What a request needs of an account: the parts of the API that some clouds lack, and the files and
//! containers that only one account holds.

use alloc::collections::BTreeSet;
use alloc::string::String;
use memchr::memmem;
use serde::{Deserialize, Serialize};

use crate::body::BodyError;
use crate::json;

const MOST_NAMES: usize = 1000;
/// The API's deepest file is nine levels into `messages`: in a document's content, in a tool result.
const DEEPEST: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feature {
    Advisor,
    BodyOver20Mb,
    BodyOver30Mb,
    CodeExecution,
    Containers,
    Fallbacks,
    Files,
    Mcp,
    StructuredOutputs,
    UrlSources,
    WebFetch,
    WebSearch,
}

pub type Features = BTreeSet<Feature>;

#[derive(Default)]
pub struct Needs {
    pub features: Features,
    /// The ids of files and containers. A key may name only its own, so the search errs on finding too many.
    pub names: BTreeSet<String>,
}

impl Needs {
    /// Adds what one top-level member of a body uses. Shapes that do not fit are the upstream's to refuse.
    pub(crate) fn note(&mut self, name: &str, value: &str) -> Result<(), BodyError> {
        match name {
            _ if matches!(value, "null" | "[]") => {}
            "container" => {
                self.features.insert(Feature::Containers);
                let mut named = self.name(value);
                json::members(value, |member| {
                    if member.name() == "id" && named.is_ok() {
                        named = self.name(member.value);
                    }
                });
                return named;
            }
            "fallbacks" => self.features.extend([Feature::Fallbacks]),
            "mcp_servers" => self.features.extend([Feature::Mcp]),
            "output_config" => self.features.extend(json::get(value, "format").map(|_| Feature::StructuredOutputs)),
            "tools" => json::items(value, |tool| self.features.extend(server_tool(tool))),
            "messages" | "system" => return self.search(value, 0),
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn merge(&mut self, mut other: Self) -> Result<(), BodyError> {
        self.features.append(&mut other.features);
        self.names.extend(other.names);
        self.check_count()
    }

    /// Whether a reply could name a new container or file. Every server tool may run code.
    pub fn may_make_resources(&self) -> bool {
        use Feature::{CodeExecution, Containers, Files, WebFetch, WebSearch};
        [CodeExecution, Containers, Files, WebFetch, WebSearch].iter().any(|feature| self.features.contains(feature))
    }

    fn search(&mut self, value: &str, depth: usize) -> Result<(), BodyError> {
        if value.starts_with('"') || !may_hold_source(value.as_bytes()) {
            return Ok(());
        }
        if depth > DEEPEST {
            return Err(BodyError::TooMany(DEEPEST, "levels of nested content"));
        }
        let mut searched = Ok(());
        json::items(value, |item| {
            if searched.is_ok() {
                searched = self.search(item, depth + 1);
            }
        });
        json::members(value, |member| {
            if searched.is_ok() {
                searched = self.search_member(&member.name(), member.value, depth);
            }
        });
        searched
    }

    fn search_member(&mut self, name: &str, value: &str, depth: usize) -> Result<(), BodyError> {
        match name {
            // A tool's arguments and definition are free-form, and the API reads no file from them.
            "input" | "input_schema" | "input_examples" => return Ok(()),
            "file_id" if value != "null" => {
                self.features.insert(Feature::Files);
                return self.name(value);
            }
            "source" if json::get_text(value, "type").is_some_and(|kind| kind == "url") => {
                self.features.insert(Feature::UrlSources);
            }
            _ => {}
        }
        self.search(value, depth + 1)
    }

    fn name(&mut self, value: &str) -> Result<(), BodyError> {
        // No id is this long, so the shortened one is refused as unknown too.
        self.names.extend(json::text(value).map(|id| id.chars().take(200).collect()));
        self.check_count()
    }

    fn check_count(&self) -> Result<(), BodyError> {
        if self.names.len() > MOST_NAMES { Err(BodyError::TooMany(MOST_NAMES, "files")) } else { Ok(()) }
    }
}

/// Spares nearly every request a second parse. A key could also be spelt with escapes of its letters.
fn may_hold_source(json: &[u8]) -> bool {
    let escapes_a_letter = |at: usize| matches!(json.get(at + 4), Some(b'5'..=b'7'));
    memmem::find(json, b"\"file_id\"").is_some()
        || memmem::find(json, b"\"url\"").is_some()
        || memmem::find_iter(json, b"\\u00").any(escapes_a_letter)
}

fn server_tool(tool: &str) -> Option<Feature> {
    let known = [
        ("advisor", Feature::Advisor),
        ("code_execution", Feature::CodeExecution),
        ("web_fetch", Feature::WebFetch),
        ("web_search", Feature::WebSearch),
    ];
    let kind = json::get_text(tool, "type")?;
    known.into_iter().find_map(|(start, feature)| kind.starts_with(start).then_some(feature))
}
