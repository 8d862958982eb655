#![cfg(test)]

use serde_json::json;
use tidegate_core::accounts::kind::ProviderKind;
use tidegate_core::base::time::Millis;
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::verdict::Verdict;

/// 2026-12-31T00:00:00Z.
const NOW: Millis = Millis(1_798_675_200_000);

fn classify(status: u16, message: &str, code: &str, retry_after: Option<&str>) -> Verdict {
    let mut reply = Reply::json(status, &json!({"error": {"message": message, "details": {"error_code": code}}}));
    reply.headers.extend(retry_after.map(|value| ("retry-after".into(), value.into())));
    ProviderKind::Anthropic.provider().classify(&reply, NOW)
}

#[test]
fn every_row_of_the_table_has_its_verdict() {
    for (status, message, code, expected) in [
        (200, "", "", "served"),
        (400, "messages: too short", "", "rejected"),
        (400, "Your credit balance is too low: Extra inputs are not permitted", "", "rejected"),
        (400, "Tool 'credit balance is too low' not found", "", "declined"),
        (403, "No access to this file", "", "declined"),
        (404, "Not found", "", "declined"),
        (413, "", "", "declined"),
        (422, "", "", "declined"),
        (404, "", "thread_not_found", "rejected"),
        (400, "prompt is too long: 9 tokens > 8 maximum", "", "rejected"),
        (400, "Output blocked by content filtering policy", "", "rejected"),
        (400, "messages.0: not allowed by your organization", "", "declined"),
        (400, "messages.0: Field required", "organization_mcp_servers_disabled", "declined"),
        (400, "inference_geo: must be one of those allowed", "", "declined"),
        (400, "Sorry: no", "", "declined"),
        (429, "", "ramp_limit_exceeded", "throttled"),
        (400, "Your credit balance is too low to access the API.", "", "out_of_credit"),
        (400, "You have reached your specified workspace API usage limits.", "", "out_of_credit"),
        (402, "", "", "out_of_credit"),
        (402, "", "linked_organization_spend_limit_reached", "declined"),
        (400, "", "storage_quota_exceeded", "declined"),
        (429, "", "contract_spend_limit_reached", "out_of_credit"),
        (401, "", "", "unauthenticated"),
        (400, "This organization has been disabled.", "", "credential_refused"),
        (400, "", "organization_on_hold", "credential_refused"),
        (400, "", "cmek_key_disabled", "credential_refused"),
        (400, "The anthropic-workspace-id header is required.", "", "credential_refused"),
        (403, "", "ip_not_in_allowed_range", "credential_refused"),
        (404, "model: m", "", "model_not_offered"),
        (302, "", "", "fault"),
        (408, "", "", "fault"),
        (503, "", "cmek_key_unreachable", "fault"),
        (529, "", "", "fault"),
    ] {
        assert_eq!(json!(classify(status, message, code, None))["verdict"], expected, "{status} {message} {code}");
    }
}

#[test]
fn a_spend_limit_lasts_until_the_stated_time() {
    let verdict =
        classify(429, "You will regain access on 2027-01-01 at 00:00 UTC.", "enforced_spend_limit_reached", None);
    assert!(matches!(verdict, Verdict::OutOfCredit { until, .. } if until == Some(NOW.plus_secs(86_400))));
}

#[test]
fn a_throttle_follows_retry_after_within_bounds() {
    for (header, secs) in
        [("30", 30), ("Thu, 31 Dec 2026 00:01:00 GMT", 60), ("0", 1), ("1e30", 86_400), ("-5", 10), ("NaN", 10)]
    {
        assert_eq!(classify(429, "", "", Some(header)), Verdict::Throttled { until: NOW.plus_secs(secs) }, "{header}");
    }
}
