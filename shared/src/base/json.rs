//! Looks into JSON text without building a tree. Every part is a slice of the input, so it can be spliced.
//!
//! The structure is checked, but a string is only searched for its end: that is most of a body, and what is
//! inside it is the upstream's to judge. This is several times faster than skipping values with serde_json.

use alloc::borrow::Cow;
use alloc::string::String;
use alloc::vec::Vec;
use core::iter;

use serde::de::IgnoredAny;
use serde_json::Value;
use wide::u8x16;

pub(crate) const MAX_DEPTH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// At this byte.
    Malformed(usize),
    TooDeep,
}

#[derive(Clone, Copy)]
pub(crate) struct Member<'a> {
    /// With its quotes and escapes.
    pub(crate) key: &'a str,
    pub(crate) value: &'a str,
}

impl<'a> Member<'a> {
    pub(crate) fn name(&self) -> Cow<'a, str> {
        text(self.key).unwrap_or_default()
    }
}

pub(crate) struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    fn since(&self, start: usize) -> &'a str {
        self.text.get(start..self.at).unwrap_or_default()
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        self.at += self.rest().iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r')).count();
        self.rest().first().copied()
    }

    fn takes(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn require(&mut self, byte: u8) -> Result<(), Error> {
        if self.takes(byte) { Ok(()) } else { Err(Error::Malformed(self.at)) }
    }

    fn string(&mut self) -> Result<&'a str, Error> {
        self.require(b'"')?;
        let start = self.at - 1;
        self.at += closing_quote(self.rest()).ok_or(Error::Malformed(self.text.len()))? + 1;
        Ok(self.since(start))
    }

    fn key(&mut self) -> Result<&'a str, Error> {
        let key = self.string()?;
        self.require(b':').map(|()| key)
    }

    /// A number, `true`, `false` or `null`.
    fn word(&mut self) -> Result<(), Error> {
        let start = self.at;
        self.at += self.rest().iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        serde_json::from_str::<IgnoredAny>(self.since(start)).map(drop).map_err(|_| Error::Malformed(start))
    }

    /// Steps over one value, showing each key within it to `each_key`.
    fn value(&mut self, mut each_key: impl FnMut(&str)) -> Result<&'a str, Error> {
        self.peek();
        let (start, mut closers) = (self.at, Vec::new());
        loop {
            let mut opened = false;
            match self.peek() {
                Some(b'"') => drop(self.string()?),
                Some(b'{' | b'[') if closers.len() >= MAX_DEPTH => return Err(Error::TooDeep),
                Some(opener @ (b'{' | b'[')) => {
                    self.at += 1;
                    let closer = if opener == b'{' { b'}' } else { b']' };
                    opened = !self.takes(closer);
                    closers.extend(opened.then_some(closer));
                }
                _ => self.word()?,
            }
            while !opened && (closers.is_empty() || !self.takes(b',')) {
                let Some(closer) = closers.pop() else { return Ok(self.since(start)) };
                self.require(closer)?;
            }
            if closers.last() == Some(&b'}') {
                each_key(self.key()?);
            }
        }
    }

    /// Steps to the next entry of the object or list that the text is. False at its end.
    fn next_entry(&mut self, [opener, closer]: [u8; 2]) -> Result<bool, Error> {
        if self.at == 0 {
            return self.require(opener).map(|()| !self.takes(closer));
        }
        if self.takes(b',') { Ok(true) } else { self.require(closer).map(|()| false) }
    }

    /// Reads the text as a whole object, in order and with repeated members. `each_key` sees the keys within the
    /// member's value.
    pub(crate) fn next_member(&mut self, each_key: impl FnMut(&str)) -> Result<Option<Member<'a>>, Error> {
        if self.next_entry(*b"{}")? {
            return Ok(Some(Member { key: self.key()?, value: self.value(each_key)? }));
        }
        self.peek().map_or(Ok(None), |_| Err(Error::Malformed(self.at)))
    }
}

/// Code and tool results are full of escaped quotes, so those after a single backslash are passed over 16 bytes at a
/// time. Only the others are looked at.
fn closing_quote(inside: &[u8]) -> Option<usize> {
    let is_closing = |at: &usize| {
        inside.get(..*at).unwrap_or_default().iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0
    };
    let (blocks, tail) = inside.as_chunks::<16>();
    // A bit for each byte of the block, and below those two for the bytes before it.
    let mut backslashes = 0;
    for (index, block) in blocks.iter().enumerate() {
        let bits_of = |byte| u8x16::from_array(*block).simd_eq(u8x16::splat(byte)).to_bitmask();
        backslashes = bits_of(b'\\') << 2 | backslashes >> 16;
        let mut quotes = bits_of(b'"') & (!(backslashes >> 1) | backslashes);
        while quotes != 0 {
            let at = index * 16 + quotes.trailing_zeros() as usize;
            if is_closing(&at) {
                return Some(at);
            }
            quotes &= quotes - 1;
        }
    }
    (inside.len() - tail.len()..).zip(tail).filter(|(_, byte)| **byte == b'"').map(|(at, _)| at).find(is_closing)
}

/// Any value but an object has no members: its shape is the upstream's to refuse.
pub(crate) fn members(value: &str) -> impl Iterator<Item = Member<'_>> {
    let mut cursor = Cursor::new(value);
    iter::from_fn(move || cursor.next_member(|_| {}).ok()?).fuse()
}

