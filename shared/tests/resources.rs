#![cfg(test)]

use serde_json::json;
use tidegate_core::base::time::Millis;
use tidegate_core::wire::operation::Operation;
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::resources::Resource;

#[test]
fn a_file_is_remembered_until_35_days_after_its_expiry() {
    for (expires_at, expected) in [(None, None), (Some("1970-01-02T00:00:00Z"), Some(Millis(36 * 86_400_000)))] {
        let reply = Reply::json(200, &json!({"id": "file_1", "expires_at": expires_at}));
        assert_eq!(Resource::in_reply(&Operation::Upload, false, &reply)[0].expires(Millis(5)), expected);
    }
}
