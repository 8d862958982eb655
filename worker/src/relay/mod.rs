//! Carries an open reply to the client.

mod client;
mod download;
mod events;

use tidegate_core::base::time::Millis;
use tidegate_core::wire::resources::{BatchResults, Resource};
use tidegate_core::wire::usage::Charge;
use tidegate_core::wire::verdict::Verdict;

pub(crate) use self::client::ClientStream;
use crate::upstream::{self, OpenReply};

#[derive(Clone, Copy)]
pub(crate) struct Pings {
    pub(crate) every_secs: u64,
    /// Since when the client has waited for a byte.
    pub(crate) silent_since: Millis,
}

pub(crate) struct Relayed {
    pub(crate) verdict: Verdict,
    /// Of a batch's results.
    pub(crate) charges: Vec<Charge>,
}

/// Runs until the reply ends, one way or another. `record` gets each resource that the reply names before the
/// client does.
pub(crate) async fn relay(
    open: &mut OpenReply,
    client: ClientStream<'_>,
    pings: Pings,
    record: impl AsyncFn(Vec<Resource>),
) -> Relayed {
    let mut results = BatchResults::default();
    let (verdict, is_whole) = if open.options.operation.downloads() {
        let ended = download::relay(open, client.writer, &mut results, record).await;
        let verdict = ended.unwrap_or_else(|error| upstream::broken(error, open.options.client.as_ref()).1);
        // There is no way to say why within a file, but it must not look whole.
        (verdict.clone(), verdict == Verdict::Served)
    } else {
        let verdict = events::relay(open, client, pings, record).await;
        (verdict.clone(), verdict != Verdict::ClientLeft)
    };
    if is_whole {
        client.writer.finish(open.options.idle_timeout).await;
    } else {
        client.writer.cut();
    }
    Relayed { verdict, charges: results.charges }
}
