//! What a rule asks of one claim: a value, a start followed by `*`, or a list of those.

use alloc::borrow::Cow;
use alloc::string::ToString;
use core::slice;

use serde_json::Value;

const MAX_BYTES: usize = 512;
const MAX_ALTERNATIVES: usize = 100;

/// Issuers differ on whether an id or a flag is text, so all are compared as text.
pub(super) fn texts(value: &Value) -> impl Iterator<Item = Cow<'_, str>> {
    elements(value).iter().filter_map(|element| match element {
        Value::String(text) => Some(text.into()),
        Value::Number(_) | Value::Bool(_) => Some(element.to_string().into()),
        _ => None,
    })
}

fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(slice::from_ref(value), |list| list)
}

pub(super) fn is_valid(wanted: &Value) -> bool {
    let is_pattern = |text: &str| (1..=MAX_BYTES).contains(&text.len()) && !fixed_start(text).contains('*');
    let count = elements(wanted).len();
    (1..=MAX_ALTERNATIVES).contains(&count) && texts(wanted).filter(|text| is_pattern(text)).count() == count
}

/// What every value that matches begins with.
pub(super) fn fixed_start(pattern: &str) -> &str {
    pattern.strip_suffix('*').unwrap_or(pattern)
}

/// A claim that is a list matches if any element does.
pub(super) fn matches(wanted: &Value, claim: &Value) -> bool {
    texts(wanted).any(|pattern| {
        texts(claim).any(|text| pattern.strip_suffix('*').map_or(text == pattern, |start| text.starts_with(start)))
    })
}
