//! The containers and files that code execution makes, as a reply names them.

use alloc::vec::Vec;

use super::{Resource, ResourceState};
use crate::base::json;
use crate::wire::operation::{ResourceKind, is_id};

const MAX_DEPTH: u8 = 8;

/// Reads a message, a stream event or a line of batch results. Only members that the API itself fills are
/// followed: a tool's `input` is the model's to write, and must not be able to claim a file.
pub fn created_in(json: &[u8]) -> Vec<Resource> {
    let mut made = Vec::new();
    if [b"\"container\"".as_slice(), b"\"file_id\""].iter().any(|key| memchr::memmem::find(json, key).is_some()) {
        search(str::from_utf8(json).unwrap_or_default(), MAX_DEPTH, &mut made);
    }
    made
}

fn search(value: &str, depth: u8, made: &mut Vec<Resource>) {
    let Some(depth) = depth.checked_sub(1) else { return };
    let named = |kind, id: Option<alloc::borrow::Cow<'_, str>>| {
        id.filter(|id| is_id(id)).map(|id| Resource { id: id.into(), kind, known: ResourceState::Named })
    };
    json::items(value).for_each(|item| search(item, depth, made));
    json::members(value).for_each(|member| match &*member.name() {
        "result" | "message" | "delta" | "content_block" | "content" => search(member.value, depth, made),
        "container" => made.extend(named(ResourceKind::Container, json::get_text(member.value, "id"))),
        "file_id" if json::get_text(value, "type").is_some_and(|kind| kind.ends_with("code_execution_output")) => {
            made.extend(named(ResourceKind::File, json::text(member.value)));
        }
        _ => {}
    });
}

/// The thread that a message, or its `message_start`, leaves for a request that asked for one.
pub fn thread_of(json: &[u8]) -> Option<Resource> {
    let json = str::from_utf8(json).ok()?;
    let id = json::get_text(json::get(json, "message").unwrap_or(json), "id").filter(|id| is_id(id))?;
    Some(Resource { id: id.into(), kind: ResourceKind::Thread, known: ResourceState::Named })
}
