#![cfg(test)]

mod support;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use support::START;
use tidegate_core::access::trust::assertion::Assertion;
use tidegate_core::access::trust::issuer::{self, CachedKeys, FetchError};
use tidegate_core::access::trust::rule::TrustRule;
use tidegate_core::access::trust::shared_issuers::{GITHUB, GITLAB};
use tidegate_core::base::error::FieldError;

const GOOGLE: &str = "https://accounts.google.com";
const OWN: &str = "https://issuer.example";

/// Text is a subject, and anything else the claims.
fn rule(issuer: &str, condition: &Value) -> Result<TrustRule, FieldError> {
    let mut rule = json!({"id": "ci", "issuer": issuer, "audience": "gateway", "jwks_url": OWN});
    rule[if condition.is_string() { "subject" } else { "claims" }] = condition.clone();
    TrustRule::new(rule, START)
}

#[test]
fn a_rule_on_a_shared_issuer_has_to_name_a_tenant() {
    let cases = [
        (
            GITHUB,
            json!([
                "repo:acme/app:ref:refs/heads/main", "repo:acme/*", "repo:acme@12/app@34:*", "repo:acme@*",
                "repository_owner_id:12:*", {"repository_id": 34}, {"repository_owner_id": ["12", "13"]},
                {"repository": "acme/*"}, {"sub": "repo:acme/*"}, {"repository_owner": "acme", "ref": "*"},
            ]),
            json!([
                "*", "r*", "repo:*", "repo:acme*", "environment:prod", "repository_owner_id:1*", {},
                "job_workflow_ref:acme/public/.github/workflows/a.yml@refs/heads/main", {"ref": "refs/heads/main"},
                {"environment": "prod", "repository_visibility": "private"}, {"repository": "acme*"}, {"actor": "someone"},
                {"repository_id": "3*"}, {"repository": ["acme/app", "a*"]}, {"job_workflow_ref": "acme/public/*"},
            ]),
        ),
        ("https://TOKEN.actions.githubusercontent.com:443/", json!(["repo:acme/*"]), json!(["repo:*"])),
        (
            GITLAB,
            json!(["project_path:acme/*", {"project_id": "7"}, {"namespace_path": "acme"}, {"namespace_path": "acme/*"}]),
            json!(["project_path:*", "project_path:acme*", {"ref_protected": true}, {"namespace_path": "acme*"}]),
        ),
        (
            GOOGLE,
            json!(["1047", {"email": "a@p.example"}]),
            json!(["1047*", {"email_verified": true}, {"email": "a@*"}]),
        ),
        ("accounts.google.com", json!(["1047"]), json!(["1*"])),
        (
            "https://agent.buildkite.com",
            json!(["organization:acme:*"]),
            json!(["organization:*", {"pipeline_slug": "app"}]),
        ),
        (
            OWN,
            json!(["system:serviceaccount:*", {"team": "a"}]),
            json!(["*", {"team": "*"}, {"iss": OWN}, {"/aud": "gateway"}]),
        ),
    ];
    for (issuer, sound, too_wide) in cases {
        for condition in sound.as_array().unwrap() {
            assert_eq!(rule(issuer, condition).err(), None, "{issuer} {condition}");
        }
        for condition in too_wide.as_array().unwrap() {
            assert!(rule(issuer, condition).unwrap_err().problem.contains("would admit"), "{issuer} {condition}");
        }
    }
}

#[test]
fn claims_match_as_text_in_lists_and_inside_others() {
    let claims = json!({
        "aud": "gateway", "exp": START.0 / 1000 + 60, "sub": "", "common_name": "service", "id": 7, "protected": "true",
        "groups": ["dev", "ops"], "kubernetes.io": {"namespace": "agents"}, "https://sts.amazonaws.com/": {"account": "1"},
    });
    let token = [json!({"alg": "RS256"}), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".") + ".";
    let admit = |wanted| rule(OWN, &wanted).unwrap().admit(&Assertion::parse(&token).unwrap(), Ok(()), None, START);
    for wanted in [
        json!({"id": "7", "protected": true}),
        json!({"groups": "ops"}),
        json!({"groups": ["x", "de*"]}),
        json!({"/kubernetes.io/namespace": "agents", "/https:~1~1sts.amazonaws.com~1/account": 1}),
    ] {
        assert_eq!(admit(wanted).unwrap().id, "trust:ci:service");
    }
    for wanted in [json!({"id": "7", "protected": false}), json!({"groups": "de"}), json!({"kubernetes.io": "{*"})] {
        assert_eq!(admit(wanted).unwrap_err().first.check.name(), "claims");
    }
}

#[test]
fn a_flood_of_unknown_key_ids_brings_three_fetches_and_then_one_in_ten_seconds() {
    let mut cached = CachedKeys::default();
    let fetches = |cached: &mut CachedKeys, secs: &u64| {
        let now = START.plus_secs(*secs);
        let fetches = cached.needs_fetch(Some(now), now) && cached.may_fetch(now);
        if fetches {
            cached.fetched(Err(FetchError::new(OWN, "is down")), now);
        }
        fetches
    };
    assert_eq!((0..45).filter(|secs| fetches(&mut cached, secs)).collect::<Vec<_>>(), [0, 1, 2, 10, 20, 30, 40]);
}

#[test]
fn a_remote_issuer_cannot_point_the_gateway_at_plain_http_or_at_loopback() {
    let discovered = |url: &str| issuer::discovered(OWN, OWN, &json!({"issuer": OWN, "jwks_uri": url}));
    assert!(discovered("https://keys.example/set").is_ok());
    for url in ["http://keys.example/set", "http://127.0.0.1/set", "https://localhost/set", "file:///set"] {
        assert!(discovered(url).is_err(), "{url}");
    }
}
