#![cfg(test)]

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;
use tidegate_core::accounts::oauth::sign_in::{PendingSignIn, RedirectError, SignIn};

/// From RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

fn pending(request: serde_json::Value) -> PendingSignIn {
    let verifier = URL_SAFE_NO_PAD.decode(VERIFIER).unwrap().try_into().unwrap();
    SignIn::parse(request).unwrap().begin(54545, verifier, [0; 32])
}

fn google() -> PendingSignIn {
    pending(json!({"id": "a", "provider": "vertex", "project": "p", "client_id": "c"}))
}

#[test]
fn the_challenge_matches_the_rfc_and_the_verifier_waits_for_the_exchange() {
    let url = google().authorization_url();
    assert!(url.contains(&format!("code_challenge={CHALLENGE}&code_challenge_method=S256")) && !url.contains(VERIFIER));
    let exchange = google().exchange(&google().code_in_paste("c").unwrap());
    assert!(
        String::from_utf8(exchange.call().body.unwrap().concat())
            .unwrap()
            .contains(&format!("code_verifier={VERIFIER}"))
    );
}

#[test]
fn each_preset_has_its_vendors_endpoint_redirect_and_offline_access() {
    let entra = pending(json!({"id": "a", "provider": "foundry", "resource": "r", "client_id": "c", "tenant": "t"}));
    for (url, parts) in [
        (
            google().authorization_url(),
            ["https://accounts.google.com/o/oauth2/v2/auth?", "127.0.0.1%3A54545", "access_type=offline"],
        ),
        (
            entra.authorization_url(),
            [
                "https://login.microsoftonline.com/t/oauth2/v2.0/authorize?",
                "localhost%3A54545",
                ".default+offline_access",
            ],
        ),
    ] {
        assert!(parts.iter().all(|part| url.contains(part)), "{url}");
    }
}

#[test]
fn a_paste_is_a_url_a_code_with_its_state_or_a_code() {
    let state = "A".repeat(43);
    for paste in [format!("http://localhost:1/?state={state}&code=4%2Fc#"), format!("4/c#{state}"), " '4/c'\r\n".into()]
    {
        assert_eq!(google().code_in_paste(&paste).unwrap().expose(), "4/c");
    }
    for paste in ["", "c#wrong", "http://localhost:1/?code=c", "http://localhost:1/?error=denied&state=wrong"] {
        assert_eq!(google().code_in_paste(paste).unwrap_err(), RedirectError::Stray);
    }
}
