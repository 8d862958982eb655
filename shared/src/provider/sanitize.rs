//! An upstream's reply as the client may see it.

use alloc::format;
use alloc::string::String;

use crate::base::error::ApiError;
use crate::base::fields::is_name;
use crate::base::json::text_at;
use crate::base::redact::{redacted, redacted_prose};
use crate::routing::lease::Lease;
use crate::wire::headers;
use crate::wire::reply::Reply;
use crate::wire::verdict::Verdict;

/// Longer text that is not JSON is a page, not a message.
const MAX_PLAIN_ERROR: usize = 500;

/// Errors keep their status and their words, less what names the operator, because clients act on the wording. Those
/// in a cloud's envelope move into Anthropic's.
pub fn sanitize(mut reply: Reply, verdict: &Verdict, lease: &Lease) -> Reply {
    reply.headers = headers::for_client(&reply.headers, &lease.settings.id);
    lease.ticket.name_dropped_betas(&mut reply.headers);
    if *verdict == Verdict::Served {
        return reply;
    }
    let is_apis_own = reply.error_body().pointer("/error/type").is_some() && reply.body.trim_ascii().starts_with(b"{");
    let error = if *verdict == Verdict::WrongLocation {
        ApiError::new(
            403,
            "the upstream refuses requests from the gateway's location; place the Worker in a region that it serves",
        )
    } else if is_apis_own && reply.status >= 400 {
        reply.body = redacted(&String::from_utf8_lossy(&reply.body), &lease.private_words()).into_bytes();
        return reply;
    } else {
        let status = if reply.status < 400 { 502 } else { reply.status };
        ApiError::new(status, redacted_prose(&cause(&reply), &lease.private_words()))
    };
    let mut own = Reply::from(error);
    reply.headers.append(&mut own.headers);
    Reply { headers: reply.headers, ..own }
}

/// A cloud's words, and its name for the error.
fn cause(reply: &Reply) -> String {
    let body = reply.error_body();
    let code = ["/error/status", "/error/code"].into_iter().map(|pointer| text_at(&body, pointer)).find(is_name);
    let is_prose = |text: &&str| body.is_null() && text.len() <= MAX_PLAIN_ERROR && !text.contains(['<', '{']);
    let words = match str::from_utf8(&reply.body).ok().filter(|_| reply.status >= 400).filter(is_prose) {
        Some(text) => text.trim().into(),
        None => reply.error_message(),
    };
    match code {
        _ if words.is_empty() => {
            let unnamed = if reply.status < 400 { "not a reply of the API" } else { "no API error" };
            format!("the upstream answered HTTP {} ({})", reply.status, code.unwrap_or(unnamed))
        }
        Some(code) => format!("{words} ({code})"),
        None => words,
    }
}
