#![cfg(test)]

use std::time::Duration;

use serde_json::json;
use tidegate::login::{self, Error, Listener};
use tidegate_core::accounts::oauth::sign_in::SignIn;

#[test]
fn a_sign_in_times_out_when_the_browser_never_returns() {
    let sign_in = SignIn::parse(json!({"id": "a", "provider": "vertex", "project": "p", "client_id": "c"})).unwrap();
    let listener = Listener::bind(0).unwrap();
    let pending = login::begin(sign_in, listener.port()).unwrap();
    assert!(matches!(listener.wait(&pending, Duration::from_millis(20)), Err(Error::TimedOut)));
}
