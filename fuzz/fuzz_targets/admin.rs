#![no_main]

use tidegate_core::access::trust::assertion::Assertion;
use tidegate_core::access::trust::exchange::ExchangeRequest;
use tidegate_core::access::trust::rule::TrustRule;
use tidegate_core::accounts::account::Account;
use tidegate_core::accounts::oauth::import;
use tidegate_core::base::time::Millis;
use tidegate_core::settings::config::Config;
use tidegate_core::telemetry::alerts::Webhook;
use tidegate_core::telemetry::spans::Tracing;
use tidegate_core::telemetry::spending::Query;
use tidegate_core::telemetry::{audit, history};
use tidegate_core::wire::operation::{Operation, ResourceKind};
use tidegate_core::wire::resources::PageQuery;

// What is accepted is accepted again in the form in which it is stored.
libfuzzer_sys::fuzz_target!(|text: &str| {
    let _any_result =
        (Operation::route("GET", text), PageQuery::parse(ResourceKind::File, Some(text)), Query::parse(Some(text)));
    let _any_result = (ExchangeRequest::parse(text.as_bytes()), Assertion::parse(text));
    let _any_result =
        (history::Filter::parse(Some(text)), history::Filter::for_id(text), audit::Filter::parse(Some(text)));
    if let Ok(value) = serde_json::from_str::<serde_json::Value>(text) {
        let _any_result = (Webhook::new(value.clone(), [0; 32], Millis(0)), Tracing::parse(value));
    }
    if let Some(rule) = serde_json::from_str(text).ok().and_then(|value| TrustRule::new(value, Millis(0)).ok()) {
        assert!(rule.patched(serde_json::json!({}), Millis(9)).is_ok_and(|same| same.trusted_since == Millis(0)));
    }
    if let Ok(account) = import::account(text).and_then(Account::parse) {
        assert!(Account::parse(account.portable()).is_ok());
    }
    if let Some(config) = serde_json::from_str(text).ok().and_then(|value| Config::parse(value).ok()) {
        assert!(Config::parse(serde_json::json!(config)).is_ok());
    }
});
