//! Rewrites a schema into the subset that the upstream enforces. As in Anthropic's SDKs, a constraint that it lacks
//! moves into the description. Properties keep their order, which is the order in which the model writes them.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::tool_schema::Definitions;
use crate::base::json;

const FORMATS: [&str; 10] =
    ["date-time", "time", "date", "duration", "email", "hostname", "uri", "ipv4", "ipv6", "uuid"];
/// Lookaround, word boundaries, properties, backreferences and ranges, of which only small ones are taken.
const HARD_PATTERNS: [&str; 8] = ["(?=", "(?!", "(?<", "\\b", "\\B", "\\p", "\\k", "{"];
const MAX_DEPTH: usize = 32;

/// What is left of the upstream's limits for one request, and of the text that may be rewritten for it.
#[derive(Clone, Copy)]
pub(super) struct Quota {
    tools: usize,
    optional_properties: usize,
    unions: usize,
    bytes: usize,
}

impl Quota {
    pub(super) const WHOLE: Self = Self { tools: 20, optional_properties: 24, unions: 16, bytes: 512 << 10 };

    /// Nothing if the schema cannot be enforced: it is recursive, leaves a value open, or is over the quota.
    pub(super) fn enforced(&mut self, schema: &str) -> Option<String> {
        self.bytes = self.bytes.checked_sub(schema.len())?;
        let mut rewrite = Rewrite { quota: *self, references: Vec::new(), out: String::new() };
        rewrite.schema(schema, MAX_DEPTH)?;
        let (definitions, mut checked) = (Definitions::of(schema), BTreeMap::new());
        let ends = rewrite.references.iter().all(|reference| ends(reference, &definitions, &mut checked, MAX_DEPTH));
        ends.then(|| {
            *self = rewrite.quota;
            rewrite.out
        })
    }

    pub(super) fn enforced_for_tool(&mut self, schema: &str) -> Option<String> {
        let tools = self.tools.checked_sub(1)?;
        self.enforced(schema).inspect(|_| self.tools = tools)
    }
}

struct Rewrite<'a> {
    quota: Quota,
    references: Vec<&'a str>,
    out: String,
}

impl<'a> Rewrite<'a> {
    fn schema(&mut self, schema: &'a str, depth: usize) -> Option<()> {
        let depth = depth.checked_sub(1)?;
        let names = ["type", "properties", "additionalProperties", "required", "items", "description"];
        let [kind, properties, additional, required, items, description] = json::pick(schema, names);
        let is = |name: &str| kind.is_some_and(|kind| kind.contains(name));
        let is_object = is("object") || properties.is_some();
        let has_properties = json::members(properties.unwrap_or_default()).next().is_some();
        if (is_object && additional.map_or(!has_properties, |more| more != "false")) || (is("array") && items.is_none())
        {
            return None;
        }
        let (mut moved, mut says_what) = (Vec::new(), false);
        self.out.push('{');
        for member in json::members(schema) {
            let (name, value) = (member.name(), member.value);
            says_what |= matches!(&*name, "type" | "enum" | "const" | "$ref" | "anyOf" | "oneOf" | "allOf");
            match &*name {
                "$schema" | "$id" | "$comment" | "description" | "additionalProperties" => {}
                "properties" | "$defs" | "definitions" => self.named_schemas(&name, value, depth)?,
                "items" => {
                    self.key("items");
                    self.schema(value, depth)?;
                }
                "anyOf" | "oneOf" => self.variants("anyOf", value, depth)?,
                "allOf" if json::items(value).any(|part| json::get(part, "$ref").is_some()) => return None,
                "allOf" => self.variants("allOf", value, depth)?,
                "enum" | "const" if !is_enforced(&name, value) => return None,
                _ if is_enforced(&name, value) => {
                    self.references.extend((name == "$ref").then_some(value));
                    self.count_union(name == "type" && value.starts_with('['))?;
                    self.key(&name);
                    self.out += value;
                }
                _ => moved.push(format!("{name}: {value}")),
            }
        }
        if is_object {
            let optional = json::members(properties.unwrap_or_default())
                .count()
                .saturating_sub(json::items(required.unwrap_or_default()).count());
            self.quota.optional_properties = self.quota.optional_properties.checked_sub(optional)?;
            self.key("additionalProperties");
            self.out += if properties.is_some() { "false" } else { r#"false,"properties":{}"# };
        }
        let moved = (!moved.is_empty()).then(|| format!("{{{}}}", moved.join(", ")).into());
        let told: Vec<_> = description.and_then(json::text).into_iter().chain(moved).collect();
        if !told.is_empty() {
            self.key("description");
            self.out += &json::quote(&told.join("\n\n"));
        }
        self.out.push('}');
        says_what.then_some(())
    }

    fn named_schemas(&mut self, name: &str, schemas: &'a str, depth: usize) -> Option<()> {
        self.key(name);
        self.out.push('{');
        for member in json::members(schemas) {
            self.comma();
            self.out.extend([member.key, ":"]);
            self.schema(member.value, depth)?;
        }
        self.out.push('}');
        Some(())
    }

    fn variants(&mut self, name: &str, schemas: &'a str, depth: usize) -> Option<()> {
        self.count_union(name == "anyOf")?;
        self.key(name);
        self.out.push('[');
        for schema in json::items(schemas) {
            self.comma();
            self.schema(schema, depth)?;
        }
        self.out.push(']');
        Some(())
    }

    fn count_union(&mut self, is_union: bool) -> Option<()> {
        self.quota.unions = self.quota.unions.checked_sub(is_union.into())?;
        Some(())
    }

    fn key(&mut self, name: &str) {
        self.comma();
        self.out.extend(["\"", name, "\":"]);
    }

    fn comma(&mut self) {
        if !self.out.ends_with(['{', '[']) {
            self.out.push(',');
        }
    }
}

fn is_enforced(keyword: &str, value: &str) -> bool {
    let is_primitive = |value: &str| !value.starts_with(['{', '[']);
    let is_backreference = |after: &str| after.starts_with(|c: char| c.is_ascii_digit());
    match keyword {
        "type" | "required" | "title" | "$ref" | "default" => true,
        "const" => is_primitive(value),
        "enum" => json::items(value).all(is_primitive),
        "minItems" => matches!(value, "0" | "1"),
        "format" => json::text(value).is_some_and(|format| FORMATS.contains(&&*format)),
        "pattern" => json::text(value).is_some_and(|pattern| {
            !HARD_PATTERNS.iter().any(|hard| pattern.contains(hard))
                && !pattern.split('\\').skip(1).any(is_backreference)
        }),
        _ => false,
    }
}

/// Whether a reference leads to a definition, and never back to itself. `checked` has each one's answer so far.
fn ends<'d>(
    reference: &str,
    definitions: &'d Definitions<'_>,
    checked: &mut BTreeMap<&'d String, bool>,
    depth: usize,
) -> bool {
    let Some(((name, schema), depth)) = definitions.find(reference).zip(depth.checked_sub(1)) else { return false };
    if let Some(known) = checked.get(name) {
        return *known;
    }
    checked.insert(name, false);
    let mut inner = Rewrite { quota: Quota::WHOLE, references: Vec::new(), out: String::new() };
    let all_end = inner.schema(schema, MAX_DEPTH).is_some()
        && inner.references.iter().all(|reference| ends(reference, definitions, checked, depth));
    checked.insert(name, all_end);
    all_end
}
