//! Signs in to a cloud with the operator's own OAuth client (RFC 8252).
//!
//! ```no_run
//! use serde_json::json;
//! use tidegate::client::Client;
//! use tidegate::login::{self, Listener};
//! use tidegate_core::accounts::oauth::sign_in::{DEFAULT_PORT, SignIn};
//! use tidegate_core::base::secret::Secret;
//!
//! let sign_in = SignIn::parse(json!({
//!     "id": "azure", "provider": "foundry", "resource": "my-resource", "client_id": "my-client",
//! }))?;
//! let listener = Listener::bind(DEFAULT_PORT)?;
//! let pending = login::begin(sign_in, listener.port())?;
//! println!("Open {}", pending.authorization_url());
//! let code = listener.wait(&pending, login::TIMEOUT)?;
//! let account = login::exchange(pending, &code)?;
//!
//! Client::new("https://gateway.example", Secret::new("the admin token"))?.add_account(&json!(account))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::io::{self, Read};
use std::net::{Ipv4Addr, TcpListener};
use std::thread;
use std::time::{Duration, Instant};

use tidegate_core::accounts::account::Account;
use tidegate_core::accounts::oauth::sign_in::{PendingSignIn, RedirectError, SignIn};
use tidegate_core::accounts::oauth::{MAX_REPLY_BYTES, TIMEOUT_SECS, TokenError, TokenRequest, Tokens};
use tidegate_core::base::secret::Secret;
use tiny_http::{Header, Response, Server};

use crate::system::now;

pub const TIMEOUT: Duration = Duration::from_secs(300);
const SPARE_PORTS: u16 = 5;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on loopback for the browser; try --port or --manual")]
    Listen(#[from] io::Error),
    #[error("the browser did not come back in time; on a machine without one, use --manual")]
    TimedOut,
    #[error(transparent)]
    Redirect(#[from] RedirectError),
    #[error("{}", .0.in_full())]
    Token(TokenError),
    #[error("the system gave no random bytes")]
    Random,
}

/// Waits on loopback for the browser's redirect.
pub struct Listener {
    server: Server,
    port: u16,
}

impl Listener {
    /// Takes `port`, or one of the five after it if that is busy.
    pub fn bind(port: u16) -> Result<Self, Error> {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let mut spares = (1..=SPARE_PORTS).filter_map(|step| port.checked_add(step));
        let socket = bind(port).or_else(|busy| spares.find_map(|port| bind(port).ok()).ok_or(busy))?;
        Ok(Self {
            port: socket.local_addr()?.port(),
            server: Server::from_listener(socket, None).map_err(io::Error::other)?,
        })
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Gives the authorization code. A request without this sign-in's state changes nothing.
    pub fn wait(self, pending: &PendingSignIn, timeout: Duration) -> Result<Secret, Error> {
        let deadline = Instant::now() + timeout;
        loop {
            let left = deadline.checked_duration_since(Instant::now()).ok_or(Error::TimedOut)?;
            let Some(request) = self.server.recv_timeout(left)? else { continue };
            let code = pending.code_in_redirect(request.url());
            let (status, text) = match &code {
                Ok(_) => (200, "Tidegate has your approval. You can close this tab."),
                Err(RedirectError::Denied(_)) => {
                    (200, "The sign-in was denied; the terminal says why. You can close this tab.")
                }
                Err(RedirectError::Stray) => (404, "This is not the sign-in that Tidegate is waiting for."),
            };
            // The outcome stands even if the tab has gone.
            let _ = request.respond(page(text).with_status_code(status));
            if !matches!(code, Err(RedirectError::Stray)) {
                return Ok(code?);
            }
        }
    }
}

fn page(text: &'static str) -> Response<io::Cursor<Vec<u8>>> {
    let html = format!(
        "<!doctype html><meta name=color-scheme content='light dark'><title>Tidegate</title>\
         <p style='font:1.2rem system-ui;margin:20vh auto;text-align:center'>{text}"
    );
    let headers =
        [("content-type", "text/html; charset=utf-8"), ("cache-control", "no-store"), ("connection", "close")];
    let headers = headers.into_iter().filter_map(|(name, value)| Header::from_bytes(name, value).ok());
    headers.fold(Response::from_data(html), Response::with_header)
}

/// Starts a sign-in whose redirect goes to `port`.
pub fn begin(sign_in: SignIn, port: u16) -> Result<PendingSignIn, Error> {
    let (mut verifier, mut state) = ([0; 32], [0; 32]);
    getrandom::fill(&mut verifier).and_then(|()| getrandom::fill(&mut state)).map_err(|_| Error::Random)?;
    Ok(sign_in.begin(port, verifier, state))
}

/// Trades the code for tokens, and gives the account to upload. Nothing is written to disk.
pub fn exchange(pending: PendingSignIn, code: &Secret) -> Result<Account, Error> {
    let sleep = async |ms| thread::sleep(Duration::from_millis(ms));
    pollster::block_on(pending.redeem(code, async |request| send(request), sleep, now)).map_err(Error::Token)
}

fn send(request: &TokenRequest) -> Result<Tokens, TokenError> {
    let sent = now();
    let failed = |error: &dyn std::error::Error| TokenError::Transient(error.to_string());
    let call = request.call();
    let response = crate::client::http(&call.url, Duration::from_secs(TIMEOUT_SECS))
        .and_then(|http| {
            let post = call.headers.iter().fold(http.post(&call.url), |post, (name, value)| post.header(name, value));
            post.body(call.body.unwrap_or_default().concat()).send()
        })
        .map_err(|error| failed(&error))?;
    let (status, mut body) = (response.status().as_u16(), Vec::new());
    response.take(MAX_REPLY_BYTES as u64).read_to_end(&mut body).map_err(|error| failed(&error))?;
    request.read(status, &body, sent)
}
