//! Every upstream operation that a gateway key can reach. An upstream path is built from one of these and
//! never from the client's, so no spelling of a path reaches anything else.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::base::fields::is_name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Messages,
    CountTokens,
    ListModels,
    GetModel { id: String },
    Upload,
    CreateBatch,
    List(ResourceKind),
    Item { kind: ResourceKind, id: String, action: Action },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Get,
    /// A file's content, or a batch's results.
    Download,
    Cancel,
    Delete,
}

impl Operation {
    pub fn route(method: &str, path: &str) -> Option<Self> {
        let segments: Vec<&str> = unversioned(path)?.splitn(5, '/').collect();
        let (kind, rest) = match (method, segments.as_slice()) {
            ("POST", ["messages"]) => return Some(Self::Messages),
            ("POST", ["messages", "count_tokens"]) => return Some(Self::CountTokens),
            ("GET", ["models"]) => return Some(Self::ListModels),
            ("GET", ["models", id]) if is_name(id) => return Some(Self::GetModel { id: (*id).into() }),
            ("POST", ["files"]) => return Some(Self::Upload),
            ("POST", ["messages", "batches"]) => return Some(Self::CreateBatch),
            (_, ["files", rest @ ..]) => (ResourceKind::File, rest),
            (_, ["messages", "batches", rest @ ..]) => (ResourceKind::Batch, rest),
            _ => return None,
        };
        let (id, action) = match (method, kind, rest) {
            ("GET", _, []) => return Some(Self::List(kind)),
            ("GET", _, [id]) => (id, Action::Get),
            ("DELETE", _, [id]) => (id, Action::Delete),
            ("GET", ResourceKind::File, [id, "content"]) | ("GET", ResourceKind::Batch, [id, "results"]) => {
                (id, Action::Download)
            }
            ("POST", ResourceKind::Batch, [id, "cancel"]) => (id, Action::Cancel),
            _ => return None,
        };
        is_id(id).then(|| Self::Item { kind, id: (*id).into(), action })
    }

    pub fn method(&self) -> &'static str {
        match self {
            Self::Messages | Self::CountTokens | Self::Upload | Self::CreateBatch => "POST",
            Self::Item { action: Action::Cancel, .. } => "POST",
            Self::Item { action: Action::Delete, .. } => "DELETE",
            _ => "GET",
        }
    }

    pub(crate) fn path(&self) -> String {
        let collection =
            |kind: &ResourceKind| if *kind == ResourceKind::Batch { "/v1/messages/batches" } else { "/v1/files" };
        match self {
            Self::Messages => "/v1/messages".into(),
            Self::CountTokens => "/v1/messages/count_tokens".into(),
            Self::ListModels => "/v1/models".into(),
            Self::GetModel { id } => format!("/v1/models/{id}"),
            Self::Upload => collection(&ResourceKind::File).into(),
            Self::CreateBatch => collection(&ResourceKind::Batch).into(),
            Self::List(kind) => collection(kind).into(),
            Self::Item { kind, id, action } => {
                let leaf = match (action, kind) {
                    (Action::Download, ResourceKind::Batch) => "/results",
                    (Action::Download, _) => "/content",
                    (Action::Cancel, _) => "/cancel",
                    (Action::Get | Action::Delete, _) => "",
                };
                format!("{}/{id}{leaf}", collection(kind))
            }
        }
    }

    /// The operation's name in the log.
    pub fn label(&self) -> &'static str {
        match (self, self.kind()) {
            (Self::Messages, _) => "messages",
            (Self::CountTokens, _) => "count_tokens",
            (_, Some(ResourceKind::Batch)) => "batches",
            (_, Some(_)) => "files",
            (_, None) => "models",
        }
    }

    /// The kind of resource that it makes, lists or acts on.
    pub fn kind(&self) -> Option<ResourceKind> {
        match self {
            Self::Upload => Some(ResourceKind::File),
            Self::CreateBatch => Some(ResourceKind::Batch),
            Self::List(kind) | Self::Item { kind, .. } => Some(*kind),
            _ => None,
        }
    }

    /// Doing it twice would make two resources.
    pub fn creates(&self) -> bool {
        matches!(self, Self::Upload | Self::CreateBatch)
    }

    pub fn has_body(&self) -> bool {
        matches!(self, Self::Messages | Self::CountTokens) || self.creates()
    }

    pub fn downloads(&self) -> bool {
        matches!(self, Self::Item { action: Action::Download, .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ResourceKind {
    File,
    Batch,
    Container,
    /// A reply that a later request may continue from.
    Thread,
}

impl ResourceKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Batch => "batch",
            Self::Container => "container",
            Self::Thread => "thread",
        }
    }
}

/// An agent's path from after its `/v1/`. Clients disagree on whether a base URL ends in `/v1`, so that may be missing
/// or doubled.
pub fn unversioned(path: &str) -> Option<&str> {
    ["/v1/v1/", "/v1/", "/"].into_iter().find_map(|start| path.strip_prefix(start))
}

pub(crate) fn is_id(text: &str) -> bool {
    (1..=128).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
}
