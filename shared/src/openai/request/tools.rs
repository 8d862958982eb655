//! The tools that a request offers, under names that the upstream takes.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::strict::Quota;
use super::tool_schema::{MERGED_BYTES, NO_PARAMETERS, with_object_root};
use super::values::{self, Result, is_identifier, shown, stem};
use super::writer::{Marker, Writer};
use crate::base::json;
use crate::openai::error::RequestError;
use crate::openai::plan::{CUSTOM_INPUT, ToolKind, ToolName};

pub(super) const SEARCH: &str = "tool_search";

struct Tool<'a> {
    kind: ToolKind,
    name: ToolName,
    upstream: String,
    definition: &'a str,
    marker: Option<Marker>,
    /// Its namespace's, if it is the first member. Still escaped.
    namespace_description: Option<&'a str>,
}

#[derive(Default)]
pub(super) struct Tools<'a> {
    all: Vec<Tool<'a>>,
    positions: BTreeMap<ToolName, usize>,
    taken: BTreeSet<String>,
    clashes: usize,
}

struct Namespace<'a> {
    name: String,
    description: Option<&'a str>,
}

pub(super) fn name_in(object: &str) -> Result<ToolName> {
    let [name, namespace] = json::pick(object, ["name", "namespace"]);
    let namespace = values::word("namespace", namespace)?.filter(|name| !name.is_empty()).map(Into::into);
    Ok(ToolName { namespace, name: values::required_word("name", name)?.into() })
}

