//! The members in which a response repeats its request, in the forms that Open Responses allows.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::members::Members;
use super::options::{Choice, Format, Options, Reasoning};
use super::tools::Tools;
use crate::accounts::model_spec::Effort;
use crate::base::json;

/// A stream keeps each member until it ends, and sends it three times. A longer one is given as empty.
const MAX_MEMBER_BYTES: usize = 256 << 10;

pub(super) fn echo(members: &Members<'_>, options: &Options<'_>, tools: &Tools<'_>) -> String {
    let given = |name, opener| kept(members.get(name), opener);
    let choice = match &options.choice {
        Choice::Auto => "\"auto\"".into(),
        Choice::None => "\"none\"".into(),
        Choice::Required => "\"required\"".into(),
        Choice::Named(tool) => format!(r#"{{"type":"function","name":{}}}"#, json::quote(&tool.name)),
    };
    let format = match &options.format {
        Format::Text => r#"{"type":"text"}"#.into(),
        Format::AnyJson => r#"{"type":"json_object"}"#.into(),
        Format::Schema { is_strict, .. } => {
            let format = members.get("text").and_then(|text| json::get(text, "format")).unwrap_or_default();
            let [name, description] = json::pick(format, ["name", "description"]).map(|value| kept(value, '"'));
            let (name, description) = (name.unwrap_or("\"\""), description.unwrap_or("null"));
            format!(
                r#"{{"type":"json_schema","name":{name},"description":{description},"schema":null,"strict":{is_strict}}}"#
            )
        }
    };
    let effort = match options.reasoning {
        Reasoning::Off => "\"none\"".into(),
        Reasoning::On { effort: Some(effort), .. } if effort != Effort::Max => json::quote(effort.name()),
        _ => "null".into(),
    };
    let summary = if options.wants_summary { "\"auto\"" } else { "null" };
    let mut echo = format!(
        concat!(
            r#""instructions":{},"tools":[{}],"tool_choice":{},"parallel_tool_calls":{},"text":{{"format":{}}},"#,
            r#""reasoning":{{"effort":{},"summary":{}}},"temperature":{},"top_p":{},"max_output_tokens":{},"#,
            r#""metadata":{},"safety_identifier":{},"prompt_cache_key":{},"previous_response_id":null,"#,
            r#""truncation":"disabled","presence_penalty":0,"frequency_penalty":0,"top_logprobs":0,"#,
            r#""max_tool_calls":null,"store":false,"background":false,"service_tier":"default""#,
        ),
        given("instructions", '"').unwrap_or("null"),
        functions(tools),
        choice,
        options.calls_in_parallel,
        format,
        effort,
        summary,
        options.temperature.unwrap_or(1.0),
        options.top_p.unwrap_or(1.0),
        serde_json::json!(options.max_tokens),
        given("metadata", '{').unwrap_or("{}"),
        given("safety_identifier", '"').unwrap_or("null"),
        given("prompt_cache_key", '"').unwrap_or("null"),
    );
    // An event's data is one line, and JSON has line breaks only as white space.
    if memchr::memchr2(b'\n', b'\r', echo.as_bytes()).is_some() {
        echo.retain(|c| !matches!(c, '\n' | '\r'));
    }
    echo
}

/// The upstream judges what is inside strings, but never sees most of these.
fn kept(value: Option<&str>, opener: char) -> Option<&str> {
    value.filter(|value| value.starts_with(opener) && value.len() <= MAX_MEMBER_BYTES && json::is_valid(value))
}

fn functions(tools: &Tools<'_>) -> String {
    if tools.plain_functions().map(str::len).sum::<usize>() > MAX_MEMBER_BYTES {
        return String::new();
    }
    let each = tools.plain_functions().map(|function| {
        let found = json::pick(function, ["name", "description", "parameters", "strict"]);
        let [name, description, parameters, strict] = found.map(|value| value.unwrap_or("null"));
        let strict = strict == "true";
        format!(r#"{{"type":"function","name":{name},"description":{description},"parameters":{parameters},"strict":{strict}}}"#)
    });
    each.collect::<Vec<_>>().join(",")
}
