//! Carries an open reply to the client.

mod download;
mod events;

use tidegate_core::classify::Verdict;
use tidegate_core::resources::{Resource, Results};
use tidegate_core::time::Millis;
use tidegate_core::usage::Charge;

use crate::js::Writer;
use crate::upstream::{self, Open};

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

/// Runs until the reply ends, one way or another. `own` gets each resource that the reply names before the
/// client does.
pub(crate) async fn relay(open: &mut Open, client: &Writer, pings: Pings, own: impl AsyncFn(Vec<Resource>)) -> Relayed {
    let mut results = Results::default();
    let (verdict, is_whole) = if open.terms.operation.downloads() {
        let ended = download::relay(open, client, &mut results, own).await;
        let verdict = ended.unwrap_or_else(|error| upstream::broken(error, open.terms.client.as_ref()).1);
        // There is no way to say why within a file, but it must not look whole.
        (verdict.clone(), verdict == Verdict::Served)
    } else {
        let verdict = events::relay(open, client, pings, own).await;
        (verdict.clone(), verdict != Verdict::ClientLeft)
    };
    if is_whole {
        client.finish(open.terms.silence).await;
    } else {
        client.cut();
    }
    Relayed { verdict, charges: results.charges }
}