impl<'a> Tools<'a> {
    /// Gives the upstream's names of those that are new. `out` is only charged.
    pub(super) fn add(&mut self, (name, list): (&str, Option<&'a str>), out: &mut Writer<'_>) -> Result<Vec<&str>> {
        let known = self.all.len();
        values::each(name, list, |tool| self.add_one(tool, None, out))?;
        Ok(self.all.iter().skip(known).map(|tool| tool.upstream.as_str()).collect())
    }

    fn add_one(&mut self, tool: &'a str, namespace: Option<&mut Namespace<'a>>, out: &mut Writer<'_>) -> Result {
        if out.is_full() {
            return Ok(());
        }
        let names = ["type", "cache_control", "execution", "external_web_access"];
        let [kind, cache_control, execution, has_web_access] = json::pick(tool, names);
        let kind = values::word("type", kind)?.unwrap_or("function".into());
        let definition = values::unwrapped(tool, &kind);
        let (kind, name) = match &*kind {
            "function" => (ToolKind::Function, name_in(definition)?.name),
            "custom" => (ToolKind::Custom, name_in(definition)?.name),
            SEARCH if execution == Some("\"client\"") => (ToolKind::Search, SEARCH.into()),
            "namespace" if namespace.is_none() => {
                let [description, members] = json::pick(tool, ["description", "tools"]);
                let description = values::escaped("description", description)?;
                let mut namespace = Namespace { name: name_in(tool)?.name, description };
                return values::each("tools", members, |member| self.add_one(member, Some(&mut namespace), out));
            }
            // Every tool is offered at once, so there is nothing to find.
            SEARCH => return Ok(()),
            // Codex offers this by default, with live search forbidden.
            "web_search" if has_web_access == Some("false") => return Ok(()),
            hosted => {
                let why = format!("`{}` is a tool that only OpenAI runs", shown(hosted));
                let remedy = "remove it (in Codex, set web_search = \"disabled\"), or offer a function in its place";
                return Err(RequestError::unsupported("type", &why, remedy));
            }
        };
        let name = ToolName { name, namespace: namespace.as_ref().map(|namespace| namespace.name.clone()) };
        // A search can find a tool again. The first definition stands, since it is part of the prefix.
        if !out.charge(4 * name.size()) || self.positions.contains_key(&name) {
            return Ok(());
        }
        let mut upstream = usual_name(&name);
        while !self.taken.insert(upstream.clone()) {
            self.clashes += 1;
            upstream = format!("{}_{}", stem(&usual_name(&name)), self.clashes);
        }
        self.positions.insert(name.clone(), self.all.len());
        let marker = Marker::of(cache_control.or_else(|| json::get(definition, "cache_control")));
        let namespace_description = namespace.and_then(|namespace| namespace.description.take());
        self.all.push(Tool { kind, name, upstream, definition, marker, namespace_description });
        Ok(())
    }

    /// A conversation can hold calls to a tool that is no longer offered.
    pub(super) fn upstream_name(&self, name: &ToolName) -> String {
        let offered = self.positions.get(name).and_then(|position| self.all.get(*position));
        offered.map_or_else(|| usual_name(name), |tool| tool.upstream.clone())
    }

    /// Keeps only these, and the members of these namespaces.
    pub(super) fn keep(&mut self, allowed: &BTreeSet<ToolName>) {
        let as_tool = |namespace: &String| ToolName { namespace: None, name: namespace.clone() };
        self.all.retain(|Tool { name, .. }| {
            allowed.contains(name)
                || name.namespace.as_ref().is_some_and(|namespace| allowed.contains(&as_tool(namespace)))
        });
        self.positions = self.all.iter().map(|tool| tool.name.clone()).zip(0..).collect();
    }

    pub(super) fn has(&self, name: &ToolName) -> bool {
        self.positions.contains_key(name)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The definitions of the functions that are in no namespace.
    pub(super) fn plain_functions(&self) -> impl Iterator<Item = &'a str> {
        let plain = self.all.iter().filter(|tool| tool.kind == ToolKind::Function && tool.name.namespace.is_none());
        plain.map(|tool| tool.definition)
    }

    /// Without a quota no tool is strict. True if any is.
    pub(super) fn write(&self, mut quota: Option<&mut Quota>, out: &mut Writer<'a>) -> Result<bool> {
        let (mut has_strict, mut bytes_to_merge) = (false, MERGED_BYTES);
        out.entry(r#""tools":["#);
        for tool in &self.all {
            let in_tool = |error: RequestError| error.of_tool(&shown(&tool.name.name));
            has_strict |= tool.write(quota.as_deref_mut(), &mut bytes_to_merge, out).map_err(in_tool)?;
            if out.is_full() {
                break;
            }
        }
        out.push("]");
        Ok(has_strict)
    }

    pub(super) fn into_plan(self) -> BTreeMap<String, (ToolKind, ToolName)> {
        let changed =
            self.all.into_iter().filter(|tool| tool.kind != ToolKind::Function || tool.upstream != tool.name.name);
        changed.map(|tool| (tool.upstream, (tool.kind, tool.name))).collect()
    }
}

impl<'a> Tool<'a> {
    fn write(&self, quota: Option<&mut Quota>, bytes_to_merge: &mut usize, out: &mut Writer<'a>) -> Result<bool> {
        let [description, parameters, strict, format] =
            json::pick(self.definition, ["description", "parameters", "strict", "format"]);
        out.entry(r#"{"name":""#);
        out.push_all([&self.upstream, "\""]);
        let grammar =
            format.and_then(|format| json::escaped(json::get(values::unwrapped(format, "grammar"), "definition")?));
        let told = [
            ("", values::escaped("description", description)?),
            ("The input must follow this grammar:\\n", grammar),
            ("About the tools of this namespace: ", self.namespace_description),
        ];
        let mut told = told
            .into_iter()
            .filter_map(|(lead, text)| Some((lead, text.filter(|text| !json::is_blank(text))?)))
            .peekable();
        out.push(if told.peek().is_some() { r#","description":""# } else { "" });
        while let Some((lead, text)) = told.next() {
            out.push(lead);
            out.escaped(text);
            out.push(if told.peek().is_some() { "\\n\\n" } else { "\"" });
        }
        out.push(r#","input_schema":"#);
        let enforced = if self.kind == ToolKind::Custom {
            let property = r#"":{"type":"string","description":"The whole input, as plain text."}},"required":[""#;
            out.push_all([r#"{"type":"object","properties":{""#, CUSTOM_INPUT, property, CUSTOM_INPUT, r#""]}"#]);
            None
        } else {
            let schema =
                with_object_root(values::object("parameters", parameters)?.unwrap_or(NO_PARAMETERS), bytes_to_merge)?;
            let enforced = quota.filter(|_| strict == Some("true")).and_then(|quota| quota.enforced_for_tool(&schema));
            out.push(enforced.as_deref().unwrap_or(&schema));
            enforced
        };
        out.push(if enforced.is_some() { r#","strict":true"# } else { "" });
        out.end_markable();
        out.mark_tool(self.marker);
        Ok(enforced.is_some())
    }
}

fn usual_name(ToolName { namespace, name }: &ToolName) -> String {
    let joined = namespace.as_ref().map_or_else(|| name.clone(), |namespace| format!("{namespace}__{name}"));
    if is_identifier(&joined) {
        return joined;
    }
    // The end tells a namespace's members apart.
    let start = joined.char_indices().rev().take(48).last().map_or(0, |(at, _)| at);
    format!("{}_{:08x}", stem(joined.get(start..).unwrap_or_default()), crc32fast::hash(joined.as_bytes()))
}
