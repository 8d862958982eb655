//! OpenTelemetry: the Pool makes a request's spans from its record, so exporting costs the request nothing.

mod otlp;
mod queue;
mod settings;

pub use self::queue::{BATCH_DELAY_MS, SpanBatch, SpanQueue, TIMEOUT_SECS};
pub use self::settings::{SpanCounts, Tracing, TracingView};
