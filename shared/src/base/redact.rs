//! Takes out of an upstream's error whatever names the operator, and leaves the words that clients act on.

use alloc::string::String;

use super::json;
use super::secret::Secret;

const MARK: &str = "[redacted]";
/// A shorter private word could be part of an ordinary one, so it goes only where it stands alone.
const DISTINCT_BYTES: usize = 16;
/// In a cloud's resource path, the segment after one of these is the operator's.
const COLLECTIONS: [&str; 4] = ["projects/", "organizations/", "folders/", "billingAccounts/"];

/// For JSON, or an event that holds some. Only string values change, so it stays well formed.
pub(crate) fn redacted(text: &str, private: &[Secret]) -> String {
    if !text.contains('{') {
        return redacted_prose(text, private);
    }
    let (mut done, mut rest) = (String::new(), text);
    while let Some((before, string, after)) = json::split_at_string(rest) {
        done += &without_words(before, private);
        let is_key = after.trim_start().starts_with(':');
        match json::text(string) {
            Some(said) if !is_key => {
                let clean = redacted_prose(&said, private);
                done += &if clean == said { string.into() } else { json::quote(&clean) };
            }
            Some(_) => done += &without_words(string, private.iter().filter(|word| is_distinct(word))),
            None => done += &redacted_prose(string, private),
        }
        rest = after;
    }
    done + &redacted_prose(rest, private)
}

pub(crate) fn redacted_prose(text: &str, private: &[Secret]) -> String {
    let ends_token = |c: char| c.is_whitespace() || "\"'`\\,;()[]<>".contains(c);
    let text = replace_runs(text, |c| !ends_token(c), |_, token| is_address(token));
    without_words(&replace_runs(&text, is_in_word, is_identifier), private)
}

fn without_words<'a>(text: &str, private: impl IntoIterator<Item = &'a Secret>) -> String {
    private.into_iter().filter(|word| !word.expose().is_empty()).fold(text.into(), |text: String, secret| {
        let (word, mut done, mut rest) = (secret.expose(), String::new(), text.as_str());
        while let Some((before, after)) = rest.split_once(word) {
            done += before;
            let stands_alone = !done.ends_with(is_in_word) && !after.starts_with(is_in_word);
            done += if stands_alone || is_distinct(secret) { MARK } else { word };
            rest = after;
        }
        done + rest
    })
}

/// Marks each longest run of `belongs` that `is_private` picks, given the text before it and the run.
fn replace_runs(text: &str, belongs: impl Fn(char) -> bool, is_private: impl Fn(&str, &str) -> bool) -> String {
    let mut done = String::new();
    for piece in text.split_inclusive(|c| !belongs(c)) {
        let (run, end) = piece.split_at(piece.trim_end_matches(|c| !belongs(c)).len());
        done += if !run.is_empty() && is_private(&done, run) { MARK } else { run };
        done += end;
    }
    done
}

fn is_distinct(word: &Secret) -> bool {
    word.expose().len() >= DISTINCT_BYTES
}

fn is_in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '-' || c == '_'
}

/// An ARN, an Azure resource id, or the e-mail address of a user or service account.
fn is_address(token: &str) -> bool {
    let is_host = |host: &str| host.starts_with(char::is_alphabetic) && host.trim_end_matches('.').contains('.');
    token.contains("arn:aws")
        || token.contains("/subscriptions/")
        || token.split_once('@').is_some_and(|(_, host)| is_host(host))
}

/// A segment of a resource path, an AWS account or Google project number, or a UUID.
fn is_identifier(before: &str, word: &str) -> bool {
    let is_number = (11..=13).contains(&word.len()) && word.bytes().all(|b| b.is_ascii_digit());
    let is_uuid =
        word.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && word.bytes().all(|b| b == b'-' || b.is_ascii_hexdigit());
    is_number || is_uuid || COLLECTIONS.iter().any(|collection| before.ends_with(collection))
}
