//! Looks into JSON text without building a tree. Every part is a slice of the input, so it can be spliced.
//!
//! The structure is checked, but a string is only searched for its end: that is most of a body, and what is
//! inside it is the upstream's to judge. This is several times faster than skipping values with serde_json.

use alloc::borrow::Cow;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use serde::de::IgnoredAny;

pub(crate) const DEEPEST: usize = 1024;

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

struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    fn new(text: &'a str) -> Self {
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
        let (start, inside) = (self.at - 1, self.rest());
        let is_escaped = |quote| {
            inside.get(..quote).unwrap_or_default().iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1
        };
        let end = memchr::memchr_iter(b'"', inside).find(|quote| !is_escaped(*quote));
        self.at += end.ok_or(Error::Malformed(self.text.len()))? + 1;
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
                Some(b'{' | b'[') if closers.len() >= DEEPEST => return Err(Error::TooDeep),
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

    /// Calls `entry` at each entry of the object or list that comes next.
    fn entries(
        &mut self,
        [opener, closer]: [u8; 2],
        mut entry: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.require(opener)?;
        let mut more = self.peek() != Some(closer);
        while more {
            entry(self)?;
            more = self.takes(b',');
        }
        self.require(closer)
    }
}

/// Visits the members of a whole document in order, repeated ones too. Before each, `each_key` sees the keys
/// within its value.
pub(crate) fn document<'a>(
    object: &'a str,
    mut each_key: impl FnMut(&str),
    mut visit: impl FnMut(Member<'a>),
) -> Result<(), Error> {
    let mut cursor = Cursor::new(object);
    cursor.entries(*b"{}", |cursor| {
        visit(Member { key: cursor.key()?, value: cursor.value(&mut each_key)? });
        Ok(())
    })?;
    cursor.peek().map_or(Ok(()), |_| Err(Error::Malformed(cursor.at)))
}

/// Any value but an object has no members.
pub(crate) fn members<'a>(value: &'a str, visit: impl FnMut(Member<'a>)) {
    let _shape_is_the_upstreams_to_refuse = document(value, |_| {}, visit);
}

/// Any value but a list has no items.
pub(crate) fn items<'a>(value: &'a str, mut visit: impl FnMut(&'a str)) {
    let _shape_is_the_upstreams_to_refuse =
        Cursor::new(value).entries(*b"[]", |cursor| cursor.value(|_| {}).map(&mut visit));
}

/// Reads no further than the item.
pub(crate) fn first_item(list: &str) -> Option<&str> {
    Cursor::new(list.strip_prefix('[')?).value(|_| {}).ok()
}

/// The last member of this name, unless it is null.
pub(crate) fn get<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    let mut found = None;
    members(object, |member| {
        if member.name() == name {
            found = Some(member.value);
        }
    });
    found.filter(|value| *value != "null")
}

pub(crate) fn get_text<'a>(object: &'a str, name: &str) -> Option<Cow<'a, str>> {
    text(get(object, name)?)
}

/// What a string value says.
pub(crate) fn text(value: &str) -> Option<Cow<'_, str>> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str::<String>(value).ok().map(Cow::Owned) } else { Some(inner.into()) }
}

pub(crate) fn quote(text: &str) -> String {
    serde_json::json!(text).to_string()
}
