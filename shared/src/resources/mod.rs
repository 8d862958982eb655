//! Files, batches and containers. Upstream, every key of a workspace sees them all, so the gateway keeps its
//! own record of which gateway key owns each one and which account holds it.

mod made;
mod page;
mod results;

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

pub use self::made::{made_in, thread_of};
pub use self::page::{Cursor, Page, PageQuery};
pub use self::results::Results;
use crate::error::ApiError;
use crate::headers::LONGEST_CLIENT_WAIT_SECS;
use crate::json;
use crate::operation::{Action, Operation};
use crate::provider::Reply;
use crate::splice::{self, Parts, Splice};
use crate::time::Millis;

/// Batches and containers last 30 days upstream. A deleted file is remembered as long, since old turns name it.
const REMEMBERED_SECS: u64 = 35 * 86_400;
const LARGEST_DESCRIPTION: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File,
    Batch,
    Container,
    /// A reply that a later request may continue from.
    Thread,
}

/// What the gateway knows of a resource. A description is the upstream's JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Known {
    /// A reply named it, and nothing has described it yet.
    Named,
    /// A batch that is still running.
    Changing(String),
    Settled(String),
    /// The upstream answered 404, which a wrong credential can cause too.
    Missing,
    Deleted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resource {
    pub id: String,
    pub kind: Kind,
    pub known: Known,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Batch => "batch",
            Self::Container => "container",
            Self::Thread => "thread",
        }
    }
}

impl Resource {
    /// What a whole reply tells of resources.
    pub fn in_reply(operation: &Operation, threaded: bool, reply: &Reply) -> Vec<Self> {
        match operation {
            Operation::Messages if reply.status == 200 => {
                made_in(&reply.body).into_iter().chain(threaded.then(|| thread_of(&reply.body)).flatten()).collect()
            }
            _ => Self::described(operation, reply.status, &reply.body).into_iter().collect(),
        }
    }

    fn described(operation: &Operation, status: u16, body: &[u8]) -> Option<Self> {
        let (kind, body) = (operation.kind()?, str::from_utf8(body).unwrap_or_default());
        let known = match (operation, status) {
            (Operation::List(_), _) => return None,
            (Operation::Item { action: Action::Delete, .. }, 200..300) => Known::Deleted,
            (Operation::Item { action: Action::Get | Action::Delete, .. }, 404) if is_not_found(body) => Known::Missing,
            (_, 200..300) if body.len() > LARGEST_DESCRIPTION || json::get(body, "id").is_none() => Known::Named,
            (_, 200..300) => match json::get_text(body, "processing_status").is_some_and(|status| status != "ended") {
                true => Known::Changing(body.into()),
                false => Known::Settled(body.into()),
            },
            _ => return None,
        };
        let id = match operation {
            Operation::Item { id, .. } => id.clone(),
            _ => json::get_text(body, "id").filter(|id| is_id(id))?.into(),
        };
        Some(Self { id, kind, known })
    }

    /// When its record may go. A file lasts until it is deleted or has expired.
    pub fn expires(&self, now: Millis) -> Option<Millis> {
        let ended = match (self.kind, &self.known) {
            (Kind::File, Known::Settled(description)) => {
                Millis::from_rfc3339(&json::get_text(description, "expires_at")?)?
            }
            (Kind::File, Known::Named | Known::Changing(_)) => return None,
            _ => now,
        };
        Some(ended.plus_secs(REMEMBERED_SECS))
    }

    /// Whether a list has to ask the upstream about it.
    pub fn is_stale(&self) -> bool {
        matches!(self.known, Known::Named | Known::Changing(_))
    }
}

/// Whether a batch's description says that its results can be read.
pub fn has_ended(description: &[u8]) -> bool {
    json::get_text(str::from_utf8(description).unwrap_or_default(), "processing_status").is_some_and(|is| is == "ended")
}

/// A proxy's own 404 page says nothing about the resource.
fn is_not_found(body: &str) -> bool {
    json::get(body, "error")
        .and_then(|error| json::get_text(error, "type"))
        .is_some_and(|kind| kind == "not_found_error")
}

pub(crate) fn is_id(text: &str) -> bool {
    (1..=128).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
}

/// The same for an id that does not exist and for another key's.
pub fn not_found(id: &str) -> ApiError {
    let error = ApiError::new(404, format!("no file, batch, container or thread of this gateway key has the id {id}"));
    // On this code a client sends its conversation again in full.
    if is_thread(id) { error.coded("thread_not_found") } else { error }
}

fn is_thread(id: &str) -> bool {
    id.starts_with("msg_")
}

/// A thread, unlike a file, can start again on another account. So when its own is gone or out for long, the client
/// is told to replay it.
pub(crate) fn refusal_for(names: &BTreeSet<String>, refusal: ApiError) -> ApiError {
    let is_lasting = refusal.retry_after_secs.is_none_or(|secs| secs > LONGEST_CLIENT_WAIT_SECS);
    match names.first().filter(|_| is_lasting && refusal.status != 400 && names.iter().all(|id| is_thread(id))) {
        Some(thread) => ApiError {
            message: format!("the account that holds the thread {thread} is out of use"),
            ..not_found(thread)
        },
        None => refusal,
    }
}

/// The one account that holds everything a request names.
pub fn holder<'a>(
    names: impl IntoIterator<Item = &'a String>,
    account_of: impl Fn(&str) -> Result<Option<String>, ApiError>,
) -> Result<Option<String>, ApiError> {
    let mut first: Option<(&str, String)> = None;
    for id in names {
        let account = account_of(id)?.ok_or_else(|| not_found(id))?;
        let (other, its_account) = first.get_or_insert((id, account.clone()));
        if *its_account != account {
            let message = format!("{other} and {id} are held by different accounts; upload one of them again");
            return Err(ApiError::new(400, message));
        }
    }
    Ok(first.map(|(_, account)| account))
}

/// Makes the `results_url` of a batch, or of each in a list, point at the gateway.
pub fn point_at_gateway(operation: &Operation, reply: &mut Reply, origin: &str) {
    if operation.kind() != Some(Kind::Batch) {
        return;
    }
    let Ok(text) = str::from_utf8(&reply.body) else { return };
    let point = |batch| {
        let (url, id) = json::get(batch, "results_url").zip(json::get_text(batch, "id"))?;
        let results = Operation::Item { kind: Kind::Batch, id: id.into(), action: Action::Download };
        Some(Splice { span: splice::span(text, url), text: json::quote(&format!("{origin}{}", results.path())) })
    };
    let splices = json::items(json::get(text, "data").unwrap_or_default()).chain([text]).filter_map(point).collect();
    reply.body = Parts::spliced(text, splices).concat();
}
