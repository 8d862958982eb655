//! What each provider is believed to lack, as of 2026-12-17. None of it was checked against a live service.
//!
//! A belief only puts an account last, since vendors add features faster than this table changes. An account's `has`
//! and `lacks` override it.
//!
//! | Source | Is |
//! |---|---|
//! | Vertex, Foundry, Bedrock | Anthropic's page on that cloud, under platform.claude.com/docs/en/build-with-claude/ |
//! | Fast mode, Data residency, API overview | Anthropic's pages of those names |
//! | AWS, Google | The Bedrock user guide; Google's pages on Claude |
//! | AI SDK, LiteLLM | The tables in `@ai-sdk/amazon-bedrock` 5.0.152 and in LiteLLM's beta header settings |

use crate::account::Settings;
use crate::features::Feature::{self, *};
use crate::pool::{Bucket, Lane};
use crate::provider::ProviderKind::{self, Bedrock, Foundry, Vertex};
use crate::provider::bedrock::Route;
use crate::wire::model::ModelName;

/// What a provider lacks.
enum Gap {
    Features(&'static [Feature]),
    /// A feature, on the models that the function picks.
    OnModels(Feature, fn(ModelName<'_>) -> bool),
    /// The models that the function picks, at the account's location.
    Models(fn(&Settings, ModelName<'_>) -> bool),
    /// Token counting, at the locations that the function picks.
    Counting(fn(&Settings) -> bool),
    /// The exception: it excludes the account. A cloud could ignore the wish for a region, and would not say so; a
    /// body over the size limit would be sent in full only to be refused.
    Firm(Feature),
    /// A beta flag, which it knows by this other name.
    BetaName(&'static str, &'static str),
    /// A beta flag, which it refuses although the feature works without it.
    NeedlessBeta(&'static str),
}

const TOOL_SEARCH: Gap = Gap::BetaName("advanced-tool-use-2025-11-20", "tool-search-tool-2025-10-19");
const COUNTING_LOCATIONS: [&str; 4] = ["global", "us", "eu", "asia-southeast1"];
const REGIONS_WITHOUT_MANTLE: [&str; 8] = [
    "us-west-1",
    "ca-central-1",
    "ca-west-1",
    "eu-west-3",
    "eu-central-2",
    "eu-south-2",
    "ap-northeast-2",
    "ap-northeast-3",
];

#[rustfmt::skip]
const GAPS: [(ProviderKind, Gap); 20] = [
    // Source: Vertex.
    (Vertex, Gap::Features(&[Advisor, CodeExecution, Containers, DynamicWebSearch, Fallbacks, Files, Mcp, UrlSources, WebFetch])),
    (Vertex, Gap::Models(|account, model| is_single_region(account) && model.version() > Some((4, 6)))),
    // Source: Foundry.
    (Foundry, Gap::Features(&[Advisor, Fallbacks])),
    // Source: Bedrock.
    (Bedrock, Gap::Features(&[Advisor, CodeExecution, ComputerToolsets, Containers, Fallbacks, Files, Mcp, UrlSources, WebFetch, WebSearch])),
    // Sources: AWS, AI SDK.
    (Bedrock, Gap::OnModels(StructuredOutputs, |model| model.version().is_some_and(|version| ((4, 7)..(5, 5)).contains(&version)))),
    // Source: Fast mode.
    (Vertex, Gap::OnModels(FastMode, |model| !matches!(model.alias, "claude-fable-5-2" | "claude-mythos-5-2"))),
    (Foundry, Gap::OnModels(FastMode, |model| model.alias != "claude-opus-5-5")),
    (Bedrock, Gap::Features(&[FastMode])),
    // Sources: Google, AWS.
    (Vertex, Gap::Counting(|account| !COUNTING_LOCATIONS.contains(&account.location()))),
    (Bedrock, Gap::Counting(|account| account.route != Some(Route::Invoke) && lacks_mantle(account))),
    // Source: Data residency.
    (Vertex, Gap::Firm(InferenceGeo)),
    (Foundry, Gap::Firm(InferenceGeo)),
    (Bedrock, Gap::Firm(InferenceGeo)),
    // Source: API overview.
    (Vertex, Gap::Firm(BodyOver30Mb)),
    (Bedrock, Gap::Firm(BodyOver20Mb)),
    // Source: LiteLLM.
    (Vertex, TOOL_SEARCH),
    (Bedrock, TOOL_SEARCH),
    (Vertex, Gap::NeedlessBeta("effort-2025-11-24")),
    // Source: Fast mode. The deployment sets the speed.
    (Foundry, Gap::NeedlessBeta("fast-mode-2026-02-01")),
    // Source: AWS.
    (Bedrock, Gap::Models(|account, _| account.route == Some(Route::Mantle) && lacks_mantle(account))),
];

fn is_single_region(account: &Settings) -> bool {
    !matches!(account.location(), "global" | "us" | "eu")
}

fn lacks_mantle(account: &Settings) -> bool {
    account.region.as_deref().is_some_and(|region| REGIONS_WITHOUT_MANTLE.contains(&region))
}

impl Settings {
    /// A feature of the request that keeps it from this account.
    pub(crate) fn missing_feature(&self, lane: &Lane) -> Option<Feature> {
        let is_firm = |feature| self.gaps().any(|gap| matches!(gap, Gap::Firm(firm) if *firm == feature));
        let used = lane.features.iter().copied().chain((lane.bucket == Bucket::Uploads).then_some(Files));
        used.filter(|used| !self.has.contains(used)).find(|used| self.lacks.contains(used) || is_firm(*used))
    }

    /// Whether the table expects this account to refuse the request.
    pub(crate) fn is_doubted(&self, lane: &Lane) -> bool {
        let needs = |feature: &Feature| lane.features.contains(feature) && !self.has.contains(feature);
        let has_model = |picks: &dyn Fn(ModelName<'_>) -> bool| {
            lane.model.as_deref().is_some_and(|asked| {
                // A deployment's name or an ARN may show no model; the client's name then tells.
                let renamed = self.renamed(asked).map(ModelName::parse).filter(|name| name.is_claude());
                picks(renamed.unwrap_or_else(|| ModelName::parse(asked)))
            })
        };
        self.gaps().any(|gap| match gap {
            Gap::Features(features) => features.iter().any(needs),
            Gap::OnModels(feature, picks) => needs(feature) && has_model(picks),
            // An allow-list is the operator's word that the account has its models.
            Gap::Models(picks) => self.models.is_none() && has_model(&|model| picks(self, model)),
            Gap::Counting(picks) => lane.bucket == Bucket::CountTokens && picks(self),
            Gap::Firm(_) | Gap::BetaName(..) | Gap::NeedlessBeta(_) => false,
        })
    }

    /// The name under which a beta flag goes to this account, if it goes.
    pub(crate) fn beta_name<'a>(&self, beta: &'a str) -> Option<&'a str> {
        let name = self.gaps().try_fold(beta, |name, gap| match gap {
            Gap::BetaName(usual, own) if *usual == name => Some(*own),
            Gap::NeedlessBeta(needless) if *needless == name => None,
            _ => Some(name),
        })?;
        (!self.drop_betas.iter().any(|dropped| dropped == beta || dropped == name)).then_some(name)
    }

    fn gaps(&self) -> impl Iterator<Item = &'static Gap> {
        let table: &'static [(ProviderKind, Gap)] = &GAPS;
        table.iter().filter(|(provider, _)| *provider == self.provider).map(|(_, gap)| gap)
    }
}
