//! The Worker's calls to the Pool. Each has a deadline, and takes the outbox along, so the Pool knows all that this
//! isolate does before it answers.

use std::cell::RefCell;

use serde::de::DeserializeOwned;
use tidegate_core::coordinator::link::{CALL_DEADLINE_MS, Link, Trouble, Try, Turn};
use tidegate_core::coordinator::outbox::{Carrier, Receipt};
use tidegate_core::error::ApiError;
use tidegate_core::time::Millis;
use worker::Env;

use super::outbox::Carried;
use super::{Command, Envelope, unavailable, upgrading};
use crate::{js, log};

/// A sign-in can take three tries at a silent token server.
const OPERATOR_DEADLINE_MS: u64 = 90_000;

thread_local! {
    static LINK: RefCell<Link> = RefCell::default();
}

enum Failure {
    /// The command may have been carried out, or not.
    Unanswered(Trouble),
    /// An older Pool did nothing, because of the command or, if it `had_notes`, maybe one of those.
    NotUnderstood {
        had_notes: bool,
        error: ApiError,
    },
    Refused(ApiError),
}

impl Command {
    /// The operator's commands are sent once, as some would make a second key or spend a code.
    fn is_operators(&self) -> bool {
        matches!(self, Self::Admin(_) | Self::CompleteOauth(_) | Self::Federation(_) | Self::LeaseOf { .. })
    }

    fn for_previous_release(&self) -> Option<Self> {
        match self {
            Self::Lease { key_hash, ask, config_version } => Some(Self::Lease {
                key_hash: key_hash.clone(),
                ask: ask.for_previous_release()?.into(),
                config_version: *config_version,
            }),
            Self::AuditBatch { .. } => Some(Self::Nothing),
            _ => None,
        }
    }
}

pub(crate) async fn call<T: DeserializeOwned>(env: &Env, command: &Command) -> Result<T, ApiError> {
    call_while(env, command, || true, || ()).await
}

/// Waits out a short outage while the answer `is_wanted`.
pub(crate) async fn call_while<T: DeserializeOwned>(
    env: &Env,
    command: &Command,
    is_wanted: impl Fn() -> bool,
    on_unanswered: impl Fn(),
) -> Result<T, ApiError> {
    let began = js::now();
    let (mut now, mut older, mut takes_notes) = (began, None, true);
    loop {
        let command = older.as_ref().unwrap_or(command);
        let turn = LINK.with_borrow_mut(|link| match command.is_operators() {
            true => Turn::Go(link.out_of_turn(now)),
            false => link.turn(began, now),
        });
        match turn {
            Turn::GiveUp(trouble) => return Err(trouble.error()),
            Turn::Wait(ms) => js::pause(ms).await,
            Turn::Go(call) => match exchange(env, command, takes_notes, call).await {
                Ok(answer) => return Ok(answer),
                Err(Failure::Refused(error)) => return Err(error),
                Err(Failure::Unanswered(trouble)) if command.is_operators() => return Err(trouble.error()),
                Err(Failure::Unanswered(_)) => on_unanswered(),
                Err(Failure::NotUnderstood { had_notes: true, .. }) => takes_notes = false,
                // That Pool says the same of a body that is nested too deeply.
                Err(Failure::NotUnderstood { error, .. }) if command.is_operators() => return Err(error),
                Err(Failure::NotUnderstood { .. }) => {
                    older = Some(command.for_previous_release().ok_or_else(upgrading)?);
                }
            },
            _ => return Err(Trouble::Unanswered.error()),
        }
        if !is_wanted() {
            return Err(ApiError::new(499, "the client left"));
        }
        now = js::now();
    }
}

pub(crate) fn pause_for_late_notes(refusal: &ApiError, since: Millis) -> Option<u64> {
    LINK.with_borrow(|link| link.pause_for_late_notes(refusal, since, js::now()))
}

/// Sends a load of the outbox, if it is this isolate's turn. False if that has to be tried again after a pause.
pub(super) async fn flush(env: &Env) -> bool {
    let now = js::now();
    let Turn::Go(call) = LINK.with_borrow_mut(|link| link.turn(now, now)) else { return false };
    matches!(exchange(env, &Command::Nothing, true, call).await, Ok(()) | Err(Failure::NotUnderstood { .. }))
}

async fn exchange<T: DeserializeOwned>(
    env: &Env,
    command: &Command,
    takes_notes: bool,
    call: Try,
) -> Result<T, Failure> {
    let mut carried = takes_notes.then(|| {
        Carried::load(match command {
            Command::Lease { .. } => Carrier::Lease,
            Command::Nothing => Carrier::Flush,
            _ => Carrier::Other,
        })
    });
    let notes: Vec<_> = carried.iter().flat_map(|carried| carried.load.messages()).collect();
    let had_notes = !notes.is_empty();
    let takes_acknowledgement = had_notes || matches!(command, Command::Nothing);
    let body = serde_json::to_string(&Envelope { notes, command, takes_acknowledgement })
        .map_err(|error| Failure::Refused(unavailable("the Pool", &error)))?;
    let deadline = if command.is_operators() { OPERATOR_DEADLINE_MS } else { CALL_DEADLINE_MS };
    let failed = |trouble| {
        let random = js::random().map_or(0, u16::from_be_bytes);
        LINK.with_borrow_mut(|link| link.failed(call, trouble, random, js::now()));
        Failure::Unanswered(trouble)
    };
    let text = js::call_pool(env, &body, deadline).await.map_err(|(trouble, cause)| {
        log::failure("the Pool", &cause);
        failed(trouble)
    })?;
    let (answer, acknowledgement) =
        text.split_once('\n').map_or((text.as_str(), None), |(first, second)| (first, Some(second)));
    let (receipt, result) = match serde_json::from_str::<Result<Result<T, ApiError>, ApiError>>(answer) {
        Ok(Ok(result)) => {
            let receipt =
                acknowledgement.map(serde_json::from_str).transpose().map_or(Receipt::Unknown, Receipt::Heard);
            (receipt, result.map_err(Failure::Refused))
        }
        Ok(Err(error)) if error.status == 400 => {
            (Receipt::NotUnderstood, Err(Failure::NotUnderstood { had_notes, error }))
        }
        Ok(Err(error)) if error.status == 503 && !command.is_operators() => return Err(failed(Trouble::Unanswered)),
        Ok(Err(error)) => (Receipt::Unknown, Err(Failure::Refused(error))),
        // Serde's own message could quote a credential.
        Err(_) => (Receipt::Unknown, Err(Failure::Refused(unavailable("the Pool", &"unreadable answer")))),
    };
    LINK.with_borrow_mut(|link| link.answered(call));
    if let Some(carried) = &mut carried {
        carried.receipt = receipt;
    }
    result
}
