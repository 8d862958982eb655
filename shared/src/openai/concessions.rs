//! What a translated request gives up when accounts refuse it. OpenAI's API would have served it, and its clients know
//! nothing of these rules.

use alloc::string::String;
use alloc::vec::Vec;

use crate::provider::phrases::{self, Topic};
use crate::wire::reply::Reply;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Concessions {
    /// Earlier turns' thinking, which some models take only while the instructions, tools and messages before it are
    /// unchanged.
    pub(super) thinking: bool,
    /// Schemas that the upstream enforces, which some accounts lack.
    pub(super) strict: bool,
}

impl Concessions {
    /// What to give up after `refusal`, if that may help. `possible` is what the refused request could still give up.
    /// The wording only spares what is not at fault.
    pub fn after(self, refusal: &Reply, possible: Self) -> Option<Self> {
        if refusal.status != 400 || possible == Self::default() {
            return None;
        }
        let more = match phrases::topic(refusal) {
            Some(Topic::Length | Topic::ContentPolicy) => return None,
            Some(Topic::Thinking) if possible.thinking => Self { strict: false, ..possible },
            Some(Topic::Schema) if possible.strict => Self { thinking: false, ..possible },
            _ => possible,
        };
        Some(Self { thinking: self.thinking || more.thinking, strict: self.strict || more.strict })
    }

    pub(super) fn header(self) -> Option<(String, String)> {
        let named = [(self.thinking, "thinking"), (self.strict, "strict")];
        let names: Vec<_> = named.into_iter().filter_map(|(is_dropped, name)| is_dropped.then_some(name)).collect();
        (!names.is_empty()).then(|| ("x-tidegate-dropped".into(), names.join(",")))
    }
}
