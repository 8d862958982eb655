//! The questions that probes answer: which probe comes next, and what its answer does to the account.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use crate::access::keys::Caller;
use crate::base::time::Millis;
use crate::routing::exclusion::{Evidence, Exclusions, Target};
use crate::routing::health::Health;
use crate::wire::model::ModelName;
use crate::wire::verdict::Verdict;

/// A request waits on a search for betas, so a few passing faults do not end it.
const UNCLEAR_ANSWERS_BORNE: u32 = 2;

/// What one probe showed.
pub(crate) enum ProbeResult {
    Served,
    Refused(Evidence),
    /// In terms that point at the credential or its billing.
    AccountRefused(Verdict, Evidence),
    Unclear,
}

impl ProbeResult {
    pub(crate) const NAMES: [&str; 3] = ["served", "refused", "unclear"];

    pub(crate) fn name(&self) -> &'static str {
        let [served, refused, unclear] = Self::NAMES;
        match self {
            Self::Served => served,
            Self::Refused(_) | Self::AccountRefused(..) => refused,
            Self::Unclear => unclear,
        }
    }
}

pub(super) enum Diagnosis {
    Models(ModelSearch),
    Betas(BetaSearch),
    SkippedModel(String),
    DroppedBeta(Target, String),
}

/// What a diagnosis works on.
pub(super) struct Context<'a> {
    pub(super) health: &'a mut Health,
    pub(super) cooldown_secs: u64,
    pub(super) now: Millis,
}

pub(super) enum Progress {
    Continues(Box<Diagnosis>),
    Answered,
    Inconclusive,
}

impl Diagnosis {
    /// The try of the model, or else the flag, that has been due longest.
    pub(super) fn begin_retry(exclusions: &mut Exclusions, now: Millis) -> Option<Self> {
        let models =
            exclusions.models.iter_mut().map(|(model, skip)| (&mut skip.retry, Self::SkippedModel(model.clone())));
        let betas = (exclusions.betas.iter_mut())
            .map(|beta| (&mut beta.exclusion.retry, Self::DroppedBeta(beta.target.clone(), beta.beta.clone())));
        let due = models.chain(betas).filter(|(retry, _)| retry.at <= now);
        let (retry, diagnosis) =
            due.min_by_key(|(retry, diagnosis)| (matches!(diagnosis, Self::DroppedBeta(..)), retry.at))?;
        retry.begin(now);
        Some(diagnosis)
    }

    /// The target of the next probe, and the beta flags that it carries.
    pub(super) fn next_probe(&self) -> Option<(Target, Vec<String>)> {
        let plain = |model: &String| (Target { model: model.clone(), counting: false }, Vec::new());
        match self {
            Self::Models(search) => search.untried.front().map(plain),
            Self::Betas(search) => Some((search.target.clone(), search.groups.last()?.clone())),
            Self::SkippedModel(model) => Some(plain(model)),
            Self::DroppedBeta(target, beta) => Some((target.clone(), vec![beta.clone()])),
        }
    }

    pub(super) fn advance(self, result: ProbeResult, context: Context<'_>) -> Progress {
        let model = match (self, result) {
            (Self::Models(search), result) => return search.advance(result, context),
            (Self::Betas(search), result) => return search.advance(result, context),
            (Self::SkippedModel(model), ProbeResult::Served) => {
                context.health.exclusions.models.remove(&model);
                model
            }
            (Self::DroppedBeta(target, beta), ProbeResult::Served) => {
                context.health.exclusions.keep_beta(&target, &beta);
                target.model
            }
            _ => return Progress::Answered,
        };
        context.health.preferences.forget_model(&ModelName::parse(&model).canonical());
        Progress::Answered
    }
}

/// Whether an account refuses one model, or all.
#[derive(Default)]
pub(super) struct ModelSearch {
    /// The model of the refused request, which is probed first. There is none when the account is out already.
    suspect: Option<String>,
    /// Whether the suspect is known to be a model, so that a refusal of it cannot be about a client's spelling.
    is_known: bool,
    untried: VecDeque<String>,
    refused: Vec<String>,
    first_refusal: Option<Evidence>,
    /// What the refusal of the suspect said of the account.
    claim: Option<Verdict>,
    had_unclear_answer: bool,
}

impl ModelSearch {
    pub(super) fn of_suspect(suspect: String, is_known: bool, others: Vec<String>) -> Self {
        let untried = [suspect.clone()].into_iter().chain(others).collect();
        Self { suspect: Some(suspect), is_known, untried, ..Self::default() }
    }

    pub(super) fn for_return(models: Vec<String>) -> Self {
        Self { untried: models.into(), ..Self::default() }
    }

    /// Lack of credit is seldom about one model, so the account rests while the next probe makes sure.
    fn rests_meanwhile(&self) -> bool {
        self.is_known && matches!(self.claim, Some(Verdict::OutOfCredit { .. }))
    }

