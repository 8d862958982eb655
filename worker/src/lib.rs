//! Tidegate's Cloudflare Worker: the I/O around `tidegate-core`.

mod admin;
mod check;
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
mod signing;
mod task;
mod throttle;
mod token_server;
mod upstream;

use tidegate_core::base::error::ApiError;
use tidegate_core::wire::operation::Operation;
use worker::web_sys::{Request, Response};
use worker::{Context, Env, event};

use crate::http::Incoming;
use crate::pool::delivery;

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
    if let Some(operation) = Operation::route(&request.method, request.path()) {
        return gateway::serve(operation, request, env, &context).await;
    }
    let (route, reply) = match (request.method.as_str(), request.path()) {
        ("GET" | "HEAD", "/health") => ("health", Ok(health::health(&request, &env).await)),
        ("GET", "/metrics") => ("metrics", health::metrics(&request, &env).await),
        ("GET", "/v1/balance") => ("balance", gateway::balance(&request, &env).await),
        ("POST", "/v1/oauth/token") => ("token", Box::pin(exchange::serve(&request, &env, &context)).await),
        (_, path) if path == "/v1/keys" || path.starts_with("/v1/keys/") => {
            ("keys", Box::pin(gateway::task_keys(&request, &env)).await)
        }
        ("GET", path) if path == "/admin" || path == "/admin/" || path.starts_with("/admin/assets/") => {
            ("dashboard", dashboard::asset(path))
        }
        (_, path) if path.starts_with("/admin/") => ("admin", admin::serve(&request, &env).await),
        _ => ("unknown", Err(ApiError::new(404, "no such route"))),
    };
    let reply = reply.unwrap_or_else(Into::into);
    log::request(log::ended(log::begun(&request, route), reply.status), None);
    http::respond(reply)
}
