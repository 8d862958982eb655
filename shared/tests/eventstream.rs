#![cfg(test)]

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tidegate_core::provider::bedrock::eventstream::Decoder;

const EVENTS: &str = "event: message_start\ndata: {\"type\":\"message_start\"}\n\n\
    event: content_block_delta\ndata: {\"text\":\"é\", \"type\":\"content_block_delta\"}\n\n";

fn frame(headers: &[(&str, &str)], payload: &str) -> Vec<u8> {
    // A boolean, a timestamp and a UUID, which the decoder has to step over.
    let mut head = [b"\x01a\x00\x01b\x08".as_slice(), &[0; 8], b"\x01c\x09", &[0; 16]].concat();
    for (name, value) in headers {
        head.extend([&[name.len() as u8], name.as_bytes(), &[7, 0, value.len() as u8], value.as_bytes()].concat());
    }
    let checked = |bytes: Vec<u8>| [bytes.as_slice(), &crc32fast::hash(&bytes).to_be_bytes()].concat();
    let lengths = [16 + head.len() + payload.len(), head.len()].map(|length| (length as u32).to_be_bytes());
    checked([checked(lengths.concat()), head, payload.into()].concat())
}

fn chunk(event: &str) -> Vec<u8> {
    frame(
        &[(":event-type", "chunk"), (":message-type", "event")],
        &format!(r#"{{"bytes":"{}"}}"#, STANDARD.encode(event)),
    )
}

fn good() -> Vec<u8> {
    let unknown = frame(&[(":event-type", "novel"), (":message-type", "event")], "{}");
    [chunk(r#"{"type":"message_start"}"#), unknown, chunk("{\"text\":\"é\",\n\"type\":\"content_block_delta\"}")]
        .concat()
}

/// The output, which has to be the same wherever the input is cut.
fn decoded(bytes: &[u8]) -> String {
    let whole = Decoder::default().push(bytes);
    for at in 1..bytes.len() {
        let mut decoder = Decoder::default();
        assert_eq!([decoder.push(&bytes[..at]), decoder.push(&bytes[at..])].concat(), whole, "cut at {at}");
    }
    let mut decoder = Decoder::default();
    assert_eq!(bytes.chunks(1).flat_map(|byte| decoder.push(byte)).collect::<Vec<_>>(), whole);
    String::from_utf8(whole).unwrap()
}

#[test]
fn frames_become_events_at_every_cut_point() {
    assert_eq!(decoded(&good()), EVENTS);
}

#[test]
fn damage_to_any_byte_ends_the_stream_with_one_error() {
    let last = chunk(r#"{"type":"message_stop"}"#);
    for at in 0..last.len() {
        let mut damaged = last.clone();
        damaged[at] ^= 0x10;
        let output = decoded(&[good(), damaged, last.clone()].concat());
        let ending = output.strip_prefix(EVENTS).unwrap();
        assert!(
            ending.starts_with("event: error\n")
                && ending.contains("bad checksum")
                && ending.matches("event:").count() == 1
        );
    }
}

#[test]
fn an_exception_becomes_the_matching_error() {
    for (name, kind, shows_text) in [
        ("throttlingException", "rate_limit_error", false),
        ("validationException", "invalid_request_error", true),
        ("serviceUnavailableException", "overloaded_error", false),
        ("modelStreamErrorException", "api_error", false),
    ] {
        let output =
            decoded(&frame(&[(":message-type", "exception"), (":exception-type", name)], r#"{"message":"why"}"#));
        assert!(output.contains(kind) && output.contains("why") == shows_text, "{output}");
    }
}
