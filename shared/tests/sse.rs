#![cfg(test)]

use tidegate_core::base::secret::Secret;
use tidegate_core::wire::sse::{MAX_EVENT_BYTES, Phase, Scanner};

const STREAM: &str = ": comment\n\n\
    event: message_start\ndata: {\"message\":{\"usage\":{\"input_tokens\":4,\"output_tokens\":1}}}\n\n\
    event:content_block_delta\ndata: {\"text\":\"event: error é\"}\n\n\
    event: message_delta\ndata: {\"usage\":\ndata: {\"input_tokens\":null,\"output_tokens\":15}}\n\n\
    event: message_stop\ndata: {}\n\n";

#[test]
fn bytes_and_usage_are_the_same_at_every_cut_and_line_ending() {
    for ending in ["\n", "\r\n", "\r"] {
        let stream = STREAM.replace('\n', ending).into_bytes();
        for size in 1..=stream.len() {
            let (mut scanner, mut released) = (Scanner::default(), Vec::new());
            for chunk in stream.chunks(size) {
                scanner.push(chunk).unwrap();
                released.extend(scanner.take());
            }
            assert_eq!(released, stream, "{ending:?} in chunks of {size}");
            assert_eq!(scanner.phase, Phase::Complete);
            assert_eq!((scanner.usage.input_tokens, scanner.usage.output_tokens), (Some(4), Some(15)));
        }
    }
}

#[test]
fn an_error_is_early_only_before_content() {
    for (opening, before_content) in [("ping", true), ("message_start", true), ("content_block_start", false)] {
        let mut scanner = Scanner::default();
        scanner
            .push(format!("event: {opening}\n\nevent: error\ndata: x\n\nevent: message_stop\n\n").as_bytes())
            .unwrap();
        assert_eq!(scanner.phase, Phase::Failed { before_content, data: b"x".to_vec() });
    }
}

#[test]
fn an_unfinished_event_is_withheld_and_bounded() {
    let mut scanner = Scanner::default();
    scanner.push(b"event: ping\n\nevent: pi").unwrap();
    assert_eq!(scanner.take(), b"event: ping\n\n");
    assert!(scanner.push(&vec![b'x'; MAX_EVENT_BYTES]).is_err());
}

#[test]
fn private_words_leave_an_error_event_and_stay_in_content() {
    let content = "event: content_block_delta\ndata: hush arn:aws:iam::1\n\n";
    let stream = format!("{content}event: error\ndata: hush arn:aws:iam::1\n\n");
    for size in 1..=stream.len() {
        let (mut scanner, mut released) = (Scanner::default(), Vec::new());
        scanner.private = vec![Secret::new("hush")];
        for chunk in stream.as_bytes().chunks(size) {
            scanner.push(chunk).unwrap();
            released.extend(scanner.take());
        }
        assert_eq!(released, format!("{content}event: error\ndata: [redacted] [redacted]\n\n").as_bytes());
    }
}
