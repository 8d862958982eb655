//! W3C trace context.

use alloc::string::String;

/// The caller's span, from a W3C `traceparent`. Its wish to be sampled is not trusted, and so not read.
pub(super) struct TraceParent {
    pub(super) trace_id: String,
    pub(super) span_id: String,
}

impl TraceParent {
    pub(super) fn parse(header: &str) -> Option<Self> {
        let mut parts = header.split('-');
        let mut hex = |length| {
            parts
                .next()
                .filter(|part| part.len() == length && part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')))
        };
        let (version, trace_id, span_id, _flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        let is_zero = |id: &str| id.bytes().all(|b| b == b'0');
        // Only a later version may go on.
        let is_valid =
            version != "ff" && (version != "00" || parts.next().is_none()) && !is_zero(trace_id) && !is_zero(span_id);
        is_valid.then(|| Self { trace_id: trace_id.into(), span_id: span_id.into() })
    }
}