/// Any value but a list has no items.
pub(crate) fn items(value: &str) -> impl Iterator<Item = &str> {
    let mut cursor = Cursor::new(value);
    iter::from_fn(move || cursor.next_entry(*b"[]").ok()?.then(|| cursor.value(|_| {}).ok())?).fuse()
}

/// The values of every member of this name.
pub(crate) fn all<'a>(object: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    members(object).filter(move |member| member.name() == name).map(|member| member.value)
}

/// The last member of this name, unless it is null.
pub(crate) fn get<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    all(object, name).last().filter(|value| *value != "null")
}

/// What [`get`] gives for each name, in one pass.
pub(crate) fn pick<'a, const N: usize>(object: &'a str, names: [&str; N]) -> [Option<&'a str>; N] {
    let mut found = [None; N];
    for member in members(object) {
        let name = member.name();
        if let Some((slot, _)) = found.iter_mut().zip(names).find(|(_, wanted)| *wanted == name) {
            *slot = Some(member.value).filter(|value| *value != "null");
        }
    }
    found
}

pub(crate) fn get_text<'a>(object: &'a str, name: &str) -> Option<Cow<'a, str>> {
    text(get(object, name)?)
}

/// The text before the first string, that string with its quotes, and the text after it.
pub(crate) fn split_at_string(text: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = text.split_at_checked(text.find('"')?)?;
    let string = Cursor::new(rest).string().ok()?;
    Some((before, string, rest.get(string.len()..)?))
}

/// The text if it is JSON. If it only begins as JSON, as at a token limit, then its whole values with the brackets
/// closed.
pub(crate) fn completed(text: &str) -> Option<String> {
    match serde_json::from_str::<IgnoredAny>(text) {
        Ok(_) => return Some(text.trim().into()),
        Err(error) if error.is_eof() => {}
        // A number that stops at its sign, point or exponent is not reported as an early end.
        Err(_) if serde_json::from_str::<IgnoredAny>(&[text, "0"].concat()).is_err_and(|error| error.is_eof()) => {}
        Err(_) => return None,
    }
    let (mut cursor, mut closers, mut whole, mut awaits_key) = (Cursor::new(text), Vec::new(), 0, false);
    while let Some(byte) = cursor.peek() {
        let ends_value = match byte {
            b'"' if cursor.string().is_err() => break,
            b'"' => !awaits_key,
            b'{' | b'[' | b'}' | b']' | b',' | b':' => {
                cursor.at += 1;
                match byte {
                    b'{' => closers.push('}'),
                    b'[' => closers.push(']'),
                    b'}' | b']' => drop(closers.pop()),
                    _ => {}
                }
                awaits_key = byte != b':' && closers.last() == Some(&'}');
                !matches!(byte, b',' | b':')
            }
            // More digits might have followed a number at the very end.
            _ if cursor.word().is_err() || (cursor.rest().is_empty() && !byte.is_ascii_alphabetic()) => break,
            _ => true,
        };
        whole = if ends_value { cursor.at } else { whole };
    }
    let closed: String = text.get(..whole)?.trim().chars().chain(closers.into_iter().rev()).collect();
    is_valid(&closed).then_some(closed)
}

/// A string value without its quotes, and still escaped.
pub(crate) fn escaped(value: &str) -> Option<&str> {
    value.strip_prefix('"')?.strip_suffix('"')
}

/// An escaped text from its first character that is not white space.
pub(crate) fn after_blank(mut escaped: &str) -> &str {
    let is_space = |hex| u32::from_str_radix(hex, 16).ok().and_then(char::from_u32).is_some_and(char::is_whitespace);
    loop {
        escaped = escaped.trim_start();
        let Some(escape) = escaped.strip_prefix('\\') else { return escaped };
        let coded = || escape.strip_prefix('u')?.split_at_checked(4).filter(|(hex, _)| is_space(hex));
        let Some(rest) = escape.strip_prefix(['n', 't', 'r', 'f']).or_else(|| Some(coded()?.1)) else { return escaped };
        escaped = rest;
    }
}

pub(crate) fn is_blank(escaped: &str) -> bool {
    after_blank(escaped).is_empty()
}

/// Whether a text is exactly one object, so that it can stand as a value in another.
pub(crate) fn is_object(text: &str) -> bool {
    text.trim_start().starts_with('{') && is_valid(text)
}

pub(crate) fn is_valid(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

/// What a string value says.
pub(crate) fn text(value: &str) -> Option<Cow<'_, str>> {
    let inner = escaped(value)?;
    if inner.contains('\\') { serde_json::from_str::<String>(value).ok().map(Cow::Owned) } else { Some(inner.into()) }
}

/// As it stands between the quotes.
pub(crate) fn escape(text: &str) -> String {
    escaped(&quote(text)).unwrap_or_default().into()
}

/// What an escaped text says.
pub(crate) fn unescaped(escaped: &str) -> Option<String> {
    serde_json::from_str(&["\"", escaped, "\""].concat()).ok()
}

pub(crate) fn quote(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

pub(crate) fn text_at<'a>(body: &'a Value, pointer: &str) -> &'a str {
    body.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}
