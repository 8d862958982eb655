//! Converts between the runtime's requests and responses and the core's.

use std::time::Duration;

use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::provider::Reply;
use tidegate_core::time::Millis;
use worker::web_sys::{AbortSignal, ReadableStream};
use worker::{Request, Response, ResponseBuilder, Url};

use crate::js::{self, ReadError, Reader};

pub(crate) const UPLOAD_SILENCE: Duration = Duration::from_secs(60);

pub(crate) struct Incoming {
    /// The raw method: `worker` reports unknown ones as GET.
    pub(crate) method: String,
    pub(crate) url: Url,
    pub(crate) headers: Headers,
    pub(crate) arrived: Millis,
    request: Request,
}

impl Incoming {
    pub(crate) fn new(request: Request) -> worker::Result<Self> {
        Ok(Self {
            method: request.inner().method(),
            url: request.url()?,
            headers: request.headers().entries().collect(),
            arrived: js::now(),
            request,
        })
    }

    /// Fires when the client leaves.
    pub(crate) fn signal(&self) -> AbortSignal {
        self.request.inner().signal()
    }

    pub(crate) fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub(crate) fn stream(&self) -> Option<ReadableStream> {
        self.request.inner().body()
    }

    pub(crate) fn declared_length(&self) -> Option<usize> {
        self.headers.get("content-length")?.parse::<u64>().ok().map(|length| length.try_into().unwrap_or(usize::MAX))
    }

    pub(crate) async fn body(&self, limit: usize) -> Result<Vec<u8>, ApiError> {
        let read = async {
            if self.declared_length().is_some_and(|length| length > limit) {
                return Err(ReadError::TooLarge);
            }
            Reader::new(self.stream().as_ref())?.collect(limit, UPLOAD_SILENCE).await
        };
        read.await.map_err(|error| unreadable(error, limit))
    }
}

pub(crate) fn unreadable(error: ReadError, limit: usize) -> ApiError {
    match error {
        ReadError::TooLarge => ApiError::new(413, format!("the body is over the limit of {limit} bytes")),
        ReadError::Silent => ApiError::new(408, "the body stopped arriving"),
        ReadError::Broken => ApiError::new(400, "the body was cut short"),
    }
}

pub(crate) fn runtime_headers(headers: &Headers) -> worker::Result<worker::Headers> {
    let converted = worker::Headers::new();
    for (name, value) in headers {
        converted.set(name, value)?;
    }
    Ok(converted)
}

pub(crate) fn head(status: u16, headers: &Headers) -> worker::Result<ResponseBuilder> {
    Ok(ResponseBuilder::new().with_status(status).with_headers(runtime_headers(headers)?))
}

pub(crate) fn respond(reply: Reply) -> worker::Result<Response> {
    let head = head(reply.status, &reply.headers)?;
    // The runtime throws on a body with one of these statuses.
    Ok(if matches!(reply.status, 204 | 205 | 304) { head.empty() } else { head.fixed(reply.body) })
}