    fn advance(mut self, result: ProbeResult, Context { health, cooldown_secs, now }: Context<'_>) -> Progress {
        let Some(model) = self.untried.pop_front() else { return Progress::Inconclusive };
        let is_suspect = self.suspect.as_ref() == Some(&model);
        let evidence = match result {
            ProbeResult::Served => {
                if self.suspect.is_none() || self.rests_meanwhile() {
                    health.restore();
                }
                health.record_served(&model);
                if let Some((suspect, evidence)) = self.suspect.zip(self.first_refusal) {
                    health.served_models.retain(|served| *served != suspect);
                    health.exclusions.skip_model(suspect, evidence, now);
                }
                return Progress::Answered;
            }
            ProbeResult::Unclear if is_suspect => return Progress::Inconclusive,
            ProbeResult::Unclear => None,
            ProbeResult::AccountRefused(verdict, _) if !is_suspect => {
                health.take_out(&verdict, None, cooldown_secs, now);
                return Progress::Answered;
            }
            ProbeResult::AccountRefused(verdict, evidence) => {
                self.claim = Some(verdict.clone());
                if self.rests_meanwhile() {
                    health.take_out(&verdict, None, cooldown_secs, now);
                }
                Some(evidence)
            }
            ProbeResult::Refused(evidence) => Some(evidence),
        };
        self.had_unclear_answer |= evidence.is_none();
        self.refused.extend(evidence.is_some().then_some(model));
        self.first_refusal = self.first_refusal.or(evidence);
        if !self.untried.is_empty() {
            return Progress::Continues(Diagnosis::Models(self).into());
        }
        match (&self.claim, &self.first_refusal) {
            _ if self.rests_meanwhile() => {}
            (_, None) => return Progress::Inconclusive,
            _ if self.had_unclear_answer => return Progress::Inconclusive,
            (Some(claim), _) if self.refused.len() == 1 => health.take_out(claim, None, cooldown_secs, now),
            (_, Some(evidence)) => health.take_out_for_refusing(self.refused, evidence, now),
        }
        Progress::Answered
    }
}

/// Which of a request's beta flags an account refuses. A flag is blamed only when it is refused on its own.
pub(super) struct BetaSearch {
    target: Target,
    caller: Caller,
    stage: Stage,
    /// The sets of flags still to probe, the next one last.
    groups: Vec<Vec<String>>,
    /// Takes over if the model is refused with no flag at all.
    model_search: ModelSearch,
    unclear_answers: u32,
}

enum Stage {
    AllFlags,
    NoFlags { betas: Vec<String>, evidence: Evidence },
    Bisecting,
}

impl BetaSearch {
    pub(super) fn new(target: Target, betas: Vec<String>, caller: Caller, model_search: ModelSearch) -> Self {
        Self { target, caller, stage: Stage::AllFlags, groups: vec![betas], model_search, unclear_answers: 0 }
    }

    fn advance(mut self, result: ProbeResult, context: Context<'_>) -> Progress {
        if matches!(result, ProbeResult::Unclear) && self.unclear_answers < UNCLEAR_ANSWERS_BORNE {
            self.unclear_answers += 1;
            return Progress::Continues(Diagnosis::Betas(self).into());
        }
        let group = self.groups.pop().unwrap_or_default();
        match (core::mem::replace(&mut self.stage, Stage::Bisecting), result) {
            (Stage::AllFlags | Stage::Bisecting, ProbeResult::Served) => {}
            (Stage::AllFlags, ProbeResult::Refused(evidence) | ProbeResult::AccountRefused(_, evidence)) => {
                self.stage = Stage::NoFlags { betas: group, evidence };
                self.groups.push(Vec::new());
            }
            (Stage::NoFlags { betas, evidence }, ProbeResult::Served) => self.narrow(betas, evidence, context),
            (Stage::Bisecting, ProbeResult::Refused(evidence)) => self.narrow(group, evidence, context),
            (_, ProbeResult::Unclear) | (Stage::Bisecting, ProbeResult::AccountRefused(..)) => {
                return Progress::Inconclusive;
            }
            (Stage::NoFlags { .. }, _) if self.target.counting => {}
            (Stage::NoFlags { .. }, result) => return self.model_search.advance(result, context),
        }
        if self.groups.is_empty() { Progress::Answered } else { Progress::Continues(Diagnosis::Betas(self).into()) }
    }

    /// Takes a set of flags that was refused.
    fn narrow(&mut self, mut betas: Vec<String>, evidence: Evidence, Context { health, now, .. }: Context<'_>) {
        if betas.len() <= 1 {
            let Some(beta) = betas.pop() else { return };
            return health.exclusions.drop_beta(self.target.clone(), beta, self.caller, evidence, now);
        }
        // What the account refuses on another model is the likeliest cause.
        let is_likely = |beta: &String| health.exclusions.betas.iter().any(|dropped| dropped.beta == *beta);
        let (likely, mut rest): (Vec<String>, Vec<String>) = betas.into_iter().partition(is_likely);
        let half = rest.split_off(if likely.is_empty() { rest.len() / 2 } else { rest.len() });
        let groups = [half, rest].into_iter().chain(likely.into_iter().map(|beta| vec![beta]));
        self.groups.extend(groups.filter(|group| !group.is_empty()));
    }
}
