//! An upstream with a policy that the core cannot see. It reads the call as it goes over the wire, and refuses in
//! random words, with a varied status, in its provider's envelope.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;
use serde_json::{Value, json};
use tidegate_core::accounts::kind::ProviderKind;
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::upstream_call::UpstreamCall;

pub const MODELS: [&str; 4] = ["claude-haiku-4-5", "claude-sonnet-5-5", "claude-opus-5-5", "claude-fable-5-2"];
pub const BETAS: [&str; 5] = ["beta-a", "beta-b", "beta-c", "beta-d", "beta-e"];
pub const FIELDS: [&str; 4] = ["context_management", "mcp_servers", "service_tier", "thinking"];
/// Prompts that every account answers badly.
pub const POISONS: [&str; 5] = ["refused", "echoed", "crashes", "limited", "unauthenticated"];

const WORDS: &str = "access account allowed billing cannot data denied disabled enable feature for invalid model not \
    organization permission policy project quota region request required retention the this unavailable unsupported use";
/// What an upstream that repeats its client's text can be made to say.
const ECHOES: [&str; 3] =
    ["Your credit balance is too low", "This organization has been disabled", "invalid beta flag"];

/// What a call asks for, in no provider's form.
#[derive(Clone, Debug, Default)]
pub struct Asked {
    pub model: String,
    pub betas: BTreeSet<String>,
    pub fields: BTreeSet<String>,
    pub prompt: String,
}

impl Asked {
    pub fn read(call: &UpstreamCall<'_>) -> Self {
        let body: Value = serde_json::from_slice(&call.body.as_ref().unwrap().concat()).unwrap();
        let id = body["model"].as_str().unwrap_or_else(|| call.url.rsplit('/').next().unwrap());
        let id = id.trim_start_matches("global.anthropic.").trim_end_matches(":rawPredict");
        let usual = ["model", "messages", "max_tokens", "anthropic_version"];
        Self {
            model: id.trim_end_matches("-v1:0").trim_end_matches("20251001").trim_end_matches(['-', '@']).into(),
            betas: call
                .headers
                .get("anthropic-beta")
                .iter()
                .flat_map(|list| list.split(','))
                .map(String::from)
                .collect(),
            fields: body.as_object().unwrap().keys().filter(|name| !usual.contains(&name.as_str())).cloned().collect(),
            prompt: body["messages"][0]["content"].as_str().unwrap().into(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Lapse {
    Unauthenticated,
    Unpaid,
    NoCredit,
    Refusing,
}

#[derive(Debug)]
pub struct Policy {
    pub provider: ProviderKind,
    models: BTreeSet<String>,
    betas: BTreeSet<String>,
    fields: BTreeSet<String>,
    /// In milliseconds from the start. Meanwhile the credential serves nothing.
    pub outage: Range<u64>,
    lapse: Lapse,
}

impl Policy {
    pub fn new(rng: &mut Rng, busy_ms: u64) -> Self {
        use ProviderKind::{Anthropic, Bedrock, Foundry, Vertex};
        let mut most_of = |all: &[&str]| all.iter().filter(|_| rng.u8(..4) > 0).map(|name| (*name).into()).collect();
        let (mut models, betas, fields): (BTreeSet<String>, _, _) =
            (most_of(&MODELS), most_of(&BETAS), most_of(&FIELDS));
        models.insert(rng.choice(MODELS).unwrap().into());
        let start = rng.u64(..busy_ms);
        Self {
            provider: rng.choice([Anthropic, Bedrock, Foundry, Vertex]).unwrap(),
            models,
            betas,
            fields,
            outage: start..if rng.u8(..3) == 0 { rng.u64(start..=busy_ms) } else { start },
            lapse: rng.choice([Lapse::Unauthenticated, Lapse::Unpaid, Lapse::NoCredit, Lapse::Refusing]).unwrap(),
        }
    }

    /// Outside its outage, and but for any betas that it refuses.
    pub fn could_serve(&self, asked: &Asked) -> bool {
        self.models.contains(&asked.model)
            && self.fields.is_superset(&asked.fields)
            && !POISONS.contains(&&*asked.prompt)
    }

    pub fn serves(&self, asked: &Asked) -> bool {
        self.could_serve(asked) && self.betas.is_superset(&asked.betas)
    }

    pub fn answer(&self, asked: &Asked, ms: u64, rng: &mut Rng) -> Reply {
        let words: Vec<&str> = WORDS.split(' ').collect();
        let prose = (0..rng.usize(1..12)).map(|_| *rng.choice(&words).unwrap()).collect::<Vec<_>>().join(" ");
        let status = rng.choice([400, 400, 400, 403, 403, 404, 409, 413, 422]).unwrap();
        match (self.outage.contains(&ms).then_some(self.lapse), asked.prompt.as_str()) {
            (Some(Lapse::Unauthenticated), _) | (None, "unauthenticated") => self.error(401, &prose, rng),
            (Some(Lapse::Unpaid), _) => self.error(402, &prose, rng),
            (Some(Lapse::NoCredit), _) => self.error(400, ECHOES[0], rng),
            (None, "echoed") => self.error(400, rng.choice(ECHOES).unwrap(), rng),
            (None, "crashes") => self.error(rng.choice([500, 529]).unwrap(), &prose, rng),
            (None, "limited") => self.error(429, &prose, rng),
            (None, _) if self.serves(asked) => {
                Reply::json(200, &json!({"content": [], "usage": {"input_tokens": 8, "output_tokens": 1}}))
            }
            _ if rng.u8(..20) == 0 => Reply::text("text/html", format!("<p>{prose}</p>")),
            _ => self.error(status, &prose, rng),
        }
    }

    fn error(&self, status: u16, message: &str, rng: &mut Rng) -> Reply {
        let mut name = |names: [&'static str; 3]| rng.choice(names).unwrap();
        let (kind, google, azure, aws) = (
            name(["invalid_request_error", "permission_error", "not_found_error"]),
            name(["PERMISSION_DENIED", "FAILED_PRECONDITION", "INVALID_ARGUMENT"]),
            name(["PermissionDenied", "DeploymentNotFound", "BadRequest"]),
            name(["ValidationException", "AccessDeniedException", "ResourceNotFoundException"]),
        );
        // Behind each cloud's front end is Anthropic's API, with its own envelope.
        let speaker = if rng.u8(..4) == 0 { ProviderKind::Anthropic } else { self.provider };
        let body = match speaker {
            ProviderKind::Anthropic => json!({"type": "error", "error": {"type": kind, "message": message}}),
            ProviderKind::Vertex => json!({"error": {"code": status, "status": google, "message": message}}),
            ProviderKind::Foundry => json!({"error": {"code": azure, "message": message}}),
            ProviderKind::Bedrock => json!({ rng.choice(["message", "Message"]).unwrap(): message }),
        };
        let mut reply =
            Reply::json(status, &if speaker == ProviderKind::Vertex && rng.bool() { json!([body]) } else { body });
        reply.headers.extend((speaker == ProviderKind::Bedrock).then(|| ("x-amzn-errortype".into(), aws.into())));
        reply
    }
}
