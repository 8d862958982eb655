//! Carries an open reply to the client.

use std::mem;
use std::time::Duration;

use tidegate_core::classify::Verdict;
use tidegate_core::resources::{Kind, Resource, Results};
use tidegate_core::sse::{PING, Phase};
use tidegate_core::usage::Charge;

use crate::js::{ReadError, Writable, Writer};
use crate::upstream::{self, Open};

const PING_EVERY: Duration = Duration::from_secs(15);

pub(crate) struct Relayed {
    pub(crate) verdict: Verdict,
    /// Of a batch's results.
    pub(crate) charges: Vec<Charge>,
}

/// Runs until the reply ends, one way or another. `own` gets each resource that the reply names before the
/// client does.
pub(crate) async fn relay(open: &mut Open, client: Writable, own: impl AsyncFn(Vec<Resource>)) -> Relayed {
    let client = client.get_writer();
    if open.terms.operation.downloads() {
        let mut results = Results::default();
        let verdict = download(open, &client, &mut results, own).await.unwrap_or_else(|error| {
            // There is no way to say why within a file, but it must not look whole.
            client.cut();
            upstream::broken(error, open.terms.client.as_ref()).1
        });
        return Relayed { verdict, charges: results.charges };
    }
    let verdict = events(open, &client, own).await;
    if verdict == Verdict::ClientLeft {
        client.cut();
    } else {
        client.finish(open.terms.silence).await;
    }
    Relayed { verdict, charges: Vec::new() }
}

async fn events(open: &mut Open, client: &Writer, own: impl AsyncFn(Vec<Resource>)) -> Verdict {
    let silence = open.terms.silence;
    let mut silent_for = Duration::ZERO;
    loop {
        own(mem::take(&mut open.scanner.made)).await;
        if !client.send(&open.scanner.take(), silence).await {
            return Verdict::ClientLeft;
        }
        match &open.scanner.phase {
            Phase::Complete => return Verdict::Served,
            Phase::Failed { data, .. } => return open.judge(data).1,
            Phase::Opening | Phase::Content => {}
        }
        let left = silence.saturating_sub(silent_for);
        let wait = if open.decoder.is_some() { left.min(PING_EVERY) } else { left };
        match open.advance(wait).await {
            Ok(()) => silent_for = Duration::ZERO,
            Err(ReadError::Silent) if wait < left => {
                silent_for += wait;
                if !client.send(PING.as_bytes(), silence).await {
                    return Verdict::ClientLeft;
                }
            }
            Err(error) => {
                let (error, verdict) = upstream::broken(error, open.terms.client.as_ref());
                if verdict != Verdict::ClientLeft {
                    client.send(error.event().as_bytes(), silence).await;
                }
                return verdict;
            }
        }
    }
}

async fn download(
    open: &mut Open,
    client: &Writer,
    results: &mut Results,
    own: impl AsyncFn(Vec<Resource>),
) -> Result<Verdict, ReadError> {
    let silence = open.terms.silence;

    loop {
        let chunk = open.reader.next(silence).await?;
        if open.terms.operation.kind() == Some(Kind::Batch) {
            match &chunk {
                Some(chunk) => results.push(&chunk.to_vec()).map_err(|_| ReadError::TooLarge)?,
                None => results.end_line(),
            }
            own(results.take_made()).await;
        }
        let Some(chunk) = chunk else { break };
        if !client.send_array(&chunk, silence).await {
            client.cut();
            return Ok(Verdict::ClientLeft);
        }
    }
    client.finish(silence).await;
    Ok(Verdict::Served)
}
