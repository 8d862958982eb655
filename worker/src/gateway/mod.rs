//! An agent's request, from its key to the closing report.

mod attempts;
mod closing;
mod gate;
mod leasing;
mod models;
mod passthrough;
mod resources;
mod upload;

use std::cell::{Cell, RefCell};

use futures_util::future::{OptionFuture, join};
use tidegate_core::body::MAX_BYTES;
use tidegate_core::call::{Call, Content};
use tidegate_core::config::Mode;
use tidegate_core::desk::{RequestId, Summary};
use tidegate_core::error::ApiError;
use tidegate_core::headers;
use tidegate_core::keys::{self, Caller, KeyView};
use tidegate_core::limits::Holding;
use tidegate_core::operation::Operation;
use tidegate_core::pool::{Outcome, Ticket};
use tidegate_core::provider::Reply;
use tidegate_core::resources::{Resource, point_at_gateway};
use worker::web_sys::Response;
use worker::{Context, Env};

use self::closing::Used;
use self::upload::Upload;
use crate::http::{self, Incoming};
use crate::js::{self, Writer};
use crate::pool::{self, Command, outbox};
use crate::upstream::Open;
use crate::{intake, log, relay, strangers};

enum Ending {
    Whole(Reply),
    /// The ticket is absent in passthrough mode.
    Open(Box<Open>, Option<Ticket>),
}

struct Exchange {
    env: Env,
    request: Incoming,
    id: RequestId,
    key_hash: String,
    /// Its `key_id` is set once the Pool has accepted the key.
    summary: RefCell<Summary>,
    /// The outcomes that the Pool does not have yet.
    unreported: RefCell<Vec<Outcome>>,
    holding: Cell<Holding>,
}

pub(crate) async fn serve(
    operation: Operation,
    request: Incoming,
    env: Env,
    context: &Context,
) -> worker::Result<Response> {
    let summary = log::begun(&request, operation.label());
    let (key_hash, id) = match keys::presented(&request.headers).and_then(|hash| Ok((hash, next_id()?))) {
        Ok(known) => known,
        Err(refusal) => {
            outbox::count_refused(&request.method);
            log::request(log::ended(summary, refusal.status), None);
            return http::respond(refusal.into());
        }
    };
    let exchange = Exchange {
        env,
        request,
        id,
        key_hash,
        summary: summary.into(),
        unreported: RefCell::default(),
        holding: Cell::default(),
    };
    match exchange.run(&operation).await.unwrap_or_else(|error| Ending::Whole(error.into())) {
        Ending::Whole(mut reply) => {
            point_at_gateway(&operation, &mut reply, exchange.request.origin());
            let used = exchange.used_by_whole(&operation, &reply);
            if let Some(sending) = exchange.close(reply.status, used) {
                context.wait_until(sending);
            }
            http::respond(reply)
        }
        Ending::Open(open, ticket) => {
            let mut headers =
                headers::for_open_reply(&open.headers, account_of(ticket.as_ref()), operation.downloads());
            ticket.iter().for_each(|ticket| ticket.name_dropped_betas(&mut headers));
            let client = Writer::new(None);
            let response = js::respond(200, &headers, &client.readable());
            context.wait_until(exchange.relay(open, ticket, client));
            response
        }
    }
}

/// A key's own limits and spend.
pub(crate) async fn balance(request: &Incoming, env: &Env) -> Result<Reply, ApiError> {
    let key_hash = keys::presented(&request.headers)?;
    strangers::screen(env, &key_hash).await?;
    Ok(Reply::json(200, &pool::call::<KeyView>(env, &Command::Balance { key_hash }).await?))
}

/// Counts up from a random start, since asking the runtime for random bytes each time is slow.
fn next_id() -> Result<RequestId, ApiError> {
    thread_local! {
        static LAST: Cell<Option<u64>> = const { Cell::new(None) };
    }
    let id = LAST.get().map_or_else(|| js::random().map(u64::from_be_bytes), |last| Ok(last.wrapping_add(1)))?;
    LAST.set(Some(id));
    Ok(RequestId(id))
}

fn account_of(ticket: Option<&Ticket>) -> &str {
    ticket.map_or(tidegate_core::passthrough::ACCOUNT, |ticket| &ticket.account_id)
}

impl Exchange {
    async fn run(&self, operation: &Operation) -> Result<Ending, ApiError> {
        if self.authorize().await? == Mode::Passthrough {
            return self.pass_through(&self.call(operation, Content::Unread)).await;
        }
        let caller = Caller::of(&self.key_hash);
        let body = match operation {
            Operation::List(kind) => return self.list(*kind).await.map(Ending::Whole),
            Operation::ListModels | Operation::GetModel { .. } => return self.models(operation).await,
            _ if Content::is_read_for(operation) => {
                Some(intake::body(&self.request, caller, MAX_BYTES).await.inspect_err(|_| self.forget_key())?)
            }
            _ => None,
        };
        let bytes = body.as_deref().unwrap_or_default();
        let call = self.call(operation, Content::scan(operation, bytes).inspect_err(|_| self.forget_key())?);
        self.summary.borrow_mut().model = call.body().map(|body| body.model.clone());
        let upload = match operation {
            Operation::Upload => Some(Upload::begin(&self.request, caller).await.inspect_err(|_| self.forget_key())?),
            _ => None,
        };
        self.attempts(&call, upload.as_ref()).await
    }

    fn call<'a>(&'a self, operation: &Operation, content: Content<'a>) -> Call<'a> {
        Call { operation: operation.clone(), query: self.request.query(), headers: &self.request.headers, content }
    }

    async fn relay(self, mut open: Box<Open>, ticket: Option<Ticket>, client: Writer) {
        if !open.terms.operation.downloads() {
            self.summary.borrow_mut().first_byte_ms = Some(js::now().0.saturating_sub(self.request.arrived.0));
        }
        let opening = ticket.as_ref().and_then(|ticket| ticket.opening(&open.headers, js::now()));
        let own = async |made: Vec<Resource>| {
            if let Some(ticket) = &ticket {
                let _already_logged = self.own(ticket, made).await;
            }
        };
        let (relayed, ()) =
            join(self.holding(relay::relay(&mut open, &client, own)), self.report_opening(opening)).await;
        let verdict = relayed.verdict.clone();
        let used = Used::by_open(&open, relayed, self.summary.borrow().model.as_deref());
        let outcome = ticket.map(|ticket| ticket.report(verdict.clone(), &open.evidence(), js::now()));
        self.note(verdict, &open.headers, outcome);
        join(OptionFuture::from(self.close(200, used)), open.release()).await;
    }
}
