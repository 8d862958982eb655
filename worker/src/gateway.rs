//! An agent's request, from its key to the closing report.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use tidegate_core::body::{Body, MAX_BYTES};
use tidegate_core::catalogue;
use tidegate_core::classify::Verdict;
use tidegate_core::error::ApiError;
use tidegate_core::failover::{self, Failover};
use tidegate_core::headers::{self, Headers};
use tidegate_core::keys;
use tidegate_core::pool::{Outcome, Ticket};
use tidegate_core::provider::{Call, Operation, Reply};
use tidegate_core::usage::Usage;
use worker::{Context, Delay, Env, Response};

use crate::http::{self, Incoming};
use crate::js::{self, IdentityTransformStream};
use crate::log::{self, Attempt, Line};
use crate::pool::{self, Command, Grant};
use crate::relay::relay;
use crate::upstream::{self, Answer, Stream, Terms};

const MOST_KNOWN_KEYS: usize = 10_000;

thread_local! {
    /// Hashes that the Pool has accepted. They spare the check that comes before reading a body;
    /// every lease checks the key again, so revocation does not wait for this set.
    static KNOWN_KEYS: RefCell<BTreeSet<String>> = const { RefCell::new(BTreeSet::new()) };
}

enum Ending {
    Whole(Reply),
    Stream(Box<Stream>, Ticket),
}

struct Exchange {
    env: Env,
    line: Line,
    /// The latest attempt's outcome, until the Pool has it.
    unreported: Option<Outcome>,
    authorized: bool,
}

pub(crate) async fn serve(
    operation: Operation,
    request: Incoming,
    env: Env,
    context: &Context,
) -> worker::Result<Response> {
    let route = match operation {
        Operation::Messages => "messages",
        Operation::CountTokens => "count_tokens",
        Operation::ListModels | Operation::GetModel { .. } => "models",
    };
    let mut exchange = Exchange { env, line: Line::new(&request, route), unreported: None, authorized: false };
    match exchange.run(operation, &request).await.unwrap_or_else(|error| Ending::Whole(error.into())) {
        Ending::Whole(reply) => {
            context.wait_until(exchange.close(reply.status));
            http::respond(reply)
        }
        Ending::Stream(stream, ticket) => {
            let mut headers = headers::for_client(&stream.headers, &ticket.account_id);
            headers.insert("cache-control".into(), "no-cache, no-transform".into());
            let head = http::head(200, &headers)?;
            let pipe = IdentityTransformStream::new();
            let writer = pipe.writable().get_writer();
            context.wait_until(async move {
                let (verdict, usage) = relay(stream, writer).await;
                exchange.line.usage = Some(usage);
                exchange.note(ticket, verdict, &headers);
                exchange.close(200).await;
            });
            Ok(head.stream(pipe.readable()))
        }
    }
}

