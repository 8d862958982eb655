//! Tidegate's Cloudflare Worker: the I/O around `tidegate-core`.

mod admin;
mod check;
mod cors;
mod dashboard;
mod exchange;
mod gateway;
mod health;
mod http;
mod js;
mod log;
mod memory;
mod pool;
mod relay;
mod request_body;
mod routes;
mod signing;
mod task;
mod throttle;
mod token_server;
mod upstream;

use tidegate_core::base::error::ApiError;
use tidegate_core::telemetry::summary::Summary;
use tidegate_core::wire::operation::Operation;
use tidegate_core::wire::reply::Reply;
use worker::web_sys::{Request, Response};
use worker::{Context, Env, event};

use crate::http::Incoming;
use crate::pool::delivery;
use crate::routes::AgentRoute;

#[event(start)]
fn start() {
    console_error_panic_hook::set_once();
}

#[event(fetch)]
async fn fetch(request: Request, env: Env, context: Context) -> worker::Result<Response> {
    let request = Incoming::new(request);
    health::started(request.arrived);
    if let Some(reaping) = task::reap(request.arrived) {
        let env = env.clone();
        context.wait_until(async move {
            reaping.await;
            delivery::send(&env, log::flush).await;
        });
    }
    let is_from_page = request.headers.contains_key("origin");
    match AgentRoute::of(&request.method, request.path()) {
        Some(route) if is_from_page => {
            let (headers, own_env) = (request.headers.clone(), env.clone());
            Box::pin(cors::shared(&headers, &env, serve_agent(route, request, own_env, &context))).await
        }
        Some(route) => serve_agent(route, request, env, &context).await,
        None => {
            let (route, reply) = match (request.method.as_str(), request.path()) {
                ("GET" | "HEAD", "/health") => ("health", Ok(health::health(&request, &env).await)),
                ("GET", "/metrics") => ("metrics", health::metrics(&request, &env).await),
                ("GET", path) if path == "/admin" || path == "/admin/" || path.starts_with("/admin/assets/") => {
                    ("dashboard", dashboard::asset(path))
                }
                (_, path) if path.starts_with("/admin/") => ("admin", admin::serve(&request, &env).await),
                ("OPTIONS", path) if is_from_page && AgentRoute::has_path(path) => {
                    ("preflight", Box::pin(cors::preflight(&request.headers, &env)).await)
                }
                _ => ("unknown", Err(routes::unknown())),
            };
            respond(&request, route, reply)
        }
    }
}

async fn serve_agent(route: AgentRoute, request: Incoming, env: Env, context: &Context) -> worker::Result<Response> {
    let (route, reply) = match route {
        AgentRoute::Upstream(operation) => return gateway::serve((operation, None), request, env, context).await,
        AgentRoute::OpenAi(api) => {
            return gateway::serve((Operation::Messages, Some(api)), request, env, context).await;
        }
        AgentRoute::Balance => ("balance", gateway::balance(&request, &env).await),
        AgentRoute::Token => ("token", Box::pin(exchange::serve(&request, &env, context)).await),
        AgentRoute::Keys => ("keys", Box::pin(gateway::task_keys(&request, &env)).await),
    };
    respond(&request, route, reply)
}

fn respond(request: &Incoming, route: &str, reply: Result<Reply, ApiError>) -> worker::Result<Response> {
    let refused_key = reply.as_ref().err().and_then(|error| Some(error.refused_key.as_ref()?.id.clone()));
    let reply = reply.unwrap_or_else(Into::into);
    log::request(log::ended(Summary { key_id: refused_key, ..log::begun(request, route) }, reply.status), None);
    request.respond(reply)
}
