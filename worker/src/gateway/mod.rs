//! An agent's request, from its key to the closing report.

mod attempts;
mod gate;
mod passthrough;
mod resources;
mod upload;

use std::cell::{Cell, RefCell};

use tidegate_core::body::MAX_BYTES;
use tidegate_core::call::{Call, Content};
use tidegate_core::catalogue;
use tidegate_core::classify::Verdict;
use tidegate_core::error::ApiError;
use tidegate_core::headers::{self, Headers};
use tidegate_core::keys;
use tidegate_core::operation::Operation;
use tidegate_core::pool::{Outcome, Ticket};
use tidegate_core::provider::Reply;
use tidegate_core::resources::Resource;
use tidegate_core::usage::Usage;
use worker::{Context, Env, Response};

use self::upload::Upload;
use crate::http::{self, Incoming};
use crate::js::IdentityTransformStream;
use crate::log::{self, Attempt, Line};
use crate::pool::{self, Command};
use crate::relay::{self, Relayed};
use crate::upstream::Open;

enum Ending {
    Whole(Reply),
    /// The ticket is absent in passthrough mode.
    Open(Box<Open>, Option<Ticket>),
}

struct Exchange {
    env: Env,
    request: Incoming,
    key_hash: String,
    line: RefCell<Line>,
    /// The outcomes that the Pool does not have yet.
    unreported: RefCell<Vec<Outcome>>,
    authorized: Cell<bool>,
}

pub(crate) async fn serve(
    operation: Operation,
    request: Incoming,
    env: Env,
    context: &Context,
) -> worker::Result<Response> {
    let line = Line::new(&request, operation.label());
    let key_hash = match keys::presented(&request.headers) {
        Ok(hash) => hash,
        Err(refusal) => {
            line.write(refusal.status);
            return http::respond(refusal.into());
        }
    };
    let exchange = Exchange {
        env,
        request,
        key_hash,
        line: line.into(),
        unreported: RefCell::default(),
        authorized: false.into(),
    };
    match exchange.run(&operation).await.unwrap_or_else(|error| Ending::Whole(error.into())) {
        Ending::Whole(mut reply) => {
            exchange.finish_whole(&operation, &mut reply);
            context.wait_until(exchange.close(reply.status));
            http::respond(reply)
        }
        Ending::Open(open, ticket) => {
            let headers = headers::for_open_reply(&open.headers, account_of(ticket.as_ref()), operation.downloads());
            let head = http::head(200, &headers)?;
            let pipe = IdentityTransformStream::new();
            let client = pipe.writable();
            context.wait_until(async move {
                let own = async |made: Vec<Resource>| {
                    if let Some(ticket) = &ticket {
                        let _already_logged = exchange.own(ticket, made).await;
                    }
                };
                let Relayed { verdict, usage } = relay::relay(*open, client, own).await;
                exchange.line.borrow_mut().usage = usage;
                exchange.note(ticket, verdict, &headers);
                exchange.close(200).await;
            });
            Ok(head.stream(pipe.readable()))
        }
    }
}

fn account_of(ticket: Option<&Ticket>) -> &str {
    ticket.map_or(tidegate_core::passthrough::ACCOUNT, |ticket| &ticket.account_id)
}

impl Exchange {
    async fn run(&self, operation: &Operation) -> Result<Ending, ApiError> {
        if let Some(config) = self.authorize().await? {
            return self.pass_through(&self.call(operation, Content::Unread), &config).await;
        }
        let bytes = match operation {
            Operation::List(kind) => return self.list(*kind).await.map(Ending::Whole),
            _ if Content::is_read_for(operation) => {
                self.request.body(MAX_BYTES).await.inspect_err(|_| self.forget_key())?
            }
            _ => Vec::new(),
        };
        let call = self.call(operation, Content::scan(operation, &bytes).inspect_err(|_| self.forget_key())?);
        self.line.borrow_mut().model = call.body().map(|body| body.model.clone());
        let upload = match operation {
            Operation::Upload => Some(Upload::begin(&self.request).await.inspect_err(|_| self.forget_key())?),
            _ => None,
        };
        match self.attempts(&call, upload.as_ref()).await? {
            Ending::Whole(reply) if reply.status >= 429 && operation.label() == "models" => {
                Ok(Ending::Whole(self.cloud_models(&call).await?.unwrap_or(reply)))
            }
            ending => Ok(ending),
        }
    }

    fn call<'a>(&'a self, operation: &Operation, content: Content<'a>) -> Call<'a> {
        Call { operation: operation.clone(), query: self.request.url.query(), headers: &self.request.headers, content }
    }

    /// The clouds have no Models API, so when no Anthropic account can answer, Tidegate does.
    async fn cloud_models(&self, call: &Call<'_>) -> Result<Option<Reply>, ApiError> {
        let models: Vec<String> = pool::call(&self.env, &Command::CloudModels).await?;
        if models.is_empty() {
            return Ok(None);
        }
        Ok(Some(Reply::json(200, &catalogue::answer(&models, &call.operation, call.query)?)))
    }

    fn finish_whole(&self, operation: &Operation, reply: &mut Reply) {
        if reply.status == 200 && *operation == Operation::Messages {
            self.line.borrow_mut().usage.insert(Usage::default()).update(&reply.body);
        }
        tidegate_core::resources::point_at_gateway(operation, reply, || self.request.origin());
    }

    fn note(&self, ticket: Option<Ticket>, verdict: Verdict, headers: &Headers) {
        let (account, request_id) = (account_of(ticket.as_ref()).into(), headers.get("request-id").cloned());
        self.line.borrow_mut().attempts.push(Attempt { account, request_id, verdict: verdict.clone() });
        self.unreported.borrow_mut().extend(ticket.map(|ticket| Outcome { ticket, verdict }));
    }

    async fn close(self, status: u16) {
        let line = self.line.take();
        // A stranger's request must not cost a write.
        if self.authorized.get() {
            let cut = line.attempts.last().is_some_and(|last| last.verdict.fails_over());
            let settle = Command::Settle {
                outcomes: self.unreported.take(),
                failed: cut || (400..499).contains(&status) || status >= 500,
            };
            if let Err(error) = pool::call::<()>(&self.env, &settle).await {
                log::failure("settle", &error);
            }
        }
        line.write(status);
    }
}
