//! The parts of the Messages API that some clouds lack, and how a request shows that it uses them.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;
use memchr::memmem;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// A message, its blocks, a tool result's blocks, and a document's own.
const DEEPEST_CONTENT: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feature {
    Advisor,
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

#[derive(Deserialize)]
struct Node<'a> {
    #[serde(rename = "type")]
    kind: Option<String>,
    #[serde(borrow)]
    source: Option<&'a RawValue>,
    #[serde(borrow)]
    content: Option<&'a RawValue>,
    #[serde(borrow)]
    format: Option<&'a RawValue>,
}

/// Adds what one top-level member of a body uses. Shapes that do not fit are the upstream's to refuse.
pub(crate) fn note(found: &mut Features, name: &str, value: &str) {
    match name {
        _ if matches!(value, "null" | "[]") => {}
        "container" => found.extend([Feature::Containers]),
        "fallbacks" => found.extend([Feature::Fallbacks]),
        "mcp_servers" => found.extend([Feature::Mcp]),
        "output_config" => {
            found.extend(node(value).and_then(|config| config.format).map(|_| Feature::StructuredOutputs))
        }
        "tools" => found.extend(nodes(value).filter_map(|tool| server_tool(&tool.kind?))),
        // The search spares nearly every request a second pass over its messages.
        "messages"
            if ["\"file_id\"", "\"url\""]
                .iter()
                .any(|key| memmem::find(value.as_bytes(), key.as_bytes()).is_some()) =>
        {
            note_sources(found, value, DEEPEST_CONTENT);
        }
        _ => {}
    }
}

fn server_tool(kind: &str) -> Option<Feature> {
    let known = [
        ("advisor", Feature::Advisor),
        ("code_execution", Feature::CodeExecution),
        ("web_fetch", Feature::WebFetch),
        ("web_search", Feature::WebSearch),
    ];
    known.into_iter().find_map(|(start, feature)| kind.starts_with(start).then_some(feature))
}

fn note_sources(found: &mut Features, list: &str, depth: u8) {
    for block in nodes(list) {
        let source = block.source.and_then(|source| node(source.get()));
        match (block.kind.as_deref(), source.as_ref().and_then(|source| source.kind.as_deref())) {
            (Some("container_upload"), _) | (_, Some("file")) => found.extend([Feature::Files]),
            (_, Some("url")) => found.extend([Feature::UrlSources]),
            _ => {}
        }
        if let Some(content) = block.content.or_else(|| source?.content).filter(|_| depth > 1) {
            note_sources(found, content.get(), depth - 1);
        }
    }
}

fn node(json: &str) -> Option<Node<'_>> {
    serde_json::from_str(json).ok()
}

fn nodes(list: &str) -> impl Iterator<Item = Node<'_>> {
    serde_json::from_str::<Vec<&RawValue>>(list).unwrap_or_default().into_iter().filter_map(|item| node(item.get()))
}
