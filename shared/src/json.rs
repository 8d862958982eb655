//! Looks into JSON text without building a tree. Every part is a slice of the input, so it can be spliced.

use alloc::borrow::Cow;
use alloc::string::{String, ToString};
use core::fmt;
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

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

struct EachMember<F>(F);

impl<'a, F: FnMut(Member<'a>)> Visitor<'a> for EachMember<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<(), M::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            (self.0)(Member { key: key.get(), value: value.get() });
        }
        Ok(())
    }
}

struct EachItem<F>(F);

impl<'a, F: FnMut(&'a str)> Visitor<'a> for EachItem<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'a>>(mut self, mut items: S) -> Result<(), S::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            (self.0)(item.get());
        }
        Ok(())
    }
}

/// Visits the members of a whole document in order, repeated ones too.
pub(crate) fn document<'a>(object: &'a str, visit: impl FnMut(Member<'a>)) -> serde_json::Result<()> {
    let mut reader = serde_json::Deserializer::from_str(object);
    reader.deserialize_map(EachMember(visit))?;
    reader.end()
}

/// Like [`document`], but any other value simply has no members.
pub(crate) fn members<'a>(value: &'a str, visit: impl FnMut(Member<'a>)) {
    if value.trim_start().starts_with('{') {
        let _shape_is_the_upstreams_to_refuse = document(value, visit);
    }
}

/// Any value but a list has no items.
pub(crate) fn items<'a>(value: &'a str, visit: impl FnMut(&'a str)) {
    if value.starts_with('[') {
        let _shape_is_the_upstreams_to_refuse =
            serde_json::Deserializer::from_str(value).deserialize_seq(EachItem(visit));
    }
}

/// Reads no further than the item.
pub(crate) fn first_item(list: &str) -> Option<&str> {
    let mut values = serde_json::Deserializer::from_str(list.strip_prefix('[')?).into_iter::<&RawValue>();
    values.next()?.ok().map(RawValue::get)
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
