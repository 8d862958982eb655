//! Token counts, as the upstream reports them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub input_tokens: Option<u64>,
    pub output_tokens: Option<u64>,
    pub cache_read_input_tokens: Option<u64>,
    pub cache_creation_input_tokens: Option<u64>,
}

#[derive(Deserialize)]
struct Message {
    usage: Option<Usage>,
}

#[derive(Deserialize)]
struct Carrier {
    usage: Option<Usage>,
    message: Option<Message>,
}

impl Usage {
    /// Takes the counts in a message or a stream event. They are cumulative, so each replaces the last.
    pub fn update(&mut self, json: &[u8]) {
        let carrier = serde_json::from_slice::<Carrier>(json).ok();
        let Some(later) = carrier.and_then(|carrier| carrier.usage.or_else(|| carrier.message?.usage)) else { return };
        *self = Self {
            input_tokens: later.input_tokens.or(self.input_tokens),
            output_tokens: later.output_tokens.or(self.output_tokens),
            cache_read_input_tokens: later.cache_read_input_tokens.or(self.cache_read_input_tokens),
            cache_creation_input_tokens: later.cache_creation_input_tokens.or(self.cache_creation_input_tokens),
        };
    }
}
