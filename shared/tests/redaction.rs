#![cfg(test)]

mod support;

use serde_json::{Value, json};
use support::{MODEL, START, Tables};
use tidegate_core::provider::sanitize::sanitize;
use tidegate_core::routing::lease::Leased;
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::verdict::Verdict;

fn shown(body: &Value) -> Value {
    let account =
        json!({"provider": "foundry", "resource": "long", "auth": {"type": "api_key", "key": "a/made+up/secret/key"}});
    let (mut coordinator, lease_request) = (
        support::coordinator(json!({}), [support::member("a", account)]),
        support::lease_request(1, &json!({"model": MODEL})),
    );
    let Ok(Leased::Ready(lease)) =
        coordinator.lease_for(&support::key(1, json!({})), &lease_request, &Tables::default(), START)
    else {
        panic!()
    };
    let reply = Reply { body: body.to_string().replace('/', "\\/").into_bytes(), ..Reply::json(400, &()) };
    serde_json::from_slice(&sanitize(reply, &Verdict::Declined, &lease).body).unwrap()
}

#[test]
fn what_names_the_operator_goes_and_the_rest_stays_in_every_envelope() {
    for (said, expected) in [
        ("key xa/made+up/secret/keyx", "key x#x"),
        ("at\nlong.services.ai.azure.com, on 'long', no longer", "at\n#.ai.azure.com, on '#', no longer"),
        ("User: arn:aws:sts::123456789012:assumed-role/r/s in account 123456789012.", "User: # in account #."),
        (
            "on projects/other-project/locations/global and organizations/42",
            "on projects/#/locations/global and organizations/#",
        ),
        ("(a.b@c.example) at /subscriptions/x/resourceGroups/y", "(#) at #"),
        ("principal 0a1b2c3d-0000-4000-8000-0123456789ab", "principal #"),
        (
            "é claude-haiku-4-5@20251001. 1000001 tokens > 1000000",
            "é claude-haiku-4-5@20251001. 1000001 tokens > 1000000",
        ),
    ] {
        let expected = expected.replace('#', "[redacted]");
        let apis = |message: &str| json!({"type": "error", "error": {"type": "t", "message": message, "long": 179867520000u64}});
        assert_eq!(shown(&apis(said)), apis(&expected));
        for clouds in [json!([{"error": {"message": said}}]), json!({"Message": said}), json!([apis(said)])] {
            assert_eq!(shown(&clouds)["error"]["message"], expected);
        }
    }
}
