#![no_main]

use tidegate_core::accounts::account::Account;
use tidegate_core::accounts::oauth::import;
use tidegate_core::settings::config::Config;
use tidegate_core::telemetry::spending::Query;
use tidegate_core::wire::operation::{Operation, ResourceKind};
use tidegate_core::wire::resources::PageQuery;

// What is accepted is accepted again in the form in which it is stored.
libfuzzer_sys::fuzz_target!(|text: &str| {
    let _any_result =
        (Operation::route("GET", text), PageQuery::parse(ResourceKind::File, Some(text)), Query::parse(Some(text)));
    if let Ok(account) = import::account(text).and_then(Account::parse) {
        assert!(Account::parse(account.portable()).is_ok());
    }
    if let Some(config) = serde_json::from_str(text).ok().and_then(|value| Config::parse(value).ok()) {
        assert!(Config::parse(serde_json::json!(config)).is_ok());
    }
});