impl Exchange {
    async fn run(&mut self, operation: Operation, request: &Incoming) -> Result<Ending, ApiError> {
        let key_hash = keys::presented(&request.headers)?;
        self.authorize(&key_hash).await?;
        // A bad body never reaches a lease, where a revoked key would be noticed.
        let forget = |error: ApiError| {
            KNOWN_KEYS.with_borrow_mut(|known| known.remove(&key_hash));
            error
        };
        let bytes = if operation.has_body() { Some(request.body(MAX_BYTES).await.map_err(forget)?) } else { None };
        let body = bytes.as_deref().map(Body::scan).transpose().map_err(|error| forget(error.into()))?;
        let call = Call { operation, query: request.url.query(), headers: &request.headers, body };
        self.line.model = call.lane().model;

        let mut failover = Failover::default();
        loop {
            let Grant { lease, config } = match self.lease(&key_hash, &call, &failover).await {
                Ok(grant) => grant,
                Err(refusal) => {
                    let listed = if refusal.pool.is_some() { self.cloud_models(&call).await? } else { None };
                    return Ok(Ending::Whole(listed.unwrap_or_else(|| failover.give_up(refusal))));
                }
            };
            let provider = lease.settings.provider.provider();
            let terms = Terms {
                provider,
                silence: Duration::from_secs(config.timeout_secs),
                hold: lease.has_alternative && !failover.is_last_attempt(),
                client: request.signal(),
            };
            let (reply, verdict) = match upstream::attempt(provider.shape(&call, &lease, &config), terms).await {
                Answer::Stream(stream) => return Ok(Ending::Stream(stream, lease.ticket)),
                Answer::Whole(reply, verdict) => (failover::presentable(reply, &verdict, &lease), verdict),
            };
            self.note(lease.ticket.clone(), verdict.clone(), &reply.headers);
            if verdict == Verdict::Served && call.operation == Operation::Messages {
                self.line.usage.insert(Usage::default()).update(&reply.body);
            }
            if !verdict.fails_over() {
                return Ok(Ending::Whole(reply));
            }
            let pause = failover.failed(&lease, &verdict, reply, u16::from_be_bytes(js::random()?));
            if pause > 0 {
                Delay::from(Duration::from_millis(pause)).await;
            }
        }
    }

    /// The clouds have no Models API, so when no Anthropic account can answer, Tidegate does.
    async fn cloud_models(&self, call: &Call<'_>) -> Result<Option<Reply>, ApiError> {
        if call.operation.has_body() {
            return Ok(None);
        }
        let models: Vec<String> = pool::call(&self.env, &Command::CloudModels).await?;
        if models.is_empty() {
            return Ok(None);
        }
        Ok(Some(Reply::json(200, &catalogue::answer(&models, &call.operation, call.query)?)))
    }

    async fn authorize(&mut self, key_hash: &str) -> Result<(), ApiError> {
        if !KNOWN_KEYS.with_borrow(|known| known.contains(key_hash)) {
            pool::call::<()>(&self.env, &Command::Authorize { key_hash: key_hash.into() }).await?;
            KNOWN_KEYS.with_borrow_mut(|known| {
                if known.len() >= MOST_KNOWN_KEYS {
                    known.clear();
                }
                known.insert(key_hash.into());
            });
        }
        self.authorized = true;
        Ok(())
    }

    /// The previous attempt's outcome rides along, so the Pool knows it before choosing.
    async fn lease(&mut self, key_hash: &str, call: &Call<'_>, failover: &Failover) -> Result<Grant, ApiError> {
        let command = Command::Lease {
            key_hash: key_hash.into(),
            lane: call.lane(),
            tried: failover.tried().clone(),
            previous: self.unreported.take(),
        };
        let leased = pool::call::<(String, Result<Grant, ApiError>)>(&self.env, &command).await;
        if leased.as_ref().is_err_and(|error| error.status == 401) {
            KNOWN_KEYS.with_borrow_mut(|known| known.remove(key_hash));
            self.authorized = false;
        }
        let (key_id, grant) = leased?;
        self.line.key_id = Some(key_id);
        grant
    }

    fn note(&mut self, ticket: Ticket, verdict: Verdict, headers: &Headers) {
        let request_id = headers.get("request-id").cloned();
        self.line.attempts.push(Attempt { account: ticket.account_id.clone(), request_id, verdict: verdict.clone() });
        self.unreported = Some(Outcome { ticket, verdict });
    }

    async fn close(self, status: u16) {
        // A stranger's request must not cost a write.
        if self.authorized {
            let cut = |last: &Outcome| !matches!(last.verdict, Verdict::Served | Verdict::ClientLeft);
            let failed = self.unreported.as_ref().map_or(status >= 400, cut);
            if let Err(error) = pool::call::<()>(&self.env, &Command::Settle { outcome: self.unreported, failed }).await
            {
                log::failure("settle", &error);
            }
        }
        self.line.write(status);
    }
}
