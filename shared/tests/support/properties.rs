//! What must hold of each parser for any input. The property tests and the fuzz targets share it.

use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tidegate_core::accounts::kind::ProviderKind;
use tidegate_core::base::time::Millis;
use tidegate_core::provider::bedrock::eventstream::Decoder;
use tidegate_core::wire::assembly::Assembly;
use tidegate_core::wire::body::{Batch, Body, BodyError, Edits, Reshape};
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::resources::{BatchResults, created_in};
use tidegate_core::wire::sse::Scanner;

/// The scanner takes all that serde_json takes, reads the same model, and splices to the same value.
pub fn body(bytes: &[u8]) {
    let _any_result = Batch::scan(bytes);
    let (scanned, parsed) = (Body::scan(bytes), serde_json::from_slice::<Value>(bytes));
    let Ok(Value::Object(mut expected)) = parsed else {
        // Only what is inside strings goes unchecked, so without escapes and control characters the two agree.
        let is_plain = !bytes.iter().any(|byte| *byte == b'\\' || *byte < b' ');
        assert!(scanned.is_err() || !is_plain || serde_json::from_slice::<IgnoredAny>(bytes).is_ok());
        return;
    };
    let body = match scanned {
        Ok(body) => body,
        Err(error) => {
            return assert!(
                matches!(error, BodyError::Repeated(_) | BodyError::Missing(..) | BodyError::TooMany(..)),
                "{error}"
            );
        }
    };
    assert_eq!(Some(body.model.as_str()), expected["model"].as_str());
    let mut edits = Edits { model: &body.model, prefix: None, keep_first_block: false, reshape: None };
    assert_eq!(body.edited(&edits).concat(), bytes);

    edits.prefix = Some("\u{1}\"P");
    edits.reshape = Some(Reshape { version: "v", drops_model: true, drops_stream: true, ..Reshape::default() });
    let system = match expected.remove("system").unwrap_or_default() {
        Value::Null => json!(edits.prefix),
        Value::String(text) if text.is_empty() => json!(edits.prefix),
        Value::String(text) if !text.contains('\u{1}') => json!(format!("\u{1}\"P\n\n{text}")),
        Value::Array(blocks) if !["\\u0001", "billing"].iter().any(|text| json!(blocks).to_string().contains(text)) => {
            [json!({"type": "text", "text": edits.prefix})].into_iter().chain(blocks).collect()
        }
        Value::String(_) | Value::Array(_) => return,
        other => other,
    };
    expected.retain(|name, _| !["model", "stream", "anthropic_beta"].contains(&name.as_str()));
    expected.extend([("system".into(), system), ("anthropic_version".into(), json!("v"))]);
    assert_eq!(serde_json::from_slice::<Value>(&body.edited(&edits).concat()).unwrap(), Value::Object(expected));
}

/// The bytes released, the assembled reply, the usage and the ending do not depend on where a stream is cut.
pub fn sse(bytes: &[u8], cut: usize) {
    let scan = |chunks: [&[u8]; 2]| {
        let (mut scanner, mut released) = (Scanner::new(true), Vec::new());
        scanner.assembly = Some(Assembly::default());
        for chunk in chunks {
            scanner.push(chunk).unwrap();
            released.extend(scanner.take());
        }
        (
            released,
            scanner.assembly.map(Assembly::finish),
            scanner.phase,
            scanner.usage.charges(None),
            scanner.deltas,
            scanner.made,
        )
    };
    let whole = scan([bytes, &[]]);
    assert!(bytes.starts_with(&whole.0));
    assert_eq!(scan(bytes.split_at(cut.min(bytes.len())).into()), whole);
}

pub fn eventstream(bytes: &[u8], cut: usize) {
    let (mut decoder, (first, second)) = (Decoder::default(), bytes.split_at(cut.min(bytes.len())));
    assert_eq!([decoder.push(first), decoder.push(second)].concat(), Decoder::default().push(bytes));
}

pub fn results(bytes: &[u8], cut: usize) {
    let read = |chunks: [&[u8]; 2]| {
        let mut results = BatchResults::default();
        chunks.iter().for_each(|chunk| results.push(chunk).unwrap());
        results.end_line();
        (results.take_made(), results.charges)
    };
    assert_eq!(read(bytes.split_at(cut.min(bytes.len())).into()), read([bytes, &[]]));
}

/// No body makes an error look served, or gives a resource an id that could leave its path.
pub fn reply(status: u16, bytes: &[u8]) {
    let reply = Reply { status, ..Reply::text("application/json", bytes) };
    for kind in [ProviderKind::Anthropic, ProviderKind::Vertex, ProviderKind::Foundry, ProviderKind::Bedrock] {
        assert!(kind.provider().classify(&reply, Millis(1 << 40)).name() != "served" || status < 300);
    }
    assert!(created_in(bytes).iter().all(|resource| !resource.id.contains(['/', '.', '?', '%'])));
}
