//! What an isolate tells the Pool without waiting for an answer, and how it is read across releases.

use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::desk::{Ask, Note, RequestId};
use crate::features::Feature;
use crate::resources::Resource;
use crate::time::Millis;
use crate::usage::Charge;

/// Of the KV keys of parked messages.
pub const PARKED_PREFIX: &str = "parked:";
const PARKED_FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Message {
    /// Resources that an upstream made while the Pool could not record them.
    Made { key_id: String, account_id: String, resources: Vec<Resource> },
    /// What an attempt used before it broke and the request went on to another. It has an `id` of its own.
    Wasted { id: RequestId, arrived: Millis, key_id: String, account_id: String, charges: Vec<Charge> },
    #[serde(untagged)]
    Note(Note),
}

impl Message {
    /// Of a closing note that is not all understood, this reads the part that frees the hold and books the bill.
    pub fn read(text: &str) -> Option<Self> {
        // Notes are tried alone first, since that takes one pass.
        (serde_json::from_str(text).map(Self::Note).or_else(|_| serde_json::from_str(text)).ok())
            .or_else(|| essentials(serde_json::from_str(text).ok()?))
    }

    /// For a Pool that could not read it.
    pub(super) fn essentials(&self) -> Option<Self> {
        essentials(serde_json::to_value(self).ok()?)
    }

    /// Whether it can be heard twice without harm.
    pub(super) fn is_repeatable(&self) -> bool {
        !matches!(self, Self::Note(Note::Attempted(_) | Note::Refused { .. }))
    }
}

/// A closing note without its verdicts, which are what releases add to.
fn essentials(mut note: Value) -> Option<Message> {
    *note.pointer_mut("/Closed/outcomes")? = json!([]);
    let verdict = if note.pointer("/Closed/summary/status")? == 200 { "served" } else { "rejected" };
    if let Some(attempts) = note.pointer_mut("/Closed/summary/attempts") {
        *attempts = json!([{"account": attempts.as_array()?.last()?.get("account")?, "verdict": verdict}]);
    }
    serde_json::from_value(note).map(Message::Note).ok()
}

#[derive(Serialize, Deserialize)]
struct Parked<M> {
    format: u32,
    messages: Vec<M>,
}

/// The KV value for messages that could not be delivered.
pub(super) fn parked(messages: Vec<&Message>) -> String {
    serde_json::to_string(&Parked { format: PARKED_FORMAT, messages }).unwrap_or_default()
}

/// All of a KV value's messages or none: what a later release parked is left whole for that release's Pool.
pub fn unparked(value: &str) -> Option<Vec<Message>> {
    let Parked::<&RawValue> { format, messages } = serde_json::from_str(value).ok()?;
    (format == PARKED_FORMAT).then(|| messages.into_iter().map(|text| Message::read(text.get())).collect())?
}

impl Ask {
    /// Without the features that the previous release's Pool does not know, where they only put accounts in order. A
    /// wish for one region is kept, so that such a Pool refuses the request rather than send it elsewhere.
    pub fn for_previous_release(&self) -> Option<Self> {
        use Feature::{ComputerToolsets, DynamicWebSearch, FastMode};
        let mut ask = self.clone();
        ask.lane.features.retain(|feature| !matches!(feature, ComputerToolsets | DynamicWebSearch | FastMode));
        (ask.lane.features != self.lane.features).then_some(ask)
    }
}
