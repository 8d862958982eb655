//! The body of a message batch: many Messages bodies, each treated as a direct one is.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::error::BodyError;
use super::requirements::{MAX_MODELS, Requirements};
use super::{Body, MAX_BYTES, once, utf8};
use crate::base::error::ApiError;
use crate::base::json::{self, Cursor};
use crate::base::splice::{self, Parts, Splice};
use crate::wire::aliases::ModelAliases;
use crate::wire::usage::Charge;

/// Anthropic's own limit.
const MAX_REQUESTS: usize = 100_000;

pub struct Batch<'a> {
    text: &'a str,
    requests: &'a str,
    aliases: ModelAliases,
    pub models: BTreeSet<String>,
    pub needs: Requirements,
    pub(crate) estimate: Vec<Charge>,
}

impl<'a> Batch<'a> {
    pub fn scan(bytes: &'a [u8]) -> Result<Self, BodyError> {
        Self::scan_with(bytes, ModelAliases::default())
    }

    pub(crate) fn scan_with(bytes: &'a [u8], aliases: ModelAliases) -> Result<Self, BodyError> {
        let text = utf8(bytes)?;
        let requests = only_member(text, "requests")?.filter(|list| json::items(list).next().is_some());
        let requests = requests.ok_or(BodyError::Missing("requests", "a list that is not empty"))?;
        let (mut models, mut needs, mut estimate) = (BTreeSet::new(), Requirements::default(), Vec::new());
        each_body(requests, &aliases, |body| {
            body.estimate(true).add_to(&mut estimate);
            models.insert(body.model);
            if models.len() > MAX_MODELS {
                return Err(BodyError::TooMany(MAX_MODELS, "models"));
            }
            needs.merge(body.needs)
        })?;
        Ok(Self { text, requests, aliases, models, needs, estimate })
    }

    /// The requests are scanned again, which spares holding a record of each.
    pub(crate) fn edited(&self, splices_of: impl Fn(&Body<'a>) -> Vec<Splice>) -> Result<Parts<'a>, ApiError> {
        let (mut splices, mut size) = (Vec::new(), self.text.len());
        each_body(self.requests, &self.aliases, |body| {
            let offset = splice::span(self.text, body.text).start;
            for Splice { span, text } in if size > MAX_BYTES { Vec::new() } else { splices_of(&body) } {
                size = size + text.len() - span.len();
                splices.push(Splice { span: span.start + offset..span.end + offset, text });
            }
            Ok(())
        })?;
        if size > MAX_BYTES {
            let message =
                format!("with the system prefix in each request, the batch is over {MAX_BYTES} bytes; split it");
            return Err(ApiError::new(413, message));
        }
        Ok(Parts::spliced(self.text, splices, &[]))
    }
}

fn each_body<'a>(
    requests: &'a str,
    aliases: &ModelAliases,
    mut visit: impl FnMut(Body<'a>) -> Result<(), BodyError>,
) -> Result<(), BodyError> {
    json::items(requests).enumerate().try_for_each(|(index, request)| match index {
        MAX_REQUESTS.. => Err(BodyError::TooMany(MAX_REQUESTS, "requests")),
        _ => params(request, aliases).and_then(&mut visit).map_err(|error| BodyError::InBatch(index, error.into())),
    })
}

fn params<'a>(request: &'a str, aliases: &ModelAliases) -> Result<Body<'a>, BodyError> {
    let text = only_member(request, "params")?.ok_or(BodyError::Missing("params", "an object"))?;
    let mut body = Body::scan_text(text, &[])?;
    body.apply_alias(aliases);
    Ok(body)
}

fn only_member<'a>(object: &'a str, wanted: &str) -> Result<Option<&'a str>, BodyError> {
    let (mut cursor, mut found) = (Cursor::new(object), None);
    while let Some(member) = cursor.next_member(|_| {}).map_err(|error| BodyError::in_json(object, error))? {
        if member.name() == wanted {
            once(&mut found, member)?;
        }
    }
    Ok(found.map(|member| member.value))
}
