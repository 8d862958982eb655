//! Token counts, as the upstream reports them and as they are charged.

use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

const LONG_PROMPT_TOKENS: u64 = 100_000;
/// No call has more; the bound keeps every sum exact in a JavaScript number.
const MOST_TOKENS: u64 = 1 << 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub input_tokens: Option<u64>,
    pub output_tokens: Option<u64>,
    pub cache_read_input_tokens: Option<u64>,
    pub cache_creation_input_tokens: Option<u64>,
    #[serde(skip_serializing)]
    cache_creation: Option<CacheCreation>,
    #[serde(skip_serializing)]
    server_tool_use: Option<ServerToolUse>,
    #[serde(skip_serializing)]
    speed: Option<String>,
    #[serde(skip_serializing)]
    inference_geo: Option<String>,
    /// Compaction, an advisor and a fallback are billed too, and only these show them.
    #[serde(skip_serializing)]
    iterations: Option<Vec<Usage>>,
    /// An iteration's kind.
    #[serde(rename = "type", skip_serializing)]
    kind: Option<String>,
    /// The model that the reply or the iteration names.
    #[serde(skip_serializing)]
    model: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
struct CacheCreation {
    ephemeral_5m_input_tokens: Option<u64>,
    ephemeral_1h_input_tokens: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
struct ServerToolUse {
    web_search_requests: Option<u64>,
}

/// A message, a stream event or a line of batch results.
#[derive(Deserialize)]
struct Carrier {
    usage: Option<Usage>,
    model: Option<String>,
    #[serde(alias = "result")]
    message: Option<alloc::boxed::Box<Carrier>>,
}

impl Carrier {
    fn usage(self) -> Option<Usage> {
        match self.usage {
            Some(usage) => Some(Usage { model: self.model.filter(crate::fields::is_model), ..usage }),
            None => self.message?.usage(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub cache_read_input_tokens: u64,
    pub cache_write_5m_tokens: u64,
    pub cache_write_1h_tokens: u64,
    pub web_search_requests: u64,
}

/// What moves a price up or down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rate {
    pub long_prompt: bool,
    pub fast: bool,
    pub us_only: bool,
    pub batch: bool,
}

/// Tokens of one model at one rate.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charge {
    pub model: String,
    pub requests: u64,
    pub tokens: Tokens,
    pub rate: Rate,
}

impl Tokens {
    pub fn add(&mut self, other: &Self) {
        self.input_tokens += other.input_tokens;
        self.output_tokens += other.output_tokens;
        self.cache_read_input_tokens += other.cache_read_input_tokens;
        self.cache_write_5m_tokens += other.cache_write_5m_tokens;
        self.cache_write_1h_tokens += other.cache_write_1h_tokens;
        self.web_search_requests += other.web_search_requests;
    }

    pub fn cache_writes(&self) -> u64 {
        self.cache_write_5m_tokens + self.cache_write_1h_tokens
    }

    /// All of the input, cached or not.
    pub fn prompt(&self) -> u64 {
        self.input_tokens + self.cache_read_input_tokens + self.cache_writes()
    }
}

impl Charge {
    pub(crate) fn new(model: &str, tokens: Tokens, rate: Rate) -> Self {
        Self {
            model: model.into(),
            requests: 1,
            tokens,
            rate: Rate { long_prompt: tokens.prompt() > LONG_PROMPT_TOKENS, ..rate },
        }
    }

    /// Keeps one charge for each model and rate.
    pub(crate) fn add_to(self, charges: &mut Vec<Self>) {
        match charges.iter_mut().find(|other| other.model == self.model && other.rate == self.rate) {
            Some(other) => {
                other.requests += self.requests;
                other.tokens.add(&self.tokens);
            }
            None => charges.push(self),
        }
    }
}

impl Usage {
    /// Takes the counts in a message or a stream event. They are cumulative, so each replaces the last.
    pub fn update(&mut self, json: &[u8]) {
        let Some(later) = serde_json::from_slice(json).ok().and_then(Carrier::usage) else { return };
        let earlier = core::mem::take(self);
        *self = Self {
            input_tokens: later.input_tokens.or(earlier.input_tokens),
            output_tokens: later.output_tokens.or(earlier.output_tokens),
            cache_read_input_tokens: later.cache_read_input_tokens.or(earlier.cache_read_input_tokens),
            cache_creation_input_tokens: later.cache_creation_input_tokens.or(earlier.cache_creation_input_tokens),
            cache_creation: later.cache_creation.or(earlier.cache_creation),
            server_tool_use: later.server_tool_use.or(earlier.server_tool_use),
            speed: later.speed.or(earlier.speed),
            inference_geo: later.inference_geo.or(earlier.inference_geo),
            iterations: later.iterations.or(earlier.iterations),
            kind: None,
            model: later.model.or(earlier.model),
        };
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What one request is charged. Without the model that was `asked` for, the reply's is taken.
    pub fn charges(&self, asked: Option<&str>) -> Vec<Charge> {
        let model = asked.or(self.model.as_deref()).unwrap_or("(unknown)");
        let rate = Rate {
            fast: self.speed.as_deref() == Some("fast"),
            us_only: self.inference_geo.as_deref() == Some("us"),
            ..Rate::default()
        };
        let iterations = self.iterations.as_deref().unwrap_or_default();
        if iterations.iter().all(Self::is_ordinary) {
            return [Charge::new(model, self.tokens(), rate)].into();
        }
        let searches = Tokens { web_search_requests: self.tokens().web_search_requests, ..Tokens::default() };
        let mut charges = [Charge::new(model, searches, rate)].into();
        // A fallback's earlier turns of a tool loop look like ordinary ones, but for their model.
        let fell_back = iterations.iter().any(|iteration| iteration.kind.as_deref() == Some("fallback_message"));
        for iteration in iterations {
            let names_another = fell_back || !iteration.is_ordinary();
            let other = iteration.model.as_deref().filter(|name| names_another && crate::fields::is_model(name));
            Charge { requests: 0, ..Charge::new(other.unwrap_or(model), iteration.tokens(), rate) }
                .add_to(&mut charges);
        }
        charges
    }

    fn is_ordinary(&self) -> bool {
        self.kind.as_deref().is_none_or(|kind| kind == "message")
    }

    fn tokens(&self) -> Tokens {
        let count = |count: Option<u64>| count.unwrap_or(0).min(MOST_TOKENS);
        let lifetimes = self.cache_creation.as_ref();
        let long_lived = count(lifetimes.and_then(|writes| writes.ephemeral_1h_input_tokens));
        let short_lived = count(lifetimes.and_then(|writes| writes.ephemeral_5m_input_tokens));
        Tokens {
            input_tokens: count(self.input_tokens),
            output_tokens: count(self.output_tokens),
            cache_read_input_tokens: count(self.cache_read_input_tokens),
            // The total can grow in a later event that does not split it again.
            cache_write_5m_tokens: count(self.cache_creation_input_tokens).saturating_sub(long_lived).max(short_lived),
            cache_write_1h_tokens: long_lived,
            web_search_requests: count(self.server_tool_use.as_ref().and_then(|tools| tools.web_search_requests)),
        }
    }
}
