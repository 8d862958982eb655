//! An agent's request, from its key to the closing report.

mod attempts;
mod closing;
mod gate;
mod leasing;
mod models;
mod passthrough;
mod reply;
mod resources;
mod upload;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use serde::de::DeserializeOwned;
use tidegate_core::body::MAX_BYTES;
use tidegate_core::call::{Call, Content};
use tidegate_core::config::Mode;
use tidegate_core::desk::{RequestId, Summary};
use tidegate_core::error::ApiError;
use tidegate_core::keys::{self, Caller, KeyView};
use tidegate_core::limits::Holding;
use tidegate_core::operation::{Action, Operation};
use tidegate_core::pool::{Outcome, Ticket};
use tidegate_core::provider::Reply;
use tidegate_core::resources::Kind;
use tidegate_core::time::Millis;
use worker::web_sys::Response;
use worker::{Context, Env};

use self::closing::Stage;
use self::upload::Upload;
use crate::http::{self, Incoming};
use crate::pool::{self, Command, outbox};
use crate::task::Task;
use crate::upstream::Open;
use crate::{intake, js, log, strangers};

enum Ending {
    Whole(Reply),
    /// The ticket is absent in passthrough mode.
    Open(Box<Open>, Option<Ticket>),
}

/// One request. Dropping it closes it, if nothing else has.
struct Exchange {
    env: Env,
    request: Incoming,
    operation: Operation,
    /// Given once the Pool has accepted the key, as is the summary's `key_id`.
    id: Cell<RequestId>,
    key_hash: String,
    summary: RefCell<Summary>,
    stage: RefCell<Stage>,
    /// The outcomes that the Pool does not have yet.
    unreported: RefCell<Vec<Outcome>>,
    holding: Cell<Holding>,
    /// Since when a client that asked for a stream has waited for a byte.
    silent_since: Cell<Option<Millis>>,
    response: Rc<Cell<Option<worker::Result<Response>>>>,
}

pub(crate) async fn serve(
    operation: Operation,
    request: Incoming,
    env: Env,
    context: &Context,
) -> worker::Result<Response> {
    let (summary, arrived) = (log::begun(&request, operation.label()), request.arrived);
    let key_hash = match keys::presented(&request.headers) {
        Ok(key_hash) => key_hash,
        Err(refusal) => {
            outbox::count_refused(&request.method);
            log::request(log::ended(summary, refusal.status), None);
            return http::respond(refusal.into());
        }
    };
    let response = Rc::new(Cell::new(None));
    let exchange = Exchange {
        env,
        request,
        operation,
        id: Cell::default(),
        key_hash,
        summary: summary.into(),
        stage: RefCell::default(),
        unreported: RefCell::default(),
        holding: Cell::default(),
        silent_since: Cell::default(),
        response: Rc::clone(&response),
    };
    // The task runs here until it has a response, and then on under `waitUntil`.
    let mut task = Task::new(async move { exchange.answer().await }, arrived);
    let (response, is_done) = poll_fn(|waking| match (Pin::new(&mut task).poll(waking).is_ready(), response.take()) {
        (false, None) => Poll::Pending,
        (is_done, response) => Poll::Ready((response, is_done)),
    })
    .await;
    if !is_done {
        context.wait_until(task);
    }
    response.unwrap_or_else(|| http::respond(ApiError::new(500, "the request was cut off").into()))
}

/// A key's own limits and spend.
pub(crate) async fn balance(request: &Incoming, env: &Env) -> Result<Reply, ApiError> {
    let key_hash = keys::presented(&request.headers)?;
    strangers::screen(env, &key_hash).await?;
    Ok(Reply::json(200, &pool::call::<KeyView>(env, &Command::Balance { key_hash }).await?))
}

fn account_of(ticket: Option<&Ticket>) -> &str {
    ticket.map_or(tidegate_core::passthrough::ACCOUNT, |ticket| &ticket.account_id)
}

impl Exchange {
    async fn run(&self) -> Result<Ending, ApiError> {
        let operation = &self.operation;
        if self.authorize().await? == Mode::Passthrough {
            return self.pass_through(&self.call(operation, Content::Unread)).await;
        }
        let caller = Caller::of(&self.key_hash);
        let body = match operation {
            Operation::List(kind) => return self.list(*kind).await.map(Ending::Whole),
            Operation::ListModels | Operation::GetModel { .. } => return self.models(operation).await,
            Operation::Item { kind: Kind::Batch, id, action: Action::Delete } => return self.delete_batch(id).await,
            _ if Content::is_read_for(operation) => {
                Some(intake::body(&self.request, caller, MAX_BYTES).await.inspect_err(|_| self.forget_key())?)
            }
            _ => None,
        };
        let bytes = body.as_deref().unwrap_or_default();
        let call = self.call(operation, Content::scan(operation, bytes).inspect_err(|_| self.forget_key())?);
        self.summary.borrow_mut().model = call.body().map(|body| body.model.clone());
        self.silent_since.set(call.streams().then(js::now));
        let upload = match operation {
            Operation::Upload => Some(Upload::begin(&self.request, caller).await.inspect_err(|_| self.forget_key())?),
            _ => None,
        };
        self.attempts(call, upload.as_ref()).await
    }

    fn call<'a>(&'a self, operation: &Operation, content: Content<'a>) -> Call<'a> {
        Call { operation: operation.clone(), query: self.request.query(), headers: &self.request.headers, content }
    }

    /// Waits out an outage of the Pool only while the client does.
    async fn ask_pool<T: DeserializeOwned>(&self, command: &Command) -> Result<T, ApiError> {
        let on_unanswered = || {
            // The Pool may have given a lease all the same.
            if matches!(command, Command::Lease { .. }) {
                self.holding.set(Holding::Slot);
            }
        };
        pool::call_while(&self.env, command, || !self.request.signal().aborted(), on_unanswered).await
    }
}
