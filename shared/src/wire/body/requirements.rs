//! What a request requires of an account: features that some clouds lack, and files and containers that only one
//! account holds.

use alloc::collections::BTreeSet;
use alloc::string::String;

use memchr::memmem;

use super::error::BodyError;
use crate::base::json;
use crate::wire::features::{Feature, Features};

pub(crate) const MAX_MODELS: usize = 32;
const SEARCHED_KEYS: [&str; 3] = ["\"file_id\"", "\"url\"", "\"definition\""];
const MAX_NAMES: usize = 1000;
/// The API's deepest file is nine levels into `messages`: in a document's content, in a tool result.
const MAX_DEPTH: usize = 16;

#[derive(Default)]
pub struct Requirements {
    pub features: Features,
    /// The ids of files, containers and threads. A key may name only its own, so the search errs on finding too many.
    pub names: BTreeSet<String>,
    /// An advisor's or a fallback's, which allow-lists have to cover too.
    pub other_models: BTreeSet<String>,
}

impl Requirements {
    /// Adds what one top-level member of a body uses. Shapes that do not fit are the upstream's to refuse.
    pub(crate) fn record(&mut self, name: &str, value: &str, may_name_source: bool) -> Result<(), BodyError> {
        match name {
            _ if matches!(value, "null" | "[]") => {}
            "container" => {
                self.features.insert(Feature::Containers);
                self.name(value)?;
                json::all(value, "id").try_for_each(|id| self.name(id))?;
            }
            "thread" => {
                self.features.insert(Feature::Threads);
                json::all(value, "previous_message_id").try_for_each(|id| self.name(id))?;
            }
            "fallbacks" => {
                self.features.insert(Feature::Fallbacks);
                self.other_models.extend(json::text(value).map(|_| "(default fallbacks)".into()));
                json::items(value).for_each(|fallback| self.record_model(fallback));
            }
            "mcp_servers" => self.features.extend([Feature::Mcp]),
            "output_config" => self.features.extend(json::get(value, "format").map(|_| Feature::StructuredOutputs)),
            "output_format" => self.features.extend([Feature::StructuredOutputs]),
            "speed" if json::text(value).is_some_and(|speed| speed == "fast") => {
                self.features.insert(Feature::FastMode);
            }
            "inference_geo" if json::text(value).is_none_or(|geo| geo != "global") => {
                self.features.insert(Feature::InferenceGeo);
            }
            "tools" => json::items(value).for_each(|tool| self.record_tool(tool)),
            "messages" | "system" if may_name_source => return self.search(value, 0),
            _ => {}
        }
        self.check_count()
    }

    pub(crate) fn merge(&mut self, mut other: Self) -> Result<(), BodyError> {
        self.features.append(&mut other.features);
        self.names.extend(other.names);
        self.other_models.extend(other.other_models);
        self.check_count()
    }

    fn search(&mut self, value: &str, depth: usize) -> Result<(), BodyError> {
        if value.starts_with('"') || !may_hold_source(value.as_bytes()) {
            return Ok(());
        }
        if depth > MAX_DEPTH {
            return Err(BodyError::TooMany(MAX_DEPTH, "levels of nested content"));
        }
        json::items(value).try_for_each(|item| self.search(item, depth + 1))?;
        json::members(value).try_for_each(|member| self.search_member(&member.name(), member.value, depth))
    }

    fn search_member(&mut self, name: &str, value: &str, depth: usize) -> Result<(), BodyError> {
        match name {
            // A tool's arguments and definition are free-form, and the API reads no file from them.
            "input" | "input_schema" | "input_examples" => return Ok(()),
            // A turn can add a tool.
            "definition" => {
                self.record_tool(value);
                return Ok(());
            }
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

    fn record_tool(&mut self, tool: &str) {
        let mut is_advisor = false;
        for member in json::members(tool) {
            match &*member.name() {
                "strict" if member.value == "true" => self.features.extend([Feature::StructuredOutputs]),
                "type" => {
                    let features = server_tool(&json::text(member.value).unwrap_or_default());
                    self.features.extend(features);
                    is_advisor |= features.contains(&Feature::Advisor);
                }
                _ => {}
            }
        }
        // Once, however often `type` is repeated: it reads the whole tool again.
        if is_advisor {
            self.record_model(tool);
        }
    }

    fn record_model(&mut self, object: &str) {
        for model in json::all(object, "model").filter_map(json::text) {
            if self.other_models.len() <= MAX_MODELS {
                self.other_models.insert(model.chars().take(256).collect());
            }
        }
    }

    fn check_count(&self) -> Result<(), BodyError> {
        if self.other_models.len() > MAX_MODELS {
            return Err(BodyError::TooMany(MAX_MODELS, "models"));
        }
        if self.names.len() > MAX_NAMES { Err(BodyError::TooMany(MAX_NAMES, "files")) } else { Ok(()) }
    }
}

/// Whether a key, with its quotes, makes a search worthwhile. It could be spelt with escapes.
pub(crate) fn may_name_source(key: &str) -> bool {
    SEARCHED_KEYS.contains(&key) || key.contains('\\')
}

/// The same for a whole value, so that the search enters only the parts that need it.
fn may_hold_source(json: &[u8]) -> bool {
    let escapes_a_letter = |at: usize| matches!(json.get(at + 4), Some(b'5'..=b'7'));
    SEARCHED_KEYS.iter().any(|key| memmem::find(json, key.as_bytes()).is_some())
        || memmem::find_iter(json, b"\\u00").any(escapes_a_letter)
}

fn server_tool(kind: &str) -> &'static [Feature] {
    let known: [(&str, &[Feature]); 7] = [
        ("advisor", &[Feature::Advisor]),
        ("browser_toolset", &[Feature::ComputerToolsets]),
        ("code_execution", &[Feature::CodeExecution]),
        ("computer_toolset", &[Feature::ComputerToolsets]),
        ("web_fetch", &[Feature::WebFetch]),
        ("web_search_20250305", &[Feature::WebSearch]),
        ("web_search", &[Feature::WebSearch, Feature::DynamicWebSearch]),
    ];
    known.into_iter().find_map(|(start, features)| kind.starts_with(start).then_some(features)).unwrap_or_default()
}
